"""Fewer points for display. Averaging or striding would lose narrow crests; these keep them."""

import numpy as np

from rlwsweep.arrays import Index, Real

VISIBLE = 0.005  # the share of the tallest wave below which there is nothing to see


def _buckets(u: Real, count: int) -> Real:
    """Shape (..., buckets, size). The last bucket is filled up with the last value."""
    size = -(-u.shape[-1] // count)
    padding = [(0, 0)] * (u.ndim - 1) + [(0, -u.shape[-1] % size)]
    return np.pad(u, padding, mode="edge").reshape(*u.shape[:-1], -1, size)


def outline(u: Real, buckets: int = 1000) -> Index:
    """The indices of the lowest and highest value of each bucket, in order."""
    parts = _buckets(u, buckets)
    starts = parts.shape[1] * np.arange(len(parts))
    return np.unique([starts + parts.argmin(axis=1), starts + parts.argmax(axis=1)])


def where_waves_are(x: Real, u: Real, share: float = VISIBLE) -> tuple[float, float]:
    """The stretch of x beyond which u keeps the level of its ends, to a share of its range."""
    departure = np.abs(u - (u[0] + u[-1]) / 2)
    inside = x[departure >= share * departure.max()]
    return float(inside[0]), float(inside[-1])


def with_margin(low: float, high: float, x: Real) -> tuple[float, float]:
    """A little more than this stretch, within the grid."""
    margin = 0.05 * (high - low) + 2 * (x[1] - x[0])
    return float(max(low - margin, x[0])), float(min(high + margin, 2 * x[-1] - x[-2]))


def detailed_outline(x: Real, u: Real, window: tuple[float, float], buckets: int = 800) -> Index:
    """As `outline`, with most of the points spent inside a window."""
    start, stop = np.searchsorted(x, window)
    parts = (0, start, buckets // 8), (start, stop, buckets), (stop, len(x), buckets // 8)
    return np.concatenate([a + outline(u[a:b], count) for a, b, count in parts if b > a])
