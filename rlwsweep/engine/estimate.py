"""Estimates of a run's error, and of the number of points that would meet a goal."""

import math
from typing import NamedTuple

import numpy as np

from rlwsweep.analysis.resolution import amplitudes
from rlwsweep.arrays import Real
from rlwsweep.engine.recording import Record
from rlwsweep.solver.grid import resample

MIN_POINTS = 32
# A high order holds only roughly at the long steps that it allows.
TRUSTED_ORDER = 6
LEAST_LEFT = 0.08  # of the error in time, however much shorter the step
# One rung of N leaves far less than this share of the short waves' error in a smooth solution.
LEFT_IN_SPACE = 0.2
SAFETY = 1.2
ROUND_OFF = 1e-15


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
    left = max(
        (coarse.resolution.steps / fine.resolution.steps) ** min(order, TRUSTED_ORDER), LEAST_LEFT
    )
    # Errors in time move the waves, which are long. Errors in space show in the shortest ones.
    long_waves = resample(resample(difference, 2 * len(coarse.final) // 3), points)
    short_waves = difference - long_waves
    if kept is fine:
        long_waves, short_waves = (
            SAFETY * long_waves * left / (1 - left),
            short_waves * LEFT_IN_SPACE,
        )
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
    """The error of cutting the spectrum at each mode: each is a pair, and returns as aliasing."""
    return 4 * np.cumsum(_forecast(u)[::-1])[::-1]


def _forecast(u: Real) -> Real:
    """The envelope of the spectrum, continued to four times its length at its rate of fall."""
    envelope = np.maximum.accumulate(amplitudes(u)[::-1])[::-1] + 1e-300
    modes = len(envelope)
    middle, trusted = modes // 2, 4 * modes // 5  # aliasing bends the last modes
    fall = (envelope[trusted] / envelope[middle]) ** (1 / max(trusted - middle, 1))
    forecast = envelope[trusted] * fall ** np.arange(4 * modes - trusted)
    spectrum = np.concatenate([envelope[:trusted], forecast])
    spectrum[spectrum < ROUND_OFF * np.abs(u).max()] = 0
    return spectrum
