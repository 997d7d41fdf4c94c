from rlwsweep.cli import main

main()
