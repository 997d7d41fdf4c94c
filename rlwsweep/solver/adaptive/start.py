"""The first grid of a run: where its initial condition lies, and how fine it is."""

import math
from functools import partial

import numpy as np

from rlwsweep.arrays import Complex, Real
from rlwsweep.solver.adaptive.goal import coming_steepness
from rlwsweep.solver.adaptive.limits import FORCING_NOT_FINITE, MAX_POINTS, GaveUpError
from rlwsweep.solver.equation import Equation
from rlwsweep.solver.grid import Grid, fft_size, modes_needed
from rlwsweep.solver.initial import InitialConditions
from rlwsweep.solver.initial.extent import Survey
from rlwsweep.solver.initial.fit import NOT_FINITE, Judge, Sampler, fit_grid, miss_near

FEWEST_POINTS = 64
MARGIN = 0.25  # of the support, at each end, over which what lies beyond it fades out
# Room for the first steepening is cheap on a small grid: up to this many points and this factor.
HEADROOM, MOST_HEADROOM = 384, 8
ERROR_SHARE, LEVEL_SHARE = 0.3, 0.1
SAFETY = 1.5  # on the forecast of the highest wavenumber
SURVEY_POINTS, SURVEY_TIMES = 8192, 33


class Start:
    def __init__(
        self,
        initial: InitialConditions,
        equation: Equation,
        domain: tuple[float, float] | None,
        end: float,
    ) -> None:
        self._initial, self._equation, self._domain = initial, equation, domain
        self._landmarks = initial.first.landmarks()
        self._sampled_for = math.inf
        # The most that the forcing can add to each mode, and to u.
        self._forced, self.forced_height = np.zeros(1, complex), 0.0
        if domain:
            grid = Grid(*domain, SURVEY_POINTS)
            near = initial.values(grid, np.clip(self._landmarks, *domain))
            self.height = float(np.abs(np.hstack([initial.values(grid), near])).max())
            if equation.forcing:
                force = equation.force(grid.x, np.linspace(0, end, SURVEY_TIMES)[:, None])
                if not np.isfinite(force).all():
                    raise GaveUpError(FORCING_NOT_FINITE)
                sizes = np.abs(np.fft.rfft(force, norm="forward")) / equation.mass_symbol(grid.k)
                self._forced = end * sizes.mean(axis=0, dtype=complex)
                self.forced_height = float(2 * self._forced.real.sum())
        else:
            self._survey = Survey.of(initial.first.at, self._landmarks)
            self.height = self._survey.height
            if self.height:
                self._landmarks = np.union1d(self._landmarks, self._survey.crest)
        if not np.isfinite(self.height):
            raise GaveUpError(NOT_FINITE)
        self.steepness = coming_steepness(equation, self.height)

    def state(self, aim: float, foreseen_aim: float) -> tuple[Grid, Complex, int]:
        """A grid, u's normalised spectrum well within `aim`, and the points that a force needs.

        The samples are good enough for a stricter pass that is foreseen, which then reuses them.
        """
        if foreseen_aim < self._sampled_for:
            self._sample(foreseen_aim)
        needed = 2 * modes_needed(self._spectrum, ERROR_SHARE * aim)
        forced = 2 * modes_needed(self._forced, aim) if self._equation.forcing else 0
        ahead = min(self._soliton_points(aim), needed + HEADROOM, MOST_HEADROOM * needed)
        if self._domain:  # what aliasing sheds cannot leave, so it is worth having less of it
            ahead = max(ahead, 1.2 * needed + min(needed, HEADROOM / 3))
        grid = Grid(*self._ends, fft_size(max(FEWEST_POINTS, forced, 1.3 * needed, ahead)))
        return grid, self._spectrum[: grid.modes], forced

    def _sample(self, aim: float) -> None:
        sample: Sampler
        worst_miss: Judge
        if self._domain:
            ends, sample = self._domain, self._initial.values
            worst_miss = self._initial.first.worst_miss
        else:
            level = LEVEL_SHARE * aim
            left, right = self._survey.support(level) if self.height > level else (-1, 1)
            margin = MARGIN * (right - left)
            ends, sample = (left - margin, right + margin), self._faded
            worst_miss = partial(miss_near, self._landmarks, sample)
        u, _ = fit_grid(sample, worst_miss, ends, ERROR_SHARE * aim, MAX_POINTS // 2)
        self._sampled_for, self._ends, self._spectrum = aim, ends, np.fft.rfft(u, norm="forward")

    def _soliton_points(self, aim: float) -> float:
        """About what the tallest soliton will need. Its spectrum falls as exp(-πk / 2K)."""
        decay = math.log(max(self.height / aim, 1))
        highest_k = SAFETY * 2 / np.pi * self.steepness * decay
        return highest_k * (self._ends[1] - self._ends[0]) / np.pi

    def _faded(self, grid: Grid, x: Real) -> Real:
        """u times a smooth factor that is 1 on the support and 0 at the window's ends."""
        depth = np.minimum(x - grid.x_left, grid.x_right - x) * (2 + 1 / MARGIN) / grid.length
        factor = np.sin(np.pi / 2 * np.minimum(depth, 1)) ** 2
        u = self._initial.values(grid, x)
        if (gaps := np.isnan(u[0])).any():  # as in sin(x)/x at 0, which the user could not avoid
            sides = (self._initial.values(grid, x[gaps] + d * grid.h) for d in (-1e-6, 1e-6))
            u[:, gaps] = sum(sides) / 2
        # Far out, a formula may overflow on its way to zero.
        return np.where((depth < 1) & np.isnan(u), 0, u * factor)
