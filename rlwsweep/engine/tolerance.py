"""Finds for each run a resolution that meets its tolerance.

Each run's search is a generator that yields the resolutions it wants tried and is sent their
records. Searches that ask for the same resolution are served by one batch.
"""

import math
from collections import defaultdict
from collections.abc import Generator, Sequence

from rlwsweep.analysis.resolution import MAX_TAIL
from rlwsweep.engine.estimate import ErrorEstimate, compare, first_guess, points_for, rung
from rlwsweep.engine.job import Job, Resolution
from rlwsweep.engine.recording import Record
from rlwsweep.engine.simulate import NOT_FINITE, simulate
from rlwsweep.solver.initial import Run
from rlwsweep.solver.schemes import SCHEMES
from rlwsweep.solver.stepper import OVERFLOW

MAX_POINTS = 2**17
MAX_STEPS = 2**21
MAX_WORK = 2**31  # points times steps
MAX_RETRIES = 16  # of a trial that fails, each a rung further in steps
MAX_ROUNDS = 20
PILOT_TAIL = 0.05
# The shares of the tolerance that the grid and the step aim at.
SPACE_SHARE, TIME_SHARE = 0.3, 0.7
# The relative error of a high-order scheme at the steps of a pilot, on a grid that resolves it.
PILOT_ERROR = 1e-5

STALLED = (
    "Refining no longer lowers the error. Raise the tolerance, or see that the initial condition "
    "is smooth and joins up at the ends of the domain."
)

Steps = Generator[Resolution, Record, Record]


class UnreachableError(Exception):
    """The search can go no further. The message says why."""


class Search:
    """Compares pairs of runs that differ in N and in tau, until one is good enough to keep.

    That is the finer of the pair, unless the sweep states N or tau: then it must be the coarser.
    """

    def __init__(self, run: Run, job: Job) -> None:
        self._tolerance, self._order = run["tolerance"], SCHEMES[run["scheme"]].order
        self._stated, self._first = Resolution.of(run), first_guess(run, job)
        self._keeps_finer = not any(self._stated)
        # A high order holds only roughly at the long steps that it allows.
        self._trusted_order = min(self._order, 6)
        self._recent: dict[Resolution, Record] = {}
        self._best: Record | None = None
        self._seconds = 0.0

    def steps(self) -> Steps:
        try:
            record = yield from self._refine()
        except UnreachableError as error:
            record = self._failure(str(error))
        record.outcomes["seconds"] = self._seconds
        return record

    def _refine(self) -> Steps:
        coarse = yield from self._opening()
        wanted, stalls = _above(coarse.resolution), 0
        for _ in range(MAX_ROUNDS):
            fine = yield from self._trial(wanted)
            kept, other = (fine, coarse) if self._keeps_finer else (coarse, fine)
            best = self._best.outcomes["error_estimate"] if self._best else math.inf
            error = compare(kept, other, self._trusted_order)
            if error.total <= self._tolerance:
                return kept
            if error.total < best:
                self._best = kept
            stalls = stalls + 1 if error.total > 0.8 * best else 0
            if stalls == 3:
                break

            wanted = self._next(kept.resolution, error, fine)
            if not self._keeps_finer:
                coarse = yield from self._trial(wanted)
                wanted = _above(coarse.resolution)
            elif (
                wanted.steps / fine.resolution.steps
            ) ** self._order > 40 or error.space > 3 * self._tolerance:
                # Too far to trust the order, or too coarse a grid to compare with.
                points = (
                    rung(0.74 * wanted.points)
                    if error.space > 3 * self._tolerance
                    else fine.resolution.points
                )
                coarse = yield from self._trial(
                    Resolution(points, rung(wanted.steps / 6 ** (1 / self._order) / 1.1))
                )
                wanted = wanted._replace(steps=max(wanted.steps, _above(coarse.resolution).steps))
            else:
                coarse = fine
        raise UnreachableError(STALLED)

    def _opening(self) -> Steps:
        """The first run to compare: on the grid that a cheap pilot's spectrum asks for."""
        pilot = yield from self._trial(self._first)
        for _ in range(0 if self._stated.points else 4):
            doubled = pilot.resolution._replace(points=2 * len(pilot.final))
            if pilot.outcomes["spectral_tail"] <= PILOT_TAIL or not _within_limits(doubled):
                break
            pilot = yield from self._trial(doubled)
        points = self._points(pilot)
        steps = self._first.steps
        if self._order > 2:  # a low order is better served by measuring its error at few steps
            height = abs(pilot.final).max()
            steps = rung(
                steps
                * min(max(PILOT_ERROR * height / self._tolerance, 1), 1e8) ** (1 / self._order)
            )
        wanted = Resolution(self._stated.points or points, self._stated.steps or steps)
        # Out of reach or not, one comparison gives a failed run its estimate.
        return (yield from self._trial(wanted)) if _within_limits(_above(wanted)) else pilot

    def _next(self, at: Resolution, error: ErrorEstimate, fine: Record) -> Resolution:
        """The resolution at which the run to keep should meet the tolerance."""
        points, steps = self._stated
        if points and error.space > self._tolerance and error.space > error.time:
            raise UnreachableError(f"N = {points} is too coarse. Raise N or leave it out.")
        if steps and error.time > max(self._tolerance, 30 * error.space):
            raise UnreachableError("tau is too large. Lower tau or leave it out.")
        if not points:
            short = error.space > SPACE_SHARE * self._tolerance or steps
            points = max(self._points(fine), _above(at).points if short else at.points)
        if not steps:
            factor = (error.time / (TIME_SHARE * self._tolerance)) ** (1 / self._order)
            steps = max(rung(min(at.steps * factor, 1e15)), _above(at).steps)
        if not _within_limits(Resolution(points, steps)):
            raise _beyond_limits(Resolution(points, steps))
        return Resolution(points, steps)

    def _trial(self, wanted: Resolution) -> Steps:
        """The run at this resolution, or at the first shorter step that works."""
        for _ in range(MAX_RETRIES):
            if not _within_limits(wanted, slack=2):
                raise _beyond_limits(wanted)
            record = self._recent.get(wanted)
            if record is None:
                record = yield wanted
                self._seconds += record.outcomes["seconds"]
                self._recent = dict([*self._recent.items()][-1:]) | {wanted: record}
            if not record.failed:
                return record
            if self._stated.steps or record.outcomes["reason"] in (NOT_FINITE, OVERFLOW):
                break
            wanted = wanted._replace(steps=rung(1.4 * wanted.steps))
        raise UnreachableError(record.outcomes["reason"])

    def _points(self, record: Record) -> int:
        """Enough for its share of the tolerance, and not to be flagged as under-resolved."""
        goal = min(self._tolerance, 3 * MAX_TAIL * abs(record.final).max())
        return rung(points_for(record.final, SPACE_SHARE * goal))

    def _failure(self, cause: str) -> Record:
        reason = f"tolerance = {self._tolerance:g} was not reached"
        outcomes = {}
        if self._best:
            kept = ("N", "steps", "tau_used", "backend", "error_estimate")
            outcomes = {name: self._best.outcomes[name] for name in kept}
            reason += f" (best estimate {outcomes['error_estimate']:.2g})"
        return Record({**outcomes, "reason": f"{reason}. {cause}"})


def _above(resolution: Resolution) -> Resolution:
    return Resolution(*(rung(1.15 * count) for count in resolution))


def _within_limits(wanted: Resolution, slack: int = 1) -> bool:
    """The slack is for the finer run that checks one at the limit."""
    points, steps = wanted
    return max(points / MAX_POINTS, steps / MAX_STEPS, points * steps / MAX_WORK) <= slack


def _beyond_limits(wanted: Resolution) -> UnreachableError:
    return UnreachableError(
        f"It needs about N = {wanted.points:,} and {wanted.steps:,} steps, which is past the "
        "limits. Raise the tolerance, smooth the initial condition, or use rk."
    )


def meet_tolerances(runs: Sequence[Run], job: Job) -> list[Record]:
    """The runs must share their scheme, domain and T."""
    searches = [Search(run, job).steps() for run in runs]
    waiting: dict[Resolution, list[int]] = defaultdict(list)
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
        resolution = min(waiting, key=lambda r: r.points * r.steps)
        asking = waiting.pop(resolution)
        records = simulate([runs[i] for i in asking], resolution, job)
        for i, record in zip(asking, records, strict=True):
            resume(i, record)
    return [found[i] for i in range(len(runs))]
