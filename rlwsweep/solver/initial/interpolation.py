"""Interpolation that is accurate on smooth data, and does not overshoot rough data.

A cubic spline rings near a step, a spike or two close points that disagree. A monotone cubic
(PCHIP) never does, but it cuts off every crest that lies between samples and has only one
continuous derivative. So the spline is kept, and takes PCHIP's slopes only where it overshoots.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rlwsweep.arrays import Mask, Real

# Data are smooth where a cubic's estimated error is below this share of their local range.
# A short table is likely to be of measurements, and is held to a stricter test.
SMOOTH, SMOOTH_IF_FEW, FEW = 0.016, 0.004, 20
# Fourier interpolation overshoots by about three times the height of the shortest waves.
MAX_SHORTEST_WAVES = 3e-3
ROUND_OFF = 1e-13


def limited_spline(x: Real, u: Real) -> Callable[[Real], Real]:
    """Between two samples it stays within their values, except at a well-sampled crest or trough.

    It is NaN beyond the ends of x.
    """
    from scipy.interpolate import CubicHermiteSpline, CubicSpline, PchipInterpolator

    slopes = CubicSpline(x, u)(x, 1)
    lowest, highest = _bounds(x, u)
    monotone, limited = None, np.zeros(len(x), bool)
    while True:
        low, high = _extremes(x, u, slopes)
        overshoots = ((low < lowest) | (high > highest)) & ~(limited[:-1] & limited[1:])
        if not overshoots.any():
            return CubicHermiteSpline(x, u, slopes, extrapolate=False)  # type: ignore[no-any-return]
        if monotone is None:
            with np.errstate(over="ignore"):  # it divides by secants, which vanish in a tail
                monotone = PchipInterpolator(x, u)(x, 1)
        limited[:-1] |= overshoots
        limited[1:] |= overshoots
        slopes = np.where(limited, monotone, slopes)


def is_band_limited(period: Real) -> bool:
    """Whether Fourier interpolation of these evenly spaced samples is free of ringing."""
    spectrum = np.fft.rfft(period)
    shortest = max(len(spectrum) // 10, 2 if len(period) >= 8 else 1)
    spectrum[:-shortest] = 0
    height = np.abs(np.fft.irfft(spectrum, len(period))).max()
    return bool(height <= MAX_SHORTEST_WAVES * np.ptp(period) + ROUND_OFF * np.abs(period).max())


def _bounds(x: Real, u: Real) -> tuple[Real, Real]:
    """The least and greatest value allowed in each interval."""
    curvature = np.pad(2 * _divided_differences(x, u, 2), 1, "edge")
    left, right = curvature[:-1], curvature[1:]
    # A parabola departs from its chord by curvature * h²/8. Twice that leaves room for a cubic.
    reach = _is_smooth(x, u) * np.diff(x) ** 2 / 4
    slack = ROUND_OFF * np.abs(u).max()
    return (
        np.minimum(u[:-1], u[1:]) - reach * np.minimum(left, right).clip(min=0) - slack,
        np.maximum(u[:-1], u[1:]) - reach * np.maximum(left, right).clip(max=0) + slack,
    )


def _is_smooth(x: Real, u: Real) -> Mask:
    """For each interval, whether cubics through four samples fit well in and around it."""
    if len(x) < 6:
        return np.zeros(len(x) - 1, bool)
    fourth = np.pad(np.abs(_divided_differences(x, u, 4)), 2, "edge")
    nearest = np.pad(sliding_window_view(x, 4), ((1, 1), (0, 0)), "edge")  # (intervals, 4)
    distances = np.abs(nearest - (x[:-1, None] + x[1:, None]) / 2)
    error_at_middle = np.maximum(fourth[:-1], fourth[1:]) * distances.prod(axis=1)
    # Noise can look smooth in one interval by chance, but hardly in seven.
    error = sliding_window_view(np.pad(error_at_middle, 3), 7).max(axis=1)
    local_range = np.pad(np.ptp(sliding_window_view(u, 6), axis=1), 2, "edge")
    return np.asarray(error <= (SMOOTH if len(x) >= FEW else SMOOTH_IF_FEW) * local_range)


def _divided_differences(x: Real, u: Real, order: int) -> Real:
    for step in range(1, order + 1):
        u = np.diff(u) / (x[step:] - x[:-step])
    return u


def _extremes(x: Real, u: Real, slopes: Real) -> tuple[Real, Real]:
    """The least and greatest value of the Hermite cubic at its turning points in each interval."""
    h, rise = np.diff(x), np.diff(u)
    # The cubic is u + b s + c s² + d s³, for s from 0 to 1.
    b, end = h * slopes[:-1], h * slopes[1:]
    c, d = 3 * rise - 2 * b - end, b + end - 2 * rise
    with np.errstate(all="ignore"):
        q = -(c + np.copysign(np.sqrt(c**2 - 3 * b * d), c))
        s = np.nan_to_num([q / (3 * d), b / q]).clip(0, 1)
    values = u[:-1] + s * (b + s * (c + s * d))
    return values.min(axis=0), values.max(axis=0)
