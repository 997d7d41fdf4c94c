"""Fewer points for display. Averaging or striding would lose narrow crests; these keep them."""

import numpy as np

from rlwsweep.arrays import Index, Real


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


def extremes(u: Real, buckets: int) -> Real:
    """The value of largest magnitude in each bucket along the last axis."""
    starts = np.unique(np.arange(buckets) * u.shape[-1] // buckets)
    low, high = np.minimum.reduceat(u, starts, axis=-1), np.maximum.reduceat(u, starts, axis=-1)
    return np.where(high >= -low, high, low)
