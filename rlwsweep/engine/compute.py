"""Computes a batch of runs, however their resolution is to be found."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from rlwsweep.engine.adaptive import solve_adaptively
from rlwsweep.engine.estimate import compare
from rlwsweep.engine.job import Job, Resolution, Setup, batch_key
from rlwsweep.engine.ladder import rung
from rlwsweep.engine.record import Record
from rlwsweep.engine.simulate import simulate
from rlwsweep.engine.tolerance import meet_tolerances
from rlwsweep.solver.grid import pieces
from rlwsweep.solver.initial import Run
from rlwsweep.solver.stepper import UNSTABLE

MAX_HALVINGS = 12


def compute(runs: Sequence[Run], job: Job) -> list[Record]:
    """One record a run, in their order. Runs that share a `batch_key` advance together."""
    job = replace(job)  # a copy has a spool of its own, which all the batches share
    batches = defaultdict(list)
    for i, run in enumerate(runs):
        batches[batch_key(run)].append(i)
    records: dict[int, Record] = {}
    for members in batches.values():
        records.update(zip(members, _compute_batch([runs[i] for i in members], job), strict=True))
    return [records[i] for i in range(len(runs))]


def _compute_batch(runs: Sequence[Run], job: Job) -> list[Record]:
    setup = Setup.of(runs[0])
    if setup.scheme.adapts:
        return solve_adaptively(runs, job)
    if setup.tolerance:
        return meet_tolerances(runs, job)
    records = simulate(runs, setup.stated, job)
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
