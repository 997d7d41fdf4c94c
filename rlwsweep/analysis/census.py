"""Counting solitons by their shape and speed. Counting peaks would count radiation too.

Each crest is compared with the solitary wave of its own height:

- `misfit` is their relative L2 distance within 2/K of the crest;
- `speed_ratio` is (speed - a) / (gamma height/3), with the crest's speed -u_xt/u_xx and u_t taken
  from the equation. It is 1 for a soliton, and near or below 0 for radiation.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from rlwsweep.arrays import Index, Mask, Real
from rlwsweep.solver import solitary
from rlwsweep.solver.equation import Equation
from rlwsweep.solver.grid import Grid, resample

CREST_PROPERTIES = ("height", "position", "speed", "misfit", "speed_ratio", "emerging")

# Between grid points, u is a local polynomial through a Fourier-refined grid.
REFINEMENT = 4
STENCIL = np.arange(-4, 5)
TO_COEFFICIENTS = np.linalg.inv(polynomial.polyvander(STENCIL, len(STENCIL) - 1))
SHAPE_SAMPLES = np.linspace(-1, 1, 65)


@dataclass(frozen=True)
class CensusSettings:
    height_floor: float = 0.01
    max_misfit: float = 0.25
    speed_tolerance: float = 0.5  # so nearer to a soliton's ratio than to radiation's
    emerging_misfit: float = 0.6
    emerging_speed_tolerance: float = 0.75


def take_census(
    equation: Equation, u: Real, initial_maximum: Real, settings: CensusSettings
) -> list[Real]:
    """The solitons and emerging crests of each run, tallest first: (crests, CREST_PROPERTIES)."""
    grid = equation.grid
    fine = Grid(grid.x_left, grid.x_right, REFINEMENT * grid.points)
    u_fine = resample(u, fine.points)
    floor = settings.height_floor * initial_maximum
    size = np.abs(u_fine)
    is_crest = (size > np.roll(size, 1, axis=1)) & (size >= np.roll(size, -1, axis=1))
    run, point = np.nonzero(is_crest & (size > 0.9 * floor[:, None]))
    a, gamma, sigma = (c[run, 0] for c in (equation.a, equation.gamma, equation.sigma))

    with np.errstate(all="ignore"):
        shape = _local_polynomials(u_fine, run, point)
        shift = np.zeros(len(run))
        for _ in range(3):
            shift = np.clip(shift - _at(shift, shape, 1) / _at(shift, shape, 2), -1, 1)
        height = _at(shift, shape, 0)
        smooth, smooth_t = (
            _local_polynomials(resample(_smoothed(field), fine.points), run, point)
            for field in (u, equation.time_derivative(u))
        )
        speed = -fine.h * _at(shift, smooth_t, 1) / _at(shift, smooth, 2)
        speed_ratio = (speed - a) / (gamma * height / 3)
        steepness = solitary.steepness(height / 3, a, gamma, sigma)
        misfit = _misfit(fine, u_fine, run, point, shift, height, steepness)

    def passes(max_misfit: float, speed_tolerance: float) -> Mask:
        return np.asarray((misfit < max_misfit) & (np.abs(speed_ratio - 1) < speed_tolerance))

    soliton = passes(settings.max_misfit, settings.speed_tolerance)
    emerging = passes(settings.emerging_misfit, settings.emerging_speed_tolerance)
    position = fine.x_left + (fine.h * (point + shift)) % fine.length
    crests = np.stack([height, position, speed, misfit, speed_ratio, ~soliton], axis=1)
    kept = np.flatnonzero((soliton | emerging) & (np.abs(height) >= floor[run]))
    kept = kept[np.lexsort((-np.abs(height[kept]), run[kept]))]
    return np.split(crests[kept], np.searchsorted(run[kept], np.arange(1, len(u))))


def _smoothed(u: Real) -> Real:
    """Drops the grid-scale noise that would swamp u_xx on an under-resolved run.

    A wave of fixed shape moves at the same speed through any filter, so solitons lose nothing.
    """
    spectrum = np.fft.rfft(u)
    return np.fft.irfft(spectrum * np.exp(-36 * np.linspace(0, 1, spectrum.shape[1]) ** 6))


def _local_polynomials(u: Real, run: Index, point: Index) -> Real:
    """Coefficients, in cells from each crest's point, of shape (len(STENCIL), crests)."""
    return np.asarray(TO_COEFFICIENTS @ u[run, (point + STENCIL[:, None]) % u.shape[1]])


def _at(shift: Real, coefficients: Real, derivative: int) -> Real:
    derived = polynomial.polyder(coefficients, derivative)
    return np.asarray(polynomial.polyval(shift, derived, tensor=False))


def _misfit(
    grid: Grid, u: Real, run: Index, point: Index, shift: Real, height: Real, steepness: Real
) -> Real:
    """NaN where no solitary wave has the crest's height."""
    reach = np.fmin(2 / steepness, grid.length / 2) / grid.h
    cells = np.rint(reach[:, None] * SHAPE_SAMPLES).astype(int)
    seen = u[run[:, None], (point[:, None] + cells) % grid.points]
    offset = grid.h * (cells - shift[:, None])
    wave = solitary.profile(offset, height[:, None] / 3, steepness[:, None])
    return np.asarray(np.linalg.norm(seen - wave, axis=1) / np.linalg.norm(wave, axis=1))
