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

from distributed import Client, Status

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
        self._file = file
        try:
            with contextlib.ExitStack() as stack:
                self.cluster = stack.enter_context(file.kind(**file.options))
                self._change([], 1)  # at once, so that a refusal shows before anything is written
                stack.pop_all()
        except (ValueError, TypeError, RuntimeError, OSError) as error:
            cause = " ".join(str(error.__cause__ or error).rpartition("stderr:")[2].split())
            raise InputError(f"The cluster file does not work: {cause}") from None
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
        if ended or len(living) < wanted or (spare and len(living) > wanted):
            with contextlib.suppress(RuntimeError):  # a refused job counts as ended next time
                self._change([*ended, *spare[: max(0, len(living) - wanted)]], wanted - len(living))

    def _change(self, leaving: list[str], joining: int) -> None:
        """Cancel and submit jobs. Unlike `scale`, this waits, and raises if a job is refused."""
        for _ in range(joining):
            self.cluster.worker_spec.update(self.cluster.new_worker_spec())
        for name in leaving:
            self._last_seen.pop(name, None)  # Dask may use the name again
        try:
            self.cluster.sync(self.cluster.scale_down, leaving)
        finally:
            for job in list(self.cluster.workers.values()):
                if job.job_id is None:  # refused, and Dask would not close the cluster over it
                    job.status = Status.closed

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
        # Dask itself drops a job whose only worker has been gone a while, but keeps its place.
        numbers = {name: job.job_id for name, job in list(self.cluster.workers.items())}
        empty = [name for name in self.cluster.worker_spec if name not in staffed]
        if not empty or now < self._next_listing:
            return []
        self._next_listing, self._pause = now + self._pause, min(1.3 * self._pause, LONGEST_PAUSE)
        listed = self._listed()
        ended = [
            name
            for name in empty
            if (listed is not None and numbers.get(name) not in listed)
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
