"""The resolutions that a tolerance chooses from: few, so that runs still share batches."""

import math

from rlwsweep.engine.job import Resolution, Setup

MAX_POINTS = 2**17
MAX_STEPS = 2**21
MAX_WORK = 2**31  # points times steps


def rung(least: float) -> int:
    """The first of 4, 5, 6, 8, 10, 12, 16, ... to reach `least`. All suit the FFT."""
    least = min(max(least, 1), 1e15)
    octave: int = 2 ** max(0, math.floor(math.log2(least / 4)))
    return next(m * octave for m in (4, 5, 6, 8) if m * octave >= least)


def above(resolution: Resolution) -> Resolution:
    """One rung finer in both space and time."""
    return Resolution(rung(max(1.15 * resolution.points, 8)), rung(1.15 * resolution.steps))


def verification(setup: Setup) -> Resolution:
    """The finer run that checks a stated one. Errors of like order in h and tau fall together."""
    points, steps = setup.stated
    return Resolution(rung(max(1.5 * points, 8)) if setup.is_spectral else 2 * points, 2 * steps)


def within_limits(wanted: Resolution, slack: int = 1) -> bool:
    """The slack is for the finer run that checks one at the limit."""
    points, steps = wanted
    return max(points / MAX_POINTS, steps / MAX_STEPS, points * steps / MAX_WORK) <= slack
