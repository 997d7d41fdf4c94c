"""The solitary wave of a given height above a given level."""

import math
from dataclasses import dataclass

import numpy as np

from rlwsweep.arrays import Index, Mask, Real
from rlwsweep.solver.equation import Equation


@dataclass(frozen=True, eq=False)
class Waves:
    """level + height sech^(2/power)(steepness x). Each field has the shape (waves, 1).

    On a level, a higher power of u brings the lower ones with it, and the true wave has no closed
    form. The `power` here then gives it the true speed, tail and curvature at the crest.
    """

    level: Real
    height: Real
    power: Real
    steepness: Real  # NaN where the equation has no such wave
    speed: Real
    linear_speed: Real  # of low, long waves on the level

    @classmethod
    def of(cls, equation: Equation, level: Real, height: Real) -> "Waves":
        """`equation` has one row a wave, or one for all."""
        p, raised = equation.power, equation.on_level(level)
        c, power = equation.wave_c(height), np.full_like(height, p)
        if p > 1:
            terms = [
                math.comb(p, j) * level ** (p - j) * height**j / math.comb(j + 2, 2)
                for j in range(1, p)
            ]
            c = c + sum(terms)
            power -= sum((p - j) * term for j, term in enumerate(terms, 1)) / c
            power[power <= 0] = np.nan
        steepness = raised.steepness(c) * (power / p)
        return cls(level, height, power, steepness, raised.wave_speed(c), raised.a)

    def __getitem__(self, rows: Index | Mask) -> "Waves":
        return Waves(*(values[rows] for values in vars(self).values()))

    @property
    def width(self) -> Real:
        """Two widths from its crest a wave has fallen to 7%, whatever the power."""
        return (2 * self.power + 1) / (3 * self.steepness)

    def shape(self, offset: Real) -> Real:
        """The share of the height that is left at offsets of shape (waves, samples)."""
        return np.asarray(np.exp(np.log(np.cosh(self.steepness * offset)) * (-2 / self.power)))
