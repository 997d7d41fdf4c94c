"""Divides runs into batches of like cost, to be started longest first."""

import heapq
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rlwsweep.arrays import Real
from rlwsweep.engine.job import Job, Resolution, batch_key
from rlwsweep.engine.simulate import tile_size
from rlwsweep.solver.initial import Run
from rlwsweep.sweep.cost import bytes_per_run, forecast

BATCHES_PER_WORKER = 16  # so that the last ones leave little idle time
SHORTEST_BATCH, LONGEST_BATCH = 1.0, 20.0  # seconds: worth a task, and not much to lose
MAX_BATCH_RUNS = 1024
MAX_SEARCHES = 64  # each holds the recordings of a few trials


@dataclass(frozen=True)
class Batch:
    numbers: Sequence[int]
    runs: Sequence[Run]
    resolution: Resolution  # a forecast, for runs with a tolerance
    costs: Real  # the estimated seconds of each run

    @property
    def seconds(self) -> float:
        return float(self.costs.sum())

    def size_in_bytes(self, job: Job) -> int:
        return len(self.runs) * sum(bytes_per_run(self.resolution, job))

    def parts(self, wanted: int, by_cost: bool = True) -> list["Batch"]:
        """That many parts of like cost or like size. There must be as many runs."""
        weights = self.costs if by_cost else np.ones(len(self.runs))
        middles = (np.cumsum(weights) - weights / 2) / weights.sum()
        place = np.arange(wanted + 1)
        ideal = np.searchsorted(middles, place / wanted)
        # Pushed apart where one dear run would otherwise leave a part empty.
        cuts = np.minimum(np.maximum.accumulate(ideal - place), len(self.runs) - wanted) + place
        return [
            Batch(self.numbers[i:j], self.runs[i:j], self.resolution, self.costs[i:j])
            for i, j in pairwise(cuts.tolist())
        ]


def whole_batches(runs: Mapping[int, Run], job: Job) -> list[Batch]:
    """The largest possible batches. Like runs stand together, as they need like work."""
    members = defaultdict(list)
    for number in sorted(runs, key=lambda number: runs[number]["sigma"]):
        members[batch_key(runs[number])].append(number)
    groups = [(numbers, [runs[number] for number in numbers]) for numbers in members.values()]
    return [Batch(numbers, group, *forecast(group, job)) for numbers, group in groups]


def plan(runs: Mapping[int, Run], job: Job, workers: int) -> list[Batch]:
    groups = whole_batches(runs, job)
    share = sum(group.seconds for group in groups) / (BATCHES_PER_WORKER * workers)
    target = min(max(share, SHORTEST_BATCH), LONGEST_BATCH)
    counts = [_count(group, target) for group in groups]
    _occupy(workers, groups, counts)
    batches = [
        piece
        for group, wanted in zip(groups, counts, strict=True)
        for part in group.parts(wanted)
        for piece in part.parts(math.ceil(len(part.runs) / _most_runs(part, job)), by_cost=False)
    ]
    return sorted(batches, key=lambda batch: -batch.seconds)


def _count(group: Batch, target: float) -> int:
    # Cutting a tile that is already small would cost more in calls than it gains in balance.
    fewest = 1 if "tolerance" in group.runs[0] else max(1, tile_size(group.resolution.points) // 2)
    return max(1, min(round(group.seconds / target), math.ceil(len(group.runs) / fewest)))


def _occupy(workers: int, groups: Sequence[Batch], counts: list[int]) -> None:
    """Raise `counts`, dearest batches first, until a small sweep divides among the workers."""
    heap = sorted((-group.seconds / counts[i], i) for i, group in enumerate(groups))
    total = sum(counts)
    while heap and total % workers and total < 8 * workers:
        _, i = heapq.heappop(heap)
        if counts[i] < len(groups[i].runs):
            counts[i] += 1
            total += 1
            heapq.heappush(heap, (-groups[i].seconds / counts[i], i))


def _most_runs(batch: Batch, job: Job) -> int:
    """As many as keep a worker's memory bounded. Fields can wait on disk; the rest cannot."""
    fields, history = bytes_per_run(batch.resolution, job)
    fitting = int(job.memory // (history + 8 * batch.resolution.points + fields / 4))
    return max(1, min(fitting, MAX_SEARCHES if "tolerance" in batch.runs[0] else MAX_BATCH_RUNS))
