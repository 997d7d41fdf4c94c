"""The solitary wave u = 3c sech²(K (x - x0 - (a + gamma c) t))."""

import numpy as np

from rlwsweep.arrays import Real


def exists(c: float, a: float, gamma: float) -> bool:
    """True where K is real and not zero: the wave must outrun linear waves or oppose them."""
    return gamma * c * (a + gamma * c) > 0


def speed(c: Real, a: Real, gamma: Real) -> Real:
    return a + gamma * c


def steepness(c: Real, a: Real, gamma: Real, sigma: Real) -> Real:
    """K, the inverse width. NaN where no solitary wave has this c."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(np.sqrt(gamma * c / (sigma * speed(c, a, gamma))) / 2)


def profile(offset: Real, c: Real, steepness: Real) -> Real:
    """The wave at `offset` from its crest."""
    # The cap keeps the far tail finite, and clear of slow subnormal numbers.
    decay = np.exp(-np.minimum(2 * steepness * np.abs(offset), 200))
    return np.asarray(12 * c * decay / (1 + decay) ** 2)
