"""Runs the command line, and watches its time and memory."""

import contextlib
import re
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from tests.support.processes import RLWSWEEP
from tests.support.sweeps import write_toml


class Usage(NamedTuple):
    seconds: float
    driver_cpu: float
    driver_mb: float
    worker_mb: float


def peak_bytes(process):
    """Linux's own high-water mark, since polling would miss a brief peak."""
    found = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{process.pid}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def watch(folder, *arguments, status=0):
    began = time.perf_counter()
    command = [*RLWSWEEP, *map(str, arguments)]
    process = psutil.Popen(
        command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    driver = worker = cpu = 0
    while process.poll() is None:
        with contextlib.suppress(psutil.Error, OSError):
            driver, cpu = max(driver, peak_bytes(process)), sum(process.cpu_times()[:2])
            worker = max([worker, *map(peak_bytes, process.children())])
        with contextlib.suppress(psutil.TimeoutExpired):
            process.wait(0.25)
    assert process.wait() == status
    return Usage(time.perf_counter() - began, cpu, driver / 1e6, worker / 1e6)


def sweep(folder, name, keys, *options, status=0):
    return watch(folder, "run", write_toml(folder / f"{name}.toml", keys), *options, status=status)
