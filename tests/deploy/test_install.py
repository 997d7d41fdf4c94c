"""Installed away from the clone. The dependencies come from the environment of the tests."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.support.sweeps import ROOT

pytestmark = pytest.mark.slow

PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_lists_writes_and_runs_an_example(tmp_path, route):
    source, site = tmp_path / "source", tmp_path / "site"
    source.mkdir()
    # Just the files that the Dockerfile copies, which shows that they are enough.
    for line in re.findall(r"^COPY (.*) \S+$", (ROOT / "deploy/Dockerfile").read_text(), re.M):
        for name in line.split():
            copy = shutil.copytree if (ROOT / name).is_dir() else shutil.copy
            copy(ROOT / name, source / name)
    if route == "wheel":
        subprocess.run([*PIP, "wheel", *OFFLINE, "-w", tmp_path, source], check=True)
        (package,) = tmp_path.glob("*.whl")
    else:
        for arguments in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "test"],
        ):
            subprocess.run(["git", *arguments], cwd=source, check=True, capture_output=True)
        package = f"git+{source.as_uri()}"
    subprocess.run([*PIP, "install", *OFFLINE, "--target", site, package], check=True)
    shutil.rmtree(source)

    def run(*command):
        return subprocess.check_output(
            command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}, text=True
        )

    where = "import rlwsweep.paper.verdicts, rlwsweep.sweep.examples as e; print(e.FOLDER)"
    assert run(sys.executable, "-c", where).startswith(str(site))
    assert "paper/two-solitons" in run(site / "bin/rlwsweep", "init")
    run(site / "bin/rlwsweep", "init", "cases")
    assert run(site / "bin/rlwsweep", "run", "cases.toml").count(" done ") == 12
