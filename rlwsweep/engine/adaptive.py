"""Runs of the scheme `adaptive`, each checked by a rougher pass of its own.

Control of each step's error does not bound the error at T, since an error in a soliton's height
grows into one in its position. So a run is solved twice or more, with ever stricter goals and with
nothing shared but the initial condition, until two passes agree well enough.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from rlwsweep.engine.adaptive_recorder import AdaptiveRecorder
from rlwsweep.engine.job import CHECKS, Job, Resolution, Setup
from rlwsweep.engine.record import Record, Trace
from rlwsweep.engine.simulate import number_crunching
from rlwsweep.solver.adaptive.adams import Adams
from rlwsweep.solver.adaptive.control import Controller
from rlwsweep.solver.adaptive.goal import STABLE_COURANT, Goal
from rlwsweep.solver.adaptive.limits import MAX_POINTS, GaveUpError, Limits
from rlwsweep.solver.adaptive.loop import Loop
from rlwsweep.solver.adaptive.start import Start
from rlwsweep.solver.equation import Equation
from rlwsweep.solver.grid import resample, transfer
from rlwsweep.solver.initial import InitialConditions
from rlwsweep.solver.initial.fit import UnresolvableError
from rlwsweep.solver.kernels import is_fast
from rlwsweep.solver.run import Run

# As shares of the initial height. Anything looser saves little, and blurs the count of solitons.
DEFAULT_TOLERANCE, LOOSEST, ROUND_OFF = 1e-4, 1e-3, 1e-13
# A pass is this much stricter than the one that checks it, and its longest step this much shorter.
STRICTER, SHORTER = 10.0, 0.83
# So its error is a ninth of their difference, or 0.37 of it where stability alone sets the step.
ERROR_OVER_DIFFERENCE = 0.4
MAX_ROUNDS, MAX_STALLS = 6, 2
# Shares of the limits: a rough pass must leave room for the finer one that follows.
ROUGH_SHARE, FINE_SHARE = 0.7, 1.4


def solve_adaptively(runs: Sequence[Run], job: Job) -> list[Record]:
    loop = _loop_for(job.backend)
    loops, records = lru_cache(32)(loop), []
    with number_crunching():
        for run in runs:
            began = time.perf_counter()
            try:
                record = _Passes(run, job, loops).until_accurate()
            except (GaveUpError, UnresolvableError) as error:
                record = Record({"reason": str(error)})
            record.outcomes.update({"backend": loop.name, "seconds": time.perf_counter() - began})
            records.append(record)
    return records


def likely_size(run: Run) -> Resolution:
    """A guess for planning, which takes a formula or a profile to be about 1 high and wide."""
    setup, equation = Setup.of(run), Equation.of([run])
    height, width = np.array(run.get("amplitude", 1.0)), run.get("width", 1.0)
    with np.errstate(all="ignore"):
        c = np.array(run.get("c", run.get("c1", equation.wave_c(height))))
        k = np.fmax(np.fmin(equation.steepness(c), 1e4), 1 / width) * np.arange(9)
        spread = (
            np.ptp(equation.group_speed(k)) + np.abs(equation.wave_speed(c) - equation.a).item()
        )
        length = np.ptp(setup.domain) if setup.domain else 40 * width + spread * setup.end / 2
        turning = equation.nonlinear_speed(equation.wave_height(c)) * k / equation.mass_symbol(k)
        steps = 3 * CHECKS + 2 * setup.end * np.abs(turning).max() / STABLE_COURANT
        points = 256 + length * k.max() / np.pi
    return Resolution(int(np.fmin(points, MAX_POINTS)), int(np.fmin(steps, 1e6)))


def _loop_for(backend: str) -> type[Loop]:
    if is_fast(backend):
        from rlwsweep.solver.adaptive.compiled import CompiledLoop
        from rlwsweep.solver.kernels.fftw import has_raw_plans

        if has_raw_plans():
            return CompiledLoop
    return Loop


class _Passes:
    def __init__(self, run: Run, job: Job, loops: Callable[[int], Loop]) -> None:
        self._job, self._loops = job, loops
        self._setup, self._equation = Setup.of(run), Equation.of([run])
        self._initial = InitialConditions([run], job.profiles)
        self._start = Start(self._initial, self._equation, self._setup.domain, self._setup.end)
        self._height = max(self._start.height, self._start.forced_height) or 1.0
        if self._equation.forcing:  # it, and not the start, may set the size of u
            scout = self._pass(LOOSEST * self._height, 1, job.for_comparison(), ROUGH_SHARE)
            self._height = _trace(scout).peak or 1.0

    def until_accurate(self) -> Record:
        tolerance = self._setup.tolerance or DEFAULT_TOLERANCE * self._height
        if tolerance < ROUND_OFF * self._height:
            raise GaveUpError(
                f"tolerance = {tolerance:g} is below the round-off in a solution of height "
                f"{self._height:.3g}. Raise it to {100 * ROUND_OFF * self._height:.0e} or so."
            )
        checking = replace(self._job.for_comparison(), checks=2)
        aim, steps, rough = min(tolerance, LOOSEST * self._height), 1.0, None
        least, stalls = math.inf, 0
        for _ in range(MAX_ROUNDS):
            rough = rough or self._pass(aim, steps, checking, ROUGH_SHARE)
            aim, steps = aim / STRICTER, steps * SHORTER
            fine = self._pass(aim, steps, self._job, FINE_SHARE)
            estimate = self._estimate(_trace(rough), _trace(fine))
            if estimate <= tolerance:
                counts = fine.outcomes["n_solitons"], rough.outcomes["n_solitons"]
                fine.outcomes["error_estimate"] = estimate
                fine.outcomes["count_verified"] = counts[0] == counts[1]
                return fine
            stalls, least = stalls + (estimate > least / 2), min(least, estimate)
            if stalls > MAX_STALLS or aim < ROUND_OFF * self._height / STRICTER:
                break
            # The finer pass checks the next one, unless it is itself too far off for that.
            rough, shortfall = fine, estimate / tolerance / STRICTER
            if shortfall > 1:
                rough, aim, steps = None, aim / min(2 * shortfall, 1e3), 1.0
        raise GaveUpError(
            f"tolerance = {tolerance:g} was not reached (best estimate {least:.2g}). Refining no "
            "longer lowers the error, because of round-off or because this solution magnifies "
            "small differences. Raise the tolerance, or shorten T."
        )

    def _pass(self, aim: float, steps: float, job: Job, share: float) -> Record:
        """`aim` is about the error to expect, and `steps` scales the longest step allowed."""
        setup = self._setup
        grid, state, fewest_points = self._start.state(aim)
        adams = Adams(self._equation, grid, state, self._loops)
        goal = Goal.of(adams, aim, steps, self._height, setup.end, fewest_points)
        limits = Limits(grid, setup.end, share, job.check_cancelled)
        controller = Controller(adams, setup.end, goal, limits, setup.domain is not None)
        recorder = AdaptiveRecorder(adams, setup, self._initial, job)
        for count, t in controller.march(job.checks - 1):
            recorder.observe(count, t)
        record = recorder.finish()
        record.outcomes["steps"] = controller.steps
        record.outcomes["tau_used"] = setup.end / controller.steps
        return record

    def _estimate(self, rough: Trace, fine: Trace) -> float:
        """Of the finer pass's Linf error at T."""
        if self._setup.domain:
            points = max(rough.grid.points, fine.grid.points)
            difference = resample(rough.final, points) - resample(fine.final, points)
        else:
            difference = transfer(rough.final, rough.grid, fine.grid) - fine.final
        return ERROR_OVER_DIFFERENCE * float(np.abs(difference).max())


def _trace(record: Record) -> Trace:
    assert record.trace
    return record.trace
