"""Estimates of a run's error, and of the resolution that would meet a goal."""

import math
from typing import NamedTuple

import numpy as np

from rlwsweep.analysis.resolution import amplitudes
from rlwsweep.arrays import Real
from rlwsweep.engine.job import Job, Resolution, grid_of
from rlwsweep.engine.recording import Record
from rlwsweep.engine.simulate import equation_of
from rlwsweep.solver import solitary
from rlwsweep.solver.grid import resample, top_tenth
from rlwsweep.solver.initial import InitialConditions, Run
from rlwsweep.solver.rk import safe_tau
from rlwsweep.solver.schemes import SCHEMES

MIN_POINTS = 32
MIN_STEPS = 4
SURVEY_POINTS = 16384
# The first trial aims at this relative accuracy in space: enough to learn from, and cheap.
PILOT_ACCURACY = 3e-3


def rung(least: float) -> int:
    """The first of 4, 5, 6, 8, 10, 12, 16, ... to reach `least`. All suit the FFT."""
    octave = 2 ** max(0, math.floor(math.log2(max(least, 1) / 4)))
    return next(m * octave for m in (4, 5, 6, 8) if m * octave >= least)


class ErrorEstimate(NamedTuple):
    """The Linf error at T, and the parts of it that the grid and the time step seem to cause."""

    total: float
    space: float
    time: float


def estimate_error(coarse: Record, fine: Record, order: int) -> ErrorEstimate:
    """The error of `coarse`: its distance from `fine`, plus what `fine` itself has left."""
    points, fine_points = len(coarse.final), len(fine.final)
    difference = resample(coarse.final, fine_points) - fine.final
    left_in_time = (coarse.resolution.steps / fine.resolution.steps) ** order

    def largest(error: Real) -> float:
        return float(np.abs(error).max())

    if points == fine_points:
        time = largest(difference) / (1 - left_in_time)
        return ErrorEstimate(time, 0, time)
    # A slowly falling spectrum means that the finer grid has removed little of the error.
    tail, fine_tail = (top_tenth(amplitudes(r.final)).sum() for r in (coarse, fine))
    fall = min(fine_tail / tail, 0.9) if tail else 0
    left_in_space = 4 * tail * fall / (1 - fall)
    # Errors in time move the waves, which are long. Errors in space show in the shortest ones.
    long_waves = resample(resample(difference, 2 * points // 3), fine_points)
    time = largest(long_waves) / (1 - left_in_time)
    short_waves = largest(difference - long_waves)
    total = largest(difference + long_waves * left_in_time / (1 - left_in_time)) + left_in_space
    return ErrorEstimate(total, short_waves + left_in_space, time)


def compare(coarse: Record, fine: Record, order: int) -> ErrorEstimate:
    """Estimate the error of `coarse`, and add what the comparison shows to its outcomes."""
    error = ErrorEstimate(*[math.inf] * 3) if fine.failed else estimate_error(coarse, fine, order)
    coarse.outcomes["error_estimate"] = error.total
    coarse.outcomes["count_verified"] = coarse.outcomes["n_solitons"] == fine.outcomes.get(
        "n_solitons"
    )
    return error


def points_for(u: Real, goal: float) -> float:
    """How many points leave out less than `goal` of u, if its spectrum goes on falling as it does.

    At most four times as many as u has: the forecast is not good for more.
    """
    envelope = np.maximum.accumulate(amplitudes(u)[::-1])[::-1] + 1e-300
    modes = len(envelope)
    middle, trusted = modes // 2, 4 * modes // 5  # aliasing bends the last modes
    fall = (envelope[trusted] / envelope[middle]) ** (1 / max(trusted - middle, 1))
    forecast = envelope[trusted] * fall ** np.arange(4 * modes - trusted)
    spectrum = np.concatenate([envelope[:trusted], forecast])
    spectrum[spectrum < 1e-15 * spectrum[0]] = 0  # round-off
    # Each mode is a pair, and what is left out comes back once more as aliasing.
    left_out = 4 * np.cumsum(spectrum[::-1])[::-1]
    return max(MIN_POINTS, 2 * np.count_nonzero(left_out > goal))


def first_guess(run: Run, job: Job) -> Resolution:
    """A coarse resolution that should just catch the solitons which the run can shed."""
    stated = Resolution.of(run)
    if stated.points and stated.steps:
        return stated
    grid = grid_of(run, SURVEY_POINTS)
    equation = equation_of(grid, [run])
    with np.errstate(all="ignore"):
        u0 = InitialConditions(grid, [run]).values(job.profiles)
        height = np.abs(u0).max()
        if not height < 1e100:
            return Resolution(stated.points or MIN_POINTS, stated.steps or MIN_STEPS)
        points = points_for(u0[0], PILOT_ACCURACY * height)
        steepest = np.abs(np.diff(u0)).max() / grid.h
        if abs(run["gamma"]) * steepest * run["T"] > 1:  # the wave has time to break
            c, a, gamma, sigma = np.abs([height / 3, run["a"], run["gamma"], run["sigma"]])
            points = max(points, 6 * solitary.steepness(c, a, gamma, sigma) * grid.length / np.pi)
        # Second-order schemes need more steps before their error falls as their order says.
        tau = safe_tau(equation, u0)[0] * (1.5 if SCHEMES[run["scheme"]].order > 2 else 0.25)
    steps = rung(np.clip(run["T"] / tau, MIN_STEPS, 1e15))
    return Resolution(stated.points or rung(min(points, 1e15)), stated.steps or steps)
