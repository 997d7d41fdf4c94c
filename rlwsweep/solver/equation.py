"""u_t + a u_x - sigma u_xxt + gamma u u_x = 0 on a grid, for a batch of coefficients.

Solvers hold a *state*: the Fourier coefficients of M^(1/2) u, with M = I - sigma D2, scaled so
that the plain dot product of a state with itself is the momentum. Its shape is (runs, modes).
"""

import numpy as np

from rlwsweep.arrays import Complex, Real
from rlwsweep.solver.grid import Grid

INVARIANTS = ("mass", "momentum", "energy")

# An invariant whose terms cancel to below this share of their size has no useful relative change.
CANCELLATION = 1e-3


def dot(x: Complex, y: Complex) -> Real:
    """Row-wise real inner product of states, shape (runs,)."""
    return np.asarray(np.vecdot(x.view(np.float64), y.view(np.float64)))


class Equation:
    """The coefficients of a batch, each of shape (runs, 1), and the operators they define."""

    def __init__(self, grid: Grid, a: Real, gamma: Real, sigma: Real) -> None:
        self.grid = grid
        self.a, self.gamma, self.sigma = (np.reshape(c, (-1, 1)) for c in (a, gamma, sigma))
        self.runs = len(self.a)
        self.mass_symbol = 1 + self.sigma * grid.k**2
        self._scale = np.sqrt(grid.length * grid.multiplicity * self.mass_symbol)
        # Both symbols suit transforms that are not normalised.
        self.to_spectrum = (1 / self._scale).astype(complex)
        self.to_state = (self._scale / grid.points).astype(complex)
        # M^-1 D1: u_t is minus this applied to the flux a u + gamma u²/2.
        self.transport = grid.d1 / self.mass_symbol

    def new_state(self) -> Complex:
        return np.zeros((self.runs, self.grid.modes), complex)

    def state(self, u: Real) -> Complex:
        return np.asarray(np.fft.rfft(u) * self.to_state)

    def values(self, state: Complex) -> Real:
        """u on the grid, shape (runs, points)."""
        return np.fft.irfft(state * self.to_spectrum, norm="forward")

    def time_derivative(self, u: Real) -> Real:
        return np.fft.irfft(-self.transport * np.fft.rfft(u * (self.a + self.gamma / 2 * u)))

    def energy(self, u: Real, u_squared: Real) -> Real:
        cubic, quadratic = np.vecdot(u_squared, u), np.vecdot(u, u)
        return np.asarray(
            self.grid.h * (self.gamma[:, 0] / 6 * cubic + self.a[:, 0] / 2 * quadratic)
        )

    def invariants(self, state: Complex, u: Real) -> Real:
        """Mass, momentum and energy, shape (3, runs)."""
        return np.stack([self.grid.h * u.sum(axis=1), dot(state, state), self.energy(u, u * u)])

    def invariant_sizes(self, state: Complex, u: Real) -> Real:
        """What a change in each invariant is relative to, shape (3, runs).

        It is the invariant's magnitude or, where its terms cancel, the size of the terms.
        """
        magnitude = np.abs(self.invariants(state, u))
        energy_terms = u * u * (np.abs(self.gamma * u) / 6 + np.abs(self.a) / 2)
        terms = np.stack([np.abs(u).sum(axis=1), magnitude[1], energy_terms.sum(axis=1)])
        terms[[0, 2]] *= self.grid.h
        return np.where(magnitude > CANCELLATION * terms, magnitude, terms)

    def height_bound(self, state: Complex) -> Real:
        """No state of this momentum exceeds this |u| (Cauchy-Schwarz), shape (runs,)."""
        reach = ((self.grid.multiplicity / self._scale) ** 2).sum(axis=1)
        return np.asarray(np.sqrt(dot(state, state) * reach))
