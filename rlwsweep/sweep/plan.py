"""Divides runs into batches of like cost, to be started longest first."""

import heapq
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from rlwsweep.engine.compute import verification
from rlwsweep.engine.estimate import first_guess
from rlwsweep.engine.job import CHECKS, Job, Resolution, batch_key
from rlwsweep.engine.recording import HISTORY
from rlwsweep.engine.simulate import tile_size
from rlwsweep.solver.initial import Run
from rlwsweep.solver.schemes import SCHEMES

# A model of one core with NumPy. Only the ratios between batches matter to the plan.
SECONDS_PER_TRANSFORM_POINT = 0.7e-9  # times log2 N
SECONDS_PER_TRANSFORM_CALL = 1.2e-5
SECONDS_PER_RUN = 2e-4
SEARCH_COST = 4  # of meeting a tolerance, in runs at the resolution found

BATCHES_PER_WORKER = 16  # so that the last ones leave little idle time
SHORTEST_BATCH, LONGEST_BATCH = 1.0, 20.0  # seconds: worth a task, and not much to lose
MAX_BATCH_RUNS = 1024
MAX_SEARCHES = 16
COST_SAMPLES = 32


@dataclass(frozen=True)
class Batch:
    numbers: Sequence[int]
    runs: Sequence[Run]
    resolution: Resolution  # a forecast, for runs with a tolerance
    seconds: float

    def parts(self, count: int) -> list["Batch"]:
        size = len(self.runs)
        cuts = pairwise(size * i // count for i in range(count + 1))
        return [
            Batch(self.numbers[i:j], self.runs[i:j], self.resolution, self.seconds * (j - i) / size)
            for i, j in cuts
        ]

    def bytes_per_run(self, job: Job) -> tuple[int, int]:
        """Of the fields and of the history, before compression."""
        points, steps = self.resolution
        times = min(
            steps + 1, len(job.output.times) + 1 if job.output.times else job.output.snapshots
        )
        return 8 * times * points * job.output.fields, 8 * len(HISTORY) * min(
            steps + 1, times + CHECKS
        )


def plan(runs: Mapping[int, Run], job: Job, workers: int) -> list[Batch]:
    groups = whole_batches(runs, job)
    share = sum(group.seconds for group in groups) / (BATCHES_PER_WORKER * workers)
    target = min(max(share, SHORTEST_BATCH), LONGEST_BATCH)
    counts = [_count(group, target, job) for group in groups]

    # A small sweep still occupies every worker, and all to the end if its batches are few.
    def longest_first(i: int) -> tuple[float, int]:
        return -groups[i].seconds / counts[i], i

    heap = sorted(longest_first(i) for i, group in enumerate(groups) if counts[i] < len(group.runs))
    total = sum(counts)
    while heap and total % workers and total < 8 * workers:
        _, i = heapq.heappop(heap)
        counts[i] += 1
        total += 1
        if counts[i] < len(groups[i].runs):
            heapq.heappush(heap, longest_first(i))
    batches = [part for group, n in zip(groups, counts, strict=True) for part in group.parts(n)]
    return sorted(batches, key=lambda batch: -batch.seconds)


def whole_batches(runs: Mapping[int, Run], job: Job) -> list[Batch]:
    """The largest possible batches. Like runs stand together, as they need like work in CG."""
    members = defaultdict(list)
    for number, run in runs.items():
        members[batch_key(run)].append(number)
    groups = []
    for numbers in members.values():
        numbers.sort(key=lambda number: runs[number]["sigma"])
        whole = Batch(numbers, [runs[number] for number in numbers], Resolution(0, 0), 0)
        # With a tolerance the cost varies from run to run, so it is forecast part by part.
        searched = "tolerance" in whole.runs[0]
        parts = whole.parts(min(COST_SAMPLES, math.ceil(len(numbers) / 2)) if searched else 1)
        groups += [_costed(part, job) for part in parts]
    return groups


def _costed(batch: Batch, job: Job) -> Batch:
    run, size = batch.runs[0], len(batch.runs)
    resolution = stated = Resolution.of(run)
    if "tolerance" in run:
        guess = first_guess(run, job)
        steps = guess.steps * (
            2 if SCHEMES[run["scheme"]].order > 2 else 0.3 / run["tolerance"] ** 0.5
        )
        resolution = Resolution(
            stated.points or 2 * guess.points, stated.steps or math.ceil(min(steps, 1e7))
        )
        seconds = SEARCH_COST * _seconds(run, resolution, size)
    else:
        seconds = _seconds(run, stated, size) + job.verify * _seconds(
            run, verification(stated), size
        )
    return Batch(batch.numbers, batch.runs, resolution, seconds)


def _seconds(run: Run, resolution: Resolution, runs: int) -> float:
    points, steps = resolution
    arithmetic = SECONDS_PER_TRANSFORM_POINT * runs * points * math.log2(points)
    calls = SECONDS_PER_TRANSFORM_CALL * math.ceil(runs / tile_size(points))
    return (
        steps * SCHEMES[run["scheme"]].transforms_per_step * (arithmetic + calls)
        + SECONDS_PER_RUN * runs
    )


def _count(group: Batch, target: float, job: Job) -> int:
    """How many batches to make of a group."""
    size, tile = len(group.runs), tile_size(group.resolution.points)
    # Cutting a tile that is already small would cost more in calls than it gains in balance.
    by_time = min(round(group.seconds / target), math.ceil(size / max(1, tile // 2)))
    fields, history = group.bytes_per_run(job)
    fitting = max(1, int(job.memory // (history + 8 * group.resolution.points + fields / 4)))
    largest = min(fitting, MAX_SEARCHES if "tolerance" in group.runs[0] else MAX_BATCH_RUNS)
    return max(by_time, math.ceil(size / largest))
