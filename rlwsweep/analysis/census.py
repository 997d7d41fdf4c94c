"""Counting solitons by their shape and speed. Counting peaks would count radiation too.

Each crest is compared with the solitary wave of its own height:

- `misfit` is their relative L2 distance within 2/K of the crest;
- `speed_ratio` is (speed - a) / (gamma height/3), with the crest's speed -u_xt/u_xx and u_t taken
  from the equation. It is 1 for a soliton, and near or below 0 for radiation.
"""

from dataclasses import dataclass
from typing import Annotated, TypedDict

import numpy as np
from numpy.polynomial import polynomial

from rlwsweep.arrays import Index, Mask, Real
from rlwsweep.solver.discretization import Discretization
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
    final: bool = True


class Counts(TypedDict, total=False):
    n_solitons: Annotated[int, "solitons at T"]
    n_final: Annotated[int, "solitons in the long run"]
    n_emerging: Annotated[int, "crests still emerging at T"]
    tallest_height: Annotated[float, "height of the tallest soliton"]
    unsettled: Annotated[bool, "n_final cannot be trusted"]


@dataclass(frozen=True, eq=False)
class Census:
    counts: Counts
    crests: Real  # solitons and emerging crests, tallest first: (crests, CREST_PROPERTIES)
    to_come: Real  # the heights of the solitons that are forecast, tallest first


def take_census(
    space: Discretization,
    u: Real,
    t: float,
    initial_maximum: Real,
    settings: CensusSettings,
    periodic: bool = True,
) -> list[Census]:
    """One census for each row of u. If not `periodic`, the grid is a window of the whole line."""
    grid = space.grid
    fine = Grid(grid.x_left, grid.x_right, REFINEMENT * grid.points)
    u_fine = resample(u, fine.points)
    floor = settings.height_floor * initial_maximum
    size = np.abs(u_fine)
    is_crest = (size > np.roll(size, 1, axis=1)) & (size >= np.roll(size, -1, axis=1))
    run, point = np.nonzero(is_crest & (size > 0.9 * floor[:, None]))
    equation = space.equation.rows(run)  # one row a crest

    with np.errstate(all="ignore"):
        shape = _local_polynomials(u_fine, run, point)
        shift = np.zeros(len(run))
        for _ in range(3):
            shift = np.clip(shift - _at(shift, shape, 1) / _at(shift, shape, 2), -1, 1)
        height = _at(shift, shape, 0)
        smooth, smooth_t = (
            _local_polynomials(resample(_smoothed(field), fine.points), run, point)
            for field in (u, space.time_derivative(u, t))
        )
        speed = -fine.h * _at(shift, smooth_t, 1) / _at(shift, smooth, 2)
        c = equation.wave_c(height[:, None])
        speed_ratio = ((speed[:, None] - equation.a) / (equation.wave_speed(c) - equation.a))[:, 0]
        misfit = _misfit(fine, u_fine, run, point, shift, equation, c)

    def passes(max_misfit: float, speed_tolerance: float) -> Mask:
        return np.asarray((misfit < max_misfit) & (np.abs(speed_ratio - 1) < speed_tolerance))

    soliton = passes(settings.max_misfit, settings.speed_tolerance)
    emerging = passes(settings.emerging_misfit, settings.emerging_speed_tolerance)
    position = fine.x_left + (fine.h * (point + shift)) % fine.length
    crests = np.stack([height, position, speed, misfit, speed_ratio, ~soliton], axis=1)
    kept = np.flatnonzero((soliton | emerging) & (np.abs(height) >= floor[run]))
    kept = kept[np.lexsort((-np.abs(height[kept]), run[kept]))]
    by_run = np.split(crests[kept], np.searchsorted(run[kept], np.arange(1, len(u))))
    return [Census(_counts(found), found, np.empty(0)) for found in by_run]


def _counts(crests: Real) -> Counts:
    heights = [height for height, *_, emerging in crests.tolist() if not emerging]
    return {
        "n_solitons": len(heights),
        "n_emerging": len(crests) - len(heights),
        "tallest_height": heights[0] if heights else np.nan,
    }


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
    grid: Grid, u: Real, run: Index, point: Index, shift: Real, equation: Equation, c: Real
) -> Real:
    """NaN where no solitary wave has the crest's height."""
    reach = np.fmin(2 / equation.steepness(c)[:, 0], grid.length / 2) / grid.h
    cells = np.rint(reach[:, None] * SHAPE_SAMPLES).astype(int)
    seen = u[run[:, None], (point[:, None] + cells) % grid.points]
    offset = grid.h * (cells - shift[:, None])
    wave = equation.wave(c)(offset)
    return np.asarray(np.linalg.norm(seen - wave, axis=1) / np.linalg.norm(wave, axis=1))
