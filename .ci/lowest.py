"""Prints what users install, each package pinned at its lower bound, as constraints for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["fast"], *extras["aws"]):
    match = re.match(r"([\w-]+)(?:\[.*\])?>=([\w.]+)", requirement)
    if not match:
        raise SystemExit(f"{requirement} has no lower bound.")
    print(f"{match[1]}=={match[2]}")
