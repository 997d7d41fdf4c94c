"""Runs of the scheme `adaptive`."""

from collections.abc import Sequence

from rlwsweep.engine.job import Job, Resolution
from rlwsweep.engine.record import Record
from rlwsweep.solver.run import Run


def solve_adaptively(runs: Sequence[Run], job: Job) -> list[Record]:
    raise NotImplementedError


def likely_size(run: Run) -> Resolution:
    return Resolution(1024, 512)
