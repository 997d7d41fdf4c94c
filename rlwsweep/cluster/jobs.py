"""Keeps as many batch jobs as the work that is left can use.

Dask's own adaptive scaling does not replace a job that held several workers, or one that ended
before its workers connected, and a sweep would then wait for ever.
"""

import contextlib
import getpass
import math
import re
import shutil
import subprocess
import time

from distributed import Client

from rlwsweep.cluster.cluster_file import ClusterFile
from rlwsweep.errors import InputError, SweepStoppedError

# Each lists the user's unfinished jobs, with the job's number first on its line.
LISTINGS = {
    "slurm": ["squeue", "--noheader", "--format=%i", "--user"],
    "pbs": ["qstat", "-u"],
    "sge": ["qstat", "-u"],
    "lsf": ["bjobs", "-u"],
}
FIRST_PAUSE, LONGEST_PAUSE = 1.0, 60.0  # between listings, to spare the batch system
MAX_ABSENCE = 120.0  # of all the workers of a job that is still listed
MAX_STILLBORN = 3  # rounds of jobs in a row that end before any worker connects


class Jobs:
    def __init__(self, file: ClusterFile) -> None:
        command = file.kind.job_cls.submit_command
        if not shutil.which(command):
            raise InputError(
                f"The cluster file needs {command}, which is not on PATH. Run on a login node."
            )
        try:
            # One job at once, so that a refusal shows before anything is written.
            self.cluster = file.kind(**file.options, n_workers=file.workers_per_job)
        except (ValueError, TypeError, RuntimeError, OSError) as error:
            cause = " ".join(str(error.__cause__ or error).rpartition("stderr:")[2].split())
            raise InputError(f"The cluster file does not work: {cause}") from None
        self._file = file
        self._last_seen: dict[str, float] = {}
        self._staffed: set[str] = set()
        self._pause, self._next_listing, self._stillborn = FIRST_PAUSE, 0.0, 0

    def close(self) -> None:
        self.cluster.close()

    def tend(self, client: Client, batches: int) -> None:
        busy = self._busy_by_job(client)
        wanted = math.ceil(batches / self._file.workers_per_job)
        wanted = min(max(wanted, self._file.min_jobs), self._file.max_jobs)
        ended = self._ended(set(busy))
        living = [name for name in self.cluster.worker_spec if name not in ended]
        spare = sorted(
            (name for name in living if not busy.get(name)), key=lambda name: name in busy
        )
        if leaving := [*ended, *spare[: max(0, len(living) - wanted)]]:
            with contextlib.suppress(RuntimeError):  # a refused submission counts as ended, later
                self.cluster.sync(self.cluster.scale_down, leaving)
        if len(self.cluster.worker_spec) < wanted:
            self.cluster.scale(jobs=wanted)

    def _busy_by_job(self, client: Client) -> dict[str, bool]:
        """For the jobs that have workers. A job's workers bear its name, or that and a number."""
        processing, busy = client.processing(), dict[str, bool]()
        for address, worker in list(self.cluster.scheduler_info["workers"].items()):
            name = (
                worker["name"]
                if self._file.workers_per_job == 1
                else worker["name"].rpartition("-")[0]
            )
            busy[name] = busy.get(name, False) or bool(processing.get(address))
        return busy

    def _ended(self, staffed: set[str]) -> list[str]:
        now = time.monotonic()
        self._last_seen |= dict.fromkeys(staffed, now)
        if staffed != self._staffed:
            self._staffed, self._pause, self._next_listing = staffed, FIRST_PAUSE, now
        empty = {
            name: job for name, job in list(self.cluster.workers.items()) if name not in staffed
        }
        if not empty or now < self._next_listing:
            return []
        self._next_listing, self._pause = now + self._pause, min(1.3 * self._pause, LONGEST_PAUSE)
        listed = self._listed()
        ended = [
            name
            for name, job in empty.items()
            if (listed is not None and job.job_id not in listed)
            or now - self._last_seen.get(name, now) > MAX_ABSENCE
        ]
        had_workers = staffed or any(name in self._last_seen for name in ended)
        self._stillborn = 0 if had_workers else self._stillborn + len(ended)
        if self._stillborn >= MAX_STILLBORN * len(self.cluster.worker_spec):
            raise SweepStoppedError(
                "Jobs end before their workers connect. Read the jobs' logs, and check that "
                "`interface` in the cluster file names a network that the compute nodes reach."
            )
        return ended

    def _listed(self) -> set[str] | None:
        """None if the batch system does not answer."""
        command = [*LISTINGS[self._file.system], getpass.getuser()]
        try:
            listing = subprocess.run(command, capture_output=True, text=True, timeout=30)
        except (OSError, subprocess.TimeoutExpired):
            return None
        if listing.returncode and "No unfinished job" not in listing.stderr:
            return None
        return set(re.findall(r"^\s*(\d+)", listing.stdout, re.MULTILINE))
