"""Runs the command line, and watches its time and memory."""

import contextlib
import subprocess
import time
from typing import NamedTuple

import psutil

from tests.support.processes import RLWSWEEP
from tests.support.sweeps import write_toml


class Usage(NamedTuple):
    seconds: float
    driver_cpu: float
    driver_mb: float
    worker_mb: float


def watch(folder, *arguments, status=0):
    began = time.perf_counter()
    command = [*RLWSWEEP, *map(str, arguments)]
    process = psutil.Popen(
        command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    driver = worker = cpu = 0
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            driver, cpu = max(driver, process.memory_info().rss), sum(process.cpu_times()[:2])
            worker = max([worker, *(child.memory_info().rss for child in process.children())])
        with contextlib.suppress(psutil.TimeoutExpired):
            process.wait(0.25)
    assert process.wait() == status
    return Usage(time.perf_counter() - began, cpu, driver / 1e6, worker / 1e6)


def sweep(folder, name, keys, *options, status=0):
    return watch(folder, "run", write_toml(folder / f"{name}.toml", keys), *options, status=status)
