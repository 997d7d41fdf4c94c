"""The frames of a run's profile, each drawn when it is asked for."""

from dataclasses import replace
from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd

from rlwsweep.analysis.census import CREST_PROPERTIES, CensusSettings, take_census
from rlwsweep.arrays import Real
from rlwsweep.figures.style import COLOURS, ROUND_OFF, WARNING, Figure, finish, hover
from rlwsweep.figures.thinning import VISIBLE, detailed_outline, where_waves_are, with_margin
from rlwsweep.results.finished import FinishedRun
from rlwsweep.solver.discretization import Discretization
from rlwsweep.solver.equation import Equation
from rlwsweep.solver.grid import Grid, resample
from rlwsweep.solver.initial import InitialConditions, Run

SMOOTH_POINTS = 4096  # coarser fields are interpolated, so that crests look as they are
LOG_DEPTH = 1e-9  # the share of the height down to which a logarithmic axis goes


def smooth_grid(grid: Grid) -> Grid:
    return Grid(grid.x_left, grid.x_right, grid.points * -(-SMOOTH_POINTS // grid.points))


def parameters_of(row: "pd.Series[Any]") -> Run:
    return {str(name): value for name, value in row.dropna().items() if value != ""}


def equation_on(grid: Grid, run: FinishedRun) -> Discretization:
    return Discretization(Equation.of([parameters_of(run.row)]), grid)


class ProfileFrames:
    def __init__(self, run: FinishedRun, name: str, census: CensusSettings, log: bool) -> None:
        self._run, self._name, self._census, self._log = run, name, census, log
        grid, self.times = run.field.grid, run.field.t
        self._shown, self._equation = smooth_grid(grid), equation_on(grid, run)
        # The first, middle and last snapshots settle the axes for all. Shape (3, points).
        self._samples = run.field[np.array([0, len(self.times) // 2, len(self.times) - 1])]
        self._y = "|u|" if log else "u"

    def at(self, t: float) -> Figure:
        """The frame of the nearest snapshot."""
        index = int(np.abs(self.times - t).argmin())
        t, is_last = self.times[index], index == len(self.times) - 1
        u = self._samples[-1] if is_last else self._run.field[index]
        window, smooth = self._window(u), resample(u, self._shown.points)
        drawn = [
            self._curve(
                smooth, window, "computed", color=COLOURS[0], line_width=1.8, tools=["hover"]
            )
        ]
        if (exact := self._exact(t)) is not None:
            dashes = {"color": "black", "line_dash": "dashed", "line_width": 1.2}
            drawn.append(self._curve(exact[0], window, "exact", **dashes))
        drawn.append(
            self._marks(self._run.solitons().to_dataframe() if is_last else self._find(u, t))
        )
        limits = {"xlim": window, "ylim": self._limits(u)}
        title = f"u at t = {t:.6g} for {self._name}"
        return finish(hv.Overlay(drawn), "x", self._y, title, logy=self._log, **limits)

    def _exact(self, t: float) -> Real | None:
        if not self._run.row["linf_error"] >= 0:
            return None
        return InitialConditions([parameters_of(self._run.row)], {}).exact(self._shown, t)

    def _window(self, u: Real) -> tuple[float, float]:
        """Where the waves are: the same for all frames, unless they travel far."""
        x, share = self._run.field.grid.x, LOG_DEPTH * 100 if self._log else VISIBLE
        stretches = np.array([where_waves_are(x, sample, share) for sample in self._samples])
        (low, high), width = where_waves_are(x, u, share), np.ptp(stretches, axis=1).max()
        if np.ptp(stretches) <= 2 * width:
            return with_margin(min(low, stretches.min()), max(high, stretches.max()), x)
        half = max(width, high - low) / 2
        middle = np.clip((low + high) / 2, x[0] + half, x[-1] - half)
        return with_margin(middle - half, middle + half, x)

    def _curve(self, u: Real, window: tuple[float, float], name: str, **options: Any) -> Figure:
        u = np.maximum(np.abs(u), ROUND_OFF) if self._log else u
        kept = detailed_outline(self._shown.x, u, window)
        return hv.Curve((self._shown.x[kept], u[kept]), "x", self._y, label=name).opts(**options)

    def _find(self, u: Real, t: float) -> pd.DataFrame:
        """The solitons before T, which the store does not keep."""
        initial_maximum = np.abs(self._samples[:1]).max(axis=1)
        settings = replace(self._census, final=False)
        (census,) = take_census(self._equation, u[None], t, initial_maximum, settings)
        return pd.DataFrame(census.crests, columns=CREST_PROPERTIES).query("emerging == 0")

    def _marks(self, crests: pd.DataFrame) -> Figure:
        crests[self._y] = crests["height"].abs() if self._log else crests["height"]
        marks = hv.Scatter(crests, "position", [self._y, "height", "speed"], label="solitons")
        tips = hover(crests, ["height", "position", "speed"])
        return marks.opts(marker="diamond", size=9, color=WARNING, **tips)

    def _limits(self, u: Real) -> tuple[float, float]:
        """The same for all frames, unless one outgrows the samples."""
        low, high = min(self._samples.min(), 0), max(self._samples.max(), 0)
        span = (high - low) or 1
        if self._log:
            return span * LOG_DEPTH, span * 3
        return min(low, u.min()) - 0.08 * span, max(high, u.max()) + 0.08 * span
