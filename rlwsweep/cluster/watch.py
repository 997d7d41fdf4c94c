"""A cluster in use, and its health."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from distributed import Client

from rlwsweep.cluster.jobs import Jobs
from rlwsweep.cluster.local import LocalWorkers
from rlwsweep.errors import SweepStoppedError

ASK_EVERY = 1.0
MAX_SILENCE = 30.0  # of the scheduler
QUIET_WAIT, MAX_LOCAL_START = 5.0, 120.0  # with no worker


class Cluster:
    def __init__(
        self, client: Client, expected: int = 0, ours: LocalWorkers | Jobs | None = None
    ) -> None:
        """`ours` are the `expected` workers that this driver started, and has to look after."""
        self.client, self._expected, self._ours = client, expected, ours
        self._threads, self._announced = 0, False
        self._asked = self._answered = self._staffed = time.monotonic()
        self._ask()

    @property
    def workers(self) -> int:
        """How many batches it can compute at once, or will when its workers have started."""
        return max(1, self._threads, self._expected)

    def tend(self, batches: int, say: Callable[[str], None]) -> None:
        """Call often, with the number of batches left. Raises if the cluster is lost."""
        now = time.monotonic()
        if now - self._asked < ASK_EVERY:
            return
        if now - self._asked > MAX_SILENCE:  # it was the driver that was busy
            self._answered = self._staffed = now
        self._asked = now
        self._ask()
        if self._ours:
            self._ours.tend(self.client, batches)
        if self._threads:
            self._staffed, self._announced = now, False
        elif isinstance(self._ours, LocalWorkers):
            if now - self._staffed > MAX_LOCAL_START:
                raise SweepStoppedError("The local workers do not start. Their errors are above.")
        elif now - self._staffed > QUIET_WAIT and not self._announced:
            say("Waiting for workers to join the cluster.")
            self._announced = True

    def require_scheduler(self) -> None:
        if self.client.status != "running" or time.monotonic() - self._answered > MAX_SILENCE:
            raise SweepStoppedError("The connection to the Dask scheduler was lost.")

    @contextmanager
    def watched(self) -> Iterator[Client]:
        """Reports an error as the loss of the scheduler, if that is its cause."""
        try:
            yield self.client
        except Exception:
            self.require_scheduler()
            raise

    def _ask(self) -> None:
        with suppress(OSError, AttributeError, RuntimeError):
            if self.client.status == "running":
                self._threads = sum(self.client.nthreads(callback_timeout=3).values())
                self._answered = time.monotonic()
        self.require_scheduler()
