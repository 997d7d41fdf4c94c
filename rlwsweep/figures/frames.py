"""The frames of a run's profile, each drawn when it is asked for."""

from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd

from rlwsweep.analysis.census import CREST_PROPERTIES, CensusSettings, take_census
from rlwsweep.arrays import Real
from rlwsweep.engine.job import grid_of
from rlwsweep.engine.simulate import equation_of
from rlwsweep.figures.style import COLOURS, ROUND_OFF, WARNING, Figure, finish, hover
from rlwsweep.figures.thinning import outline
from rlwsweep.results.finished import FinishedRun
from rlwsweep.solver.grid import resample
from rlwsweep.solver.initial import SHAPES

SMOOTH_POINTS = 1024  # coarser fields are interpolated, so that crests look as they are


class ProfileFrames:
    def __init__(self, run: FinishedRun, census: CensusSettings, log: bool) -> None:
        self._run, self._census, self._log = run, census, log
        parameters = {str(name): value for name, value in run.row.dropna().items()}
        grid, self.times = run.field.grid, run.field.t
        self._shown = grid_of(parameters, grid.points * -(-SMOOTH_POINTS // grid.points))
        self._equation = equation_of(grid, [parameters])
        self._shape = SHAPES[parameters["initial"]](self._shown, [parameters])
        self._ends = run.field[np.array([0, -1])]  # (2, points)
        self._y = "|u|" if log else "u"

    def at(self, t: float) -> Figure:
        """The frame of the nearest snapshot."""
        index = int(np.abs(self.times - t).argmin())
        t, is_last = self.times[index], index == len(self.times) - 1
        u = self._ends[-1] if is_last else self._run.field[index]
        smooth = resample(u, self._shown.points)
        drawn = [self._curve(smooth, "computed", color=COLOURS[0], line_width=2, tools=["hover"])]
        if self._run.row["linf_error"] >= 0 and (exact := self._shape.exact(t)) is not None:
            dashes = {"color": "black", "line_dash": "dashed", "line_width": 1.2}
            drawn.append(self._curve(exact[0], "exact", **dashes))
        drawn.append(self._marks(self._run.solitons().to_dataframe() if is_last else self._find(u)))
        title = f"Run {self._run.number} at t = {t:.6g}"
        limits = {"xlim": (self._shown.x_left, self._shown.x_right), "ylim": self._limits(u)}
        return finish(hv.Overlay(drawn), "x", self._y, title, logy=self._log, **limits)

    def _curve(self, u: Real, name: str, **options: Any) -> Figure:
        u = np.maximum(np.abs(u), ROUND_OFF) if self._log else u
        kept = outline(u)
        return hv.Curve((self._shown.x[kept], u[kept]), "x", self._y, label=name).opts(**options)

    def _find(self, u: Real) -> pd.DataFrame:
        """The solitons before T, which the store does not keep."""
        initial_maximum = np.abs(self._ends[:1]).max(axis=1)
        (crests,) = take_census(self._equation, u[None], initial_maximum, self._census)
        return pd.DataFrame(crests, columns=CREST_PROPERTIES).query("emerging == 0")

    def _marks(self, crests: pd.DataFrame) -> Figure:
        crests[self._y] = crests["height"].abs() if self._log else crests["height"]
        marks = hv.Scatter(crests, "position", [self._y, "height", "speed"], label="solitons")
        tips = hover(crests, ["height", "position", "speed"])
        return marks.opts(marker="diamond", size=11, color=WARNING, **tips)

    def _limits(self, u: Real) -> tuple[float, float]:
        """The same for all frames, unless one outgrows the first and the last."""
        low, high = min(self._ends.min(), 0), max(self._ends.max(), 0)
        span = (high - low) or 1
        if self._log:
            return span * 1e-9, span * 3
        return min(low, u.min()) - 0.08 * span, max(high, u.max()) + 0.08 * span
