"""Computes a batch of runs, however their resolution is to be found."""

from collections.abc import Sequence
from dataclasses import replace

from rlwsweep.engine.estimate import compare, rung
from rlwsweep.engine.job import Job, Output, Resolution
from rlwsweep.engine.recording import Record
from rlwsweep.engine.simulate import simulate
from rlwsweep.engine.tolerance import meet_tolerances
from rlwsweep.solver.initial import Run
from rlwsweep.solver.schemes import SCHEMES


def compute(runs: Sequence[Run], job: Job) -> list[Record]:
    """One record a run. The runs must share a `batch_key`."""
    if "tolerance" in runs[0]:
        return meet_tolerances(runs, job)
    records = simulate(runs, Resolution.of(runs[0]), job)
    if job.verify:
        _verify(runs, records, job)
    return records


def verification(stated: Resolution) -> Resolution:
    return Resolution(rung(max(1.5 * stated.points, 8)), 2 * stated.steps)


def _verify(runs: Sequence[Run], records: Sequence[Record], job: Job) -> None:
    job = replace(job, output=Output(fields=False))
    checks = simulate(runs, verification(Resolution.of(runs[0])), job)
    for record, finer in zip(records, checks, strict=True):
        if not record.failed:
            record.outcomes["seconds"] += finer.outcomes["seconds"]
            compare(record, finer, SCHEMES[runs[0]["scheme"]].order)
