"""Initial conditions given as samples."""

import hashlib
from dataclasses import dataclass

import numpy as np

from rlwsweep.arrays import Real
from rlwsweep.errors import InputError
from rlwsweep.solver.grid import Grid, resample

# Printed positions are rounded: this share of a spacing still counts as on the grid.
ON_GRID = 1e-3


@dataclass(frozen=True, eq=False)
class Profile:
    """Values u at rising positions x or, without x, evenly spaced over one period."""

    u: Real
    x: Real | None = None

    @property
    def rows(self) -> Real:
        """Shape (1, samples) for u alone, else (2, samples): x, then u."""
        return np.array([self.u] if self.x is None else [self.x, self.u], "<f8")

    @classmethod
    def from_rows(cls, rows: Real) -> "Profile":
        return cls(rows[-1], rows[0] if len(rows) == 2 else None)

    @property
    def digest(self) -> str:
        content = (self.rows + 0.0).tobytes()  # adding zero turns -0 into 0
        return hashlib.sha256(bytes([len(self.rows)]) + content).hexdigest()[:16]

    def on(self, grid: Grid) -> Real:
        """Fourier interpolation of one evenly sampled period; else a cubic spline, 0 beyond it."""
        period = self._one_period(grid)
        if period is not None:
            return resample(period, grid.points)
        from scipy.interpolate import CubicSpline

        return np.asarray(np.nan_to_num(CubicSpline(self.x, self.u, extrapolate=False)(grid.x)))

    def jump(self, grid: Grid) -> float:
        """The step where the ends meet, beyond what the slopes there explain, over the height."""
        u = self._one_period(grid)
        if u is None:
            assert self.x is not None
            inside = (self.x >= grid.x_left) & (self.x <= grid.x_right)
            if not inside.any():
                raise InputError(
                    f"The profile spans x = {self.x[0]:g} to {self.x[-1]:g}, with "
                    "no sample between "
                    f"x_left = {grid.x_left:g} and x_right = {grid.x_right:g}."
                )
            first, last = np.interp([grid.x_left, grid.x_right], self.x, self.u)
            padded = self.x[0] > grid.x_left or self.x[-1] < grid.x_right
            step = max(abs(first), abs(last)) if padded else abs(first - last)
        else:
            step = abs(u[0] - u[-1]) - 2 * max(abs(u[1] - u[0]), abs(u[-1] - u[-2]))
        return float(max(step, 0) / (np.abs(self.u).max() or 1))

    def _one_period(self, grid: Grid) -> Real | None:
        if self.x is None:
            return self.u
        # The samples may or may not repeat the first point at x_right.
        for intervals in (len(self.x), len(self.x) - 1):
            spacing = grid.length / intervals
            even = grid.x_left + spacing * np.arange(len(self.x))
            if np.abs(self.x - even).max() <= ON_GRID * spacing:
                return self.u[:intervals]
        return None
