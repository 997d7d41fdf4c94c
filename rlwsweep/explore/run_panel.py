"""The part of the explorer that shows one run."""

from typing import Any

import holoviews as hv
import panel as pn

from rlwsweep.errors import RlwsweepError
from rlwsweep.explore.page import tag
from rlwsweep.explore.views import RUN_FIGURES, describe_run
from rlwsweep.figures.style import Figure
from rlwsweep.results.results import Results, job_behind
from rlwsweep.schema.columns import DONE

WARNING_STYLE = ".warning { color: #9c4400; font-weight: 600; } p { margin: 2px 0; }"


def text_pane(**options: Any) -> pn.pane.HTML:
    """For the output of `tag`. A dollar sign in a name is not mathematics."""
    return pn.pane.HTML(
        disable_math=True, stylesheets=[WARNING_STYLE], sizing_mode="stretch_width", **options
    )


class Screen:
    """Shows figures. A profile like the last only sends its data, which is far quicker."""

    def __init__(self) -> None:
        self.pane = pn.pane.Bokeh(sizing_mode="stretch_width")
        self._form: object = None
        self._figure: Figure = None
        self._plot: Any = None

    def show(self, figure: Figure, form: object = None) -> None:
        """Figures of equal `form` have the same layers and scales."""
        self._figure = figure
        if figure is None:
            self.pane.object = None
        elif form is not None and form == self._form:
            self._plot.hmap.event()
        else:
            latest = hv.DynamicMap(
                lambda: self._figure, streams=[hv.streams.Stream.define("Next")()]
            )
            self._plot = hv.renderer("bokeh").get_plot(latest)
            self.pane.object = self._plot.state
        self._form = form


class RunPanel:
    """Draws only the chosen figure, and reads only the snapshot that it shows."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self.number = pn.widgets.IntInput(name="Run", start=0, width=90)
        first = "Profile" if job_behind(results).output.fields else "Invariants"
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
        self._caption, self._screen = text_pane(), Screen()
        self._frames: Figure = None
        self._shown_status: int | None = None
        for widget in (self.number, self._kind, self._log):
            widget.param.watch(lambda _: self.draw(), "value")
        self._time.param.watch(lambda _: self._show_time(), "value")
        controls = pn.Row(self.number, self._kind, self._log)
        self.layout = pn.Column(
            controls, self._caption, self._screen.pane, self._time, sizing_mode="stretch_width"
        )

    def follow(self, results: Results) -> None:
        """Redraws only if the shown run has changed, so that a user's zoom and time are kept."""
        self.results = results
        if results.table()["status"].get(self.number.value) != self._shown_status:
            self.draw()

    def draw(self) -> None:
        run, kind = self.number.value, self._kind.value
        self._shown_status = self.results.table()["status"].get(run)
        known = self._shown_status is not None
        line, trouble = describe_run(self.results, run) if known else ("", "There is no such run.")
        self._frames = figure = None
        try:
            if self._shown_status == DONE:
                options = {"log": self._log.value} if kind == "Profile" else {}
                figure = RUN_FIGURES[kind](self.results, run, **options)
        except RlwsweepError as error:
            trouble = str(error)
        last = len(figure.kdims[0].values) - 1 if isinstance(figure, hv.DynamicMap) else -1
        with pn.io.hold():
            self._caption.object = tag("p", f"Run {run}: {line}") + tag("p", trouble, "warning")
            self._time.param.update(end=max(last, 1), value=max(last, 0), visible=last > 0)
            self._log.visible = kind == "Profile"
            if last < 0:
                self._screen.show(figure)
            else:
                self._frames = figure
                self._show_time()

    def _show_time(self) -> None:
        if self._frames is not None:
            try:
                frame = self._frames[self._frames.kdims[0].values[self._time.value]]
            except RlwsweepError as error:
                self._caption.object = tag("p", error, "warning")
                return
            with pn.io.hold():
                self._screen.show(frame, form=(len(frame), self._log.value))
