"""Computes a batch of runs, however their resolution is to be found."""

from collections.abc import Sequence

from rlwsweep.engine.estimate import compare
from rlwsweep.engine.job import Job, Resolution, Setup
from rlwsweep.engine.ladder import rung
from rlwsweep.engine.record import Record
from rlwsweep.engine.simulate import simulate
from rlwsweep.engine.tolerance import meet_tolerances
from rlwsweep.solver.grid import pieces
from rlwsweep.solver.initial import Run
from rlwsweep.solver.stepper import UNSTABLE

MAX_HALVINGS = 12


def compute(runs: Sequence[Run], job: Job) -> list[Record]:
    """One record a run. The runs must share a `batch_key`."""
    if "tolerance" in runs[0]:
        return meet_tolerances(runs, job)
    records = simulate(runs, Setup.of(runs[0]).stated, job)
    _suggest_steps(runs, records, job)
    if job.verify:
        _verify(runs, records, job)
    return records


def verification(stated: Resolution) -> Resolution:
    return Resolution(rung(max(1.5 * stated.points, 8)), 2 * stated.steps)


def _verify(runs: Sequence[Run], records: Sequence[Record], job: Job) -> None:
    checks = simulate(runs, verification(Setup.of(runs[0]).stated), job.for_comparison())
    for run, record, finer in zip(runs, records, checks, strict=True):
        if not record.failed:
            record.outcomes["seconds"] += finer.outcomes["seconds"]
            compare(record, finer, run)


def _suggest_steps(runs: Sequence[Run], records: Sequence[Record], job: Job) -> None:
    """Find a tau that works for each unstable run.

    No formula foresees how waves steepen, so this tries. Trials that fail do so early, and the
    whole costs about as much as one good run.
    """
    unstable = [i for i, record in enumerate(records) if record.outcomes.get("reason") == UNSTABLE]
    job, end = job.for_comparison(), runs[0]["T"]
    tau = records[0].outcomes["tau_used"]
    opening = f"tau = {tau:g} is past the stability limit of {runs[0]['scheme']} for this run."
    for _ in range(MAX_HALVINGS):
        if not unstable:
            return
        tau = float(f"{tau / 2:.2g}")
        resolution = Resolution(runs[0]["N"], pieces(end, tau))
        trials = simulate([runs[i] for i in unstable], resolution, job)
        for i, trial in zip(unstable, trials, strict=True):
            remedy = f"So is tau = {tau:g}. Use lcn." if trial.failed else f"tau = {tau:g} works."
            records[i].outcomes["reason"] = f"{opening} {remedy}"
        unstable = [i for i, trial in zip(unstable, trials, strict=True) if trial.failed]
