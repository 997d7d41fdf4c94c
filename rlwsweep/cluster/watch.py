"""A cluster in use, and its health."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from distributed import Client

from rlwsweep.cluster.interrupts import uninterrupted
from rlwsweep.cluster.jobs import Jobs
from rlwsweep.cluster.local import LocalWorkers
from rlwsweep.errors import SweepStoppedError

ASK_EVERY = 1.0
# Counted, not timed, so that a driver that was itself busy or suspended blames nobody.
MAX_UNANSWERED, ANSWER_TIMEOUT = 10, 3.0
QUIET_WAIT, MAX_LOCAL_START = 5, 120  # answers in a row that name no worker


class Cluster:
    def __init__(
        self, client: Client, expected: int = 0, ours: LocalWorkers | Jobs | None = None
    ) -> None:
        """`ours` are the `expected` workers that this driver started, and has to look after."""
        self.client, self._expected, self._ours = client, expected, ours
        self._threads = self._unanswered = self._unstaffed = 0
        self._asked = time.monotonic()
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
        self._asked = now
        self._ask()
        if self._ours:
            with uninterrupted():
                self._ours.tend(self.client, batches)
        self._unstaffed = 0 if self._threads else self._unstaffed + 1
        if isinstance(self._ours, LocalWorkers):
            if self._unstaffed > MAX_LOCAL_START:
                raise SweepStoppedError("The local workers do not start. Their errors are above.")
        elif self._unstaffed == QUIET_WAIT:
            say("Waiting for workers to join the cluster.")

    def require_scheduler(self) -> None:
        if self.client.status != "running" or self._unanswered >= MAX_UNANSWERED:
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
        self._unanswered += 1
        with suppress(OSError, AttributeError, RuntimeError):
            if self.client.status == "running":
                self._threads = sum(self.client.nthreads(callback_timeout=ANSWER_TIMEOUT).values())
                self._unanswered = 0
        self.require_scheduler()
