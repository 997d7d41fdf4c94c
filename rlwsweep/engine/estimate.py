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
from rlwsweep.solver.grid import resample
from rlwsweep.solver.initial import InitialConditions, Run
from rlwsweep.solver.schemes import SCHEMES

MIN_POINTS = 32
MIN_STEPS = 4
SURVEY_POINTS = 16384
# The first trial aims at this relative accuracy in space: enough to learn from, and cheap.
PILOT_ACCURACY = 1e-3
# How far the fastest wave may turn in a step of that trial, at second order and at high order.
PILOT_RADIANS = (0.25, 3.0)
# One rung of N removes far more than this share of the short waves' error from a smooth solution.
LEFT_IN_SPACE = 0.2
ROUND_OFF = 1e-15


def rung(least: float) -> int:
    """The first of 4, 5, 6, 8, 10, 12, 16, ... to reach `least`. All suit the FFT."""
    octave = 2 ** max(0, math.floor(math.log2(max(least, 1) / 4)))
    return next(m * octave for m in (4, 5, 6, 8) if m * octave >= least)


class ErrorEstimate(NamedTuple):
    """The Linf error at T, and the parts of it that the grid and the time step seem to cause."""

    total: float
    space: float
    time: float


def compare(kept: Record, other: Record, order: float) -> ErrorEstimate:
    """Estimate the error of one run from a second, and add the findings to its outcomes.

    Either may be the finer. Their difference is what refining removed; `order` says what it left.
    """
    error = ErrorEstimate(*[math.inf] * 3) if other.failed else _estimate(kept, other, order)
    kept.outcomes["error_estimate"] = error.total
    kept.outcomes["count_verified"] = kept.outcomes["n_solitons"] == other.outcomes.get(
        "n_solitons"
    )
    return error


def _estimate(kept: Record, other: Record, order: float) -> ErrorEstimate:
    coarse, fine = sorted((kept, other), key=lambda record: record.resolution.steps)
    points = len(fine.final)
    difference = resample(coarse.final, points) - fine.final
    left = (coarse.resolution.steps / fine.resolution.steps) ** order
    # Errors in time move the waves, which are long. Errors in space show in the shortest ones.
    long_waves = resample(resample(difference, 2 * len(coarse.final) // 3), points)
    short_waves = difference - long_waves
    if kept is fine:
        long_waves, short_waves = long_waves * left / (1 - left), short_waves * LEFT_IN_SPACE
    else:
        long_waves = long_waves / (1 - left)
    beyond_both = _left_out(fine.final)[points // 2]
    return ErrorEstimate(
        total=float(np.abs(long_waves + short_waves).max() + beyond_both),
        space=float(np.abs(short_waves).max() + beyond_both),
        time=float(np.abs(long_waves).max()),
    )


def points_for(u: Real, goal: float) -> int:
    """How many points leave out less than `goal` of u. At most four times as many as it has."""
    return max(MIN_POINTS, 2 * int(np.count_nonzero(_left_out(u) > goal)))


def _left_out(u: Real) -> Real:
    """The error of cutting the spectrum at each mode, also beyond u's last if it falls on as it does."""
    envelope = np.maximum.accumulate(amplitudes(u)[::-1])[::-1] + 1e-300
    modes = len(envelope)
    middle, trusted = modes // 2, 4 * modes // 5  # aliasing bends the last modes
    fall = (envelope[trusted] / envelope[middle]) ** (1 / max(trusted - middle, 1))
    forecast = envelope[trusted] * fall ** np.arange(4 * modes - trusted)
    spectrum = np.concatenate([envelope[:trusted], forecast])
    spectrum[spectrum < ROUND_OFF * np.abs(u).max()] = 0
    # Each mode is a pair, and what is left out comes back once more as aliasing.
    return 4 * np.cumsum(spectrum[::-1])[::-1]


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
        fastest = np.abs(equation.transport).max() * (
            abs(run["gamma"]) * height + abs(run["a"]) / 4
        )
    radians = PILOT_RADIANS[SCHEMES[run["scheme"]].order > 2]
    steps = rung(np.clip(run["T"] * fastest / radians, MIN_STEPS, 1e15))
    return Resolution(stated.points or rung(min(points, 1e15)), stated.steps or steps)
