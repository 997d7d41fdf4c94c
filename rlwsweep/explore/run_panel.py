"""The part of the explorer that shows one run."""

from typing import Any

import holoviews as hv
import panel as pn

from rlwsweep.errors import RlwsweepError
from rlwsweep.explore.page import tag
from rlwsweep.explore.views import RUN_FIGURES, describe_run
from rlwsweep.results.results import Results
from rlwsweep.schema.columns import DONE

WARNING_STYLE = ".warning { color: #9c4400; font-weight: 600; } p { margin: 2px 0; }"


def text_pane(**options: Any) -> pn.pane.HTML:
    """For the output of `tag`. A dollar sign in a name is not mathematics."""
    return pn.pane.HTML(
        disable_math=True, stylesheets=[WARNING_STYLE], sizing_mode="stretch_width", **options
    )


class RunPanel:
    """Draws only the chosen figure, and reads only the snapshot that it shows."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self.number = pn.widgets.IntInput(name="Run", start=0, width=90)
        first = "Profile" if results._source.job.output.fields else "Invariants"
        self._kind = pn.widgets.RadioButtonGroup(
            options=list(RUN_FIGURES), value=first, align="end"
        )
        self._log = pn.widgets.Checkbox(name="log |u|", align="end", margin=(5, 10, 14, 10))
        self._time = pn.widgets.IntSlider(
            name="time",
            start=0,
            end=1,
            show_value=False,
            sizing_mode="stretch_width",
            margin=(0, 60),
        )
        self._caption = text_pane(css_classes=["run-caption"])
        self._figure = pn.pane.Bokeh(sizing_mode="stretch_width")
        self._plot: Any = None
        self._times: list[float] = []
        self._shown_status: int | None = None
        for widget in (self.number, self._kind, self._log):
            widget.param.watch(lambda _: self.draw(), "value")
        self._time.param.watch(lambda _: self._show_time(), "value")
        controls = pn.Row(self.number, self._kind, self._log)
        self.layout = pn.Column(
            controls, self._caption, self._figure, self._time, sizing_mode="stretch_width"
        )

    def follow(self, results: Results) -> None:
        """Redraws only if the shown run has changed, so that a user's zoom and time are kept."""
        self.results = results
        if results.table()["status"].get(self.number.value) != self._shown_status:
            self.draw()

    def draw(self) -> None:
        run, kind = self.number.value, self._kind.value
        self._shown_status = self.results.table()["status"].get(run)
        line, trouble = (
            ("", "There is no such run.")
            if self._shown_status is None
            else describe_run(self.results, run)
        )
        self._plot, figure, self._times = None, None, []
        try:
            if self._shown_status == DONE:
                options = {"log": self._log.value} if kind == "Profile" else {}
                figure = RUN_FIGURES[kind](self.results, run, **options)
                plot = hv.renderer("bokeh").get_plot(figure)
                if isinstance(figure, hv.DynamicMap):
                    self._times = figure.kdims[0].values
                    plot.update((self._times[-1],))
        except RlwsweepError as error:
            trouble, figure = str(error), None
        with pn.io.hold():
            self._caption.object = tag("p", f"Run {run}: {line}") + tag("p", trouble, "warning")
            self._figure.object = None if figure is None else plot.state
            last = len(self._times) - 1
            self._time.param.update(end=max(last, 1), value=max(last, 0), visible=last > 0)
            self._log.visible = kind == "Profile"
        self._plot = plot if self._times else None

    def _show_time(self) -> None:
        if self._plot is not None:
            try:
                with pn.io.hold():
                    self._plot.update((self._times[self._time.value],))
            except RlwsweepError as error:
                self._caption.object = tag("p", error, "warning")
