"""Finds for each run a resolution that meets its tolerance.

Each run's search is a generator that yields the resolutions it wants tried and is sent their
records. Searches that ask for the same resolution are served by one batch.
"""

from collections import defaultdict
from collections.abc import Generator, Sequence

from rlwsweep.analysis.resolution import MAX_TAIL
from rlwsweep.engine.estimate import compare, estimate_error, first_guess, points_for, rung
from rlwsweep.engine.job import Job, Resolution
from rlwsweep.engine.recording import Record
from rlwsweep.engine.simulate import NOT_FINITE, simulate
from rlwsweep.solver.initial import Run
from rlwsweep.solver.schemes import SCHEMES
from rlwsweep.solver.stepper import OVERFLOW

MAX_POINTS = 2**17
MAX_STEPS = 2**21
MAX_WORK = 2**31  # points times steps
MAX_RETRIES = 5  # of a trial that fails, each at half the step
# The shares of the tolerance that the grid and the step aim at. Points are the cheaper to add.
SPACE_SHARE, TIME_SHARE = 0.3, 0.7
PILOT_TAIL = 0.02

Steps = Generator[Resolution, Record, Record]


class UnreachableError(Exception):
    """The search can go no further. The message says why."""


class Search:
    def __init__(self, run: Run, job: Job) -> None:
        self._tolerance, self._order = run["tolerance"], SCHEMES[run["scheme"]].order
        self._stated, self._first = Resolution.of(run), first_guess(run, job)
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
        pilot, wanted = yield from self._pilot()
        # With no check made yet, a run that is out of reach would fail with no estimate.
        beyond_reach = not _within_limits(wanted)
        stalls = 0
        for attempt in range(20):
            candidate = pilot if beyond_reach and not attempt else (yield from self._stable(wanted))
            at = candidate.resolution
            finer = yield from self._stable(
                Resolution(rung(1.2 * at.points), rung(1.2 * at.steps)), True
            )
            error = compare(candidate, finer, self._order)
            if error.total <= self._tolerance:
                return candidate

            best = self._best.outcomes["error_estimate"] if self._best else float("inf")
            self._best = candidate if error.total < best else self._best
            stalls = stalls + 1 if error.total > 0.8 * best else 0
            if stalls == 2:
                break
            if self._stated.points and error.space > self._tolerance:
                raise UnreachableError(f"N = {at.points} is too coarse. Raise N or leave it out.")
            if self._stated.steps and error.time > max(self._tolerance, 30 * error.space):
                raise UnreachableError("tau is too large. Lower tau or leave it out.")
            points = at.points
            if error.space > SPACE_SHARE * self._tolerance or attempt or self._stated.steps:
                points = max(self._points(finer), rung(1.2 * at.points))
            steps = self._steps(at.steps, error.time) if error.time > error.space else at.steps
            if error.time > TIME_SHARE * self._tolerance or self._stated.points:
                steps = max(steps, rung(1.2 * at.steps))
            wanted = self._free(points, max(steps, at.steps))
        raise UnreachableError(
            "Refining no longer lowers the error. Raise the tolerance, or see that the initial "
            "condition is smooth and joins up at the ends of the domain."
        )

    def _pilot(self) -> Generator[Resolution, Record, tuple[Record, Resolution]]:
        """Two cheap runs on one grid show how the spectrum and the error in time fall."""
        pilot = yield from self._stable(self._first)
        for _ in range(0 if self._stated.points else 4):
            doubled = pilot.resolution._replace(points=2 * len(pilot.final))
            if pilot.outcomes["spectral_tail"] <= PILOT_TAIL or not _within_limits(doubled):
                break
            pilot = yield from self._stable(doubled)
        at = pilot.resolution
        if self._stated.steps:
            return pilot, self._free(self._points(pilot), at.steps)
        partner = yield from self._stable(Resolution(at.points, rung(1.2 * at.steps)))
        error = estimate_error(pilot, partner, self._order)
        steps = max(self._steps(at.steps, error.time), at.steps)
        return pilot, self._free(self._points(partner), steps)

    def _stable(self, wanted: Resolution, is_check: bool = False) -> Steps:
        """The run at this resolution, or at the first shorter step that works."""
        for _ in range(MAX_RETRIES + 1):
            if not is_check and not _within_limits(wanted):
                raise UnreachableError(
                    f"It needs about N = {wanted.points} and {wanted.steps} steps, which is past "
                    "the limits. Raise the tolerance, smooth the initial condition, or use rk."
                )
            record = self._recent.get(wanted)
            if record is None:
                record = yield wanted
                self._seconds += record.outcomes["seconds"]
                self._recent = dict([*self._recent.items()][-1:]) | {wanted: record}
            if not record.failed:
                return record
            if self._stated.steps or record.outcomes["reason"] in (NOT_FINITE, OVERFLOW):
                break
            wanted = wanted._replace(steps=2 * wanted.steps)
        raise UnreachableError(record.outcomes["reason"])

    def _points(self, record: Record) -> int:
        height = abs(record.final).max()
        return rung(points_for(record.final, min(SPACE_SHARE * self._tolerance, MAX_TAIL * height)))

    def _steps(self, steps: int, error: float) -> int:
        return rung(
            min(steps * (error / (TIME_SHARE * self._tolerance)) ** (1 / self._order), 1e15)
        )

    def _free(self, points: int, steps: int) -> Resolution:
        return Resolution(self._stated.points or points, self._stated.steps or steps)

    def _failure(self, cause: str) -> Record:
        reason = f"tolerance = {self._tolerance:g} was not reached"
        outcomes = {}
        if self._best:
            kept = ("N", "steps", "tau_used", "backend", "error_estimate")
            outcomes = {name: self._best.outcomes[name] for name in kept}
            reason += f" (best estimate {outcomes['error_estimate']:.2g})"
        return Record({**outcomes, "reason": f"{reason}. {cause}"})


def _within_limits(wanted: Resolution) -> bool:
    points, steps = wanted
    return points <= MAX_POINTS and steps <= MAX_STEPS and points * steps <= MAX_WORK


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
