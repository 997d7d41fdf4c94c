"""Serves the searches of many runs, in one batch where they ask for the same resolution."""

from collections import defaultdict
from collections.abc import Sequence

from rlwsweep.engine.job import Job
from rlwsweep.engine.record import Record
from rlwsweep.engine.search import Request, Search
from rlwsweep.engine.simulate import simulate
from rlwsweep.solver.initial import Run


def meet_tolerances(runs: Sequence[Run], job: Job) -> list[Record]:
    """The runs must share their scheme, domain and T."""
    searches = [Search(run, job).trials() for run in runs]
    waiting: dict[Request, list[int]] = defaultdict(list)
    found: dict[int, Record] = {}

    def resume(i: int, record: Record | None) -> None:
        try:
            waiting[searches[i].send(record) if record else next(searches[i])].append(i)
        except StopIteration as stop:
            found[i] = stop.value

    for i in range(len(runs)):
        resume(i, None)
    while waiting:
        # Cheapest first, so that runs on their way up the ladder can join the dearer batches.
        resolution, in_full = min(waiting, key=lambda r: r[0].points * r[0].steps)
        asking = waiting.pop((resolution, in_full))
        records = simulate(
            [runs[i] for i in asking], resolution, job if in_full else job.for_comparison()
        )
        for i, record in zip(asking, records, strict=True):
            resume(i, record)
    return [found[i] for i in range(len(runs))]
