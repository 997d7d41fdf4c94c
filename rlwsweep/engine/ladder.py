"""The resolutions that a tolerance chooses from: few, so that runs still share batches."""

import math

import numpy as np

from rlwsweep.engine.estimate import MIN_POINTS, points_for
from rlwsweep.engine.job import Job, Resolution, Setup, grid_of
from rlwsweep.solver.equation import Equation
from rlwsweep.solver.initial import InitialConditions, Run
from rlwsweep.solver.schemes import SCHEMES

MIN_STEPS = 4
MAX_POINTS = 2**17
MAX_STEPS = 2**21
MAX_WORK = 2**31  # points times steps

SURVEY_POINTS = 16384
# The first trial aims at this relative accuracy in space: enough to learn from, and cheap.
PILOT_ACCURACY = 1e-3
# How far the fastest wave may turn in a step of that trial, at second order and at high order.
PILOT_RADIANS = (0.15, 3.0)


def rung(least: float) -> int:
    """The first of 4, 5, 6, 8, 10, 12, 16, ... to reach `least`. All suit the FFT."""
    least = min(max(least, 1), 1e15)
    octave: int = 2 ** max(0, math.floor(math.log2(least / 4)))
    return next(m * octave for m in (4, 5, 6, 8) if m * octave >= least)


def above(resolution: Resolution) -> Resolution:
    """One rung finer in both space and time."""
    return Resolution(rung(max(1.15 * resolution.points, 8)), rung(1.15 * resolution.steps))


def within_limits(wanted: Resolution, slack: int = 1) -> bool:
    """The slack is for the finer run that checks one at the limit."""
    points, steps = wanted
    return max(points / MAX_POINTS, steps / MAX_STEPS, points * steps / MAX_WORK) <= slack


def first_guess(run: Run, job: Job) -> Resolution:
    """A coarse resolution that should just catch the solitons which the run can shed."""
    stated = Setup.of(run).stated
    if stated.points and stated.steps:
        return stated
    grid = grid_of(run, SURVEY_POINTS)
    with np.errstate(all="ignore"):
        u0 = InitialConditions([run], job.profiles).values(grid)
        height = np.abs(u0).max()
        if not height < 1e100:
            return Resolution(stated.points or MIN_POINTS, stated.steps or MIN_STEPS)
        points: float = points_for(u0[0], PILOT_ACCURACY * height)
        steepest = np.abs(np.diff(u0)).max() / grid.h
        if abs(run["gamma"]) * steepest * run["T"] > 1:  # the wave has time to break
            positive = Equation.of([run | {"a": abs(run["a"]), "gamma": abs(run["gamma"])}])
            steepness = positive.steepness(positive.wave_c(height)).item()
            points = max(points, 6 * steepness * grid.length / np.pi)
        fastest = (grid.k / Equation.of([run]).mass_symbol(grid.k)).max() * (
            abs(run["gamma"]) * height + abs(run["a"]) / 4
        )
    radians = PILOT_RADIANS[SCHEMES[run["scheme"]].order > 2]
    steps = rung(run["T"] * fastest / radians)
    return Resolution(stated.points or rung(points), stated.steps or steps)
