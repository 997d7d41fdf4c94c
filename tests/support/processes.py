"""Real processes on loopback. Each is ended by its id when its test is over."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

RLWSWEEP = [sys.executable, "-m", "rlwsweep"]
DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def wait_for(condition, timeout=90, pause=0.05):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def cli(*arguments, cwd=None, env=None):
    command = [*RLWSWEEP, *map(str, arguments)]
    environment = os.environ | (env or {})
    return subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=240
    )


class Process(subprocess.Popen):
    log: Path

    @property
    def output(self):
        return self.log.read_text()

    def family(self):
        with contextlib.suppress(psutil.NoSuchProcess):
            return psutil.Process(self.pid).children(recursive=True)
        return []


class Processes(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self._count = folder, 0

    def start(self, *command, env=None, cwd=None):
        self._count += 1
        log = self.folder / f"process-{self._count}.log"
        environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(self.folder)} | (env or {})
        with log.open("w") as out:
            process = Process(
                list(map(str, command)), env=environment, cwd=cwd or self.folder,
                stdin=subprocess.DEVNULL, stdout=out, stderr=out, start_new_session=True,
            )  # fmt: skip
        process.log = log
        self.callback(self._end, process)
        return process

    @staticmethod
    def _end(process):
        for member in [process, *(process.family() if process.poll() is None else [])]:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()


@dataclass
class Cluster:
    processes: Processes
    scheduler: Process
    file: Path
    address: str
    env: dict

    def add_worker(self, cwd=None):
        flags = ["--nthreads", 1, "--no-nanny", *LOOPBACK]
        return self.processes.start(*DASK, "worker", self.address, *flags, env=self.env, cwd=cwd)


def start_cluster(processes, *options, workers=0, env=None):
    file = processes.folder / "scheduler.json"
    scheduler = processes.start(
        *DASK, "scheduler", "--port", 0, "--scheduler-file", file, *LOOPBACK, *options, env=env
    )
    wait_for(lambda: file.exists() and file.read_text().strip().endswith("}"))
    cluster = Cluster(
        processes, scheduler, file, json.loads(file.read_text())["address"], env or {}
    )
    for _ in range(workers):
        cluster.add_worker()
    wait_for(lambda: scheduler.output.count("Register worker") >= workers)
    return cluster
