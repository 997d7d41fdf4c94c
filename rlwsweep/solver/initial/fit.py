"""How many points a grid needs to hold an initial condition to a given error."""

from collections.abc import Callable

import numpy as np

from rlwsweep.arrays import Real
from rlwsweep.solver.grid import Grid, interpolate, modes_needed

FIRST_POINTS = 256
# Samples can step over a narrow feature, so the interpolant is also tried this near, in cells, to
# each landmark.
PROBES = np.outer([-1, 1], 0.4 * 0.1 ** np.arange(4)).ravel()
NOT_FINITE = "The initial condition is not finite everywhere on the grid. Check its formula."

# u at positions inside a grid, shape (1, positions): (grid, x).
Sampler = Callable[[Grid, Real], Real]


class UnresolvableError(Exception):
    """No grid within the limit holds the initial condition. The message says why."""


def fit_grid(
    sample: Sampler, landmarks: Real, ends: tuple[float, float], error: float, most: int
) -> tuple[Real, int]:
    """u on a grid that is fine enough, and the fewest points that its spectrum asks for."""
    landmarks = landmarks[(landmarks > ends[0]) & (landmarks < ends[1])]
    grid, steps = Grid(*ends, FIRST_POINTS), list[float]()
    while True:
        with np.errstate(all="ignore"):
            (u,) = sample(grid, grid.x)
        if not np.isfinite(u).all():
            raise UnresolvableError(NOT_FINITE)
        spectrum = np.fft.rfft(u, norm="forward")
        modes = modes_needed(spectrum, error)
        if modes <= 0.75 * grid.modes:
            x = np.clip((landmarks[:, None] + grid.h * PROBES).ravel(), *ends)
            missed = np.abs(interpolate(grid, spectrum, x) - sample(grid, x)[0]) if len(x) else x
            if not (missed > 2 * error).any():
                return u, 2 * modes
            trouble = x[missed.argmax()]
        else:
            trouble = grid.x[np.abs(np.roll(u, 1) - 2 * u + np.roll(u, -1)).argmax()]
        steps.append(np.abs(u - np.roll(u, 1)).max())
        if 2 * grid.points > most:
            raise UnresolvableError(_cause(grid, trouble, steps))
        grid = Grid(*ends, 2 * grid.points)


def _cause(grid: Grid, x: float, steps: list[float]) -> str:
    """`steps` has the largest change between neighbours on each grid tried."""
    is_jump = steps[-1] > 0.6 * steps[-3:][0]  # two doublings quarter it where u is continuous
    if min(x - grid.x_left, grid.x_right - x) <= 2 * grid.h:
        flaw = f"jumps by {steps[-1]:.2g}" if is_jump else "is not smooth"
        return (
            f"The initial condition {flaw} where the ends of the domain meet. Widen the domain, "
            "make it periodic, or raise the tolerance."
        )
    where = f"x = {round(x, 1 - int(np.log10(10 * grid.h))) + 0.0:.10g}"
    if is_jump:
        return (
            f"The initial condition jumps by {steps[-1]:.2g} at {where}, which no grid resolves. "
            "Smooth the jump, with tanh for instance, or state a domain, N and tau."
        )
    return (
        f"The initial condition has a kink or a feature at {where} that is too sharp for "
        f"{grid.points:,} points over a length of {grid.length:.3g}. Smooth it, or raise the "
        "tolerance."
    )
