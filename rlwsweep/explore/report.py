"""Reports: text, tables and figures in one file."""

from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd
from bokeh.embed import components
from bokeh.layouts import column
from bokeh.models import ColumnDataSource, CustomJS, Slider
from bokeh.resources import Resources

from rlwsweep.engine.job import evenly
from rlwsweep.explore import page
from rlwsweep.explore.views import RUN_FIGURES, View, describe_run, opening_view
from rlwsweep.figures.style import Figure
from rlwsweep.results.formats import legible_columns, overview
from rlwsweep.results.frame import done, has_values
from rlwsweep.results.results import Results, job_behind

MAX_FRAMES = 41
MAX_ROWS = 500
SHOWN_RUNS = 3

SHOW_FRAME = """
const frame = frames[cb_obj.value]
sources.forEach((source, i) => { source.data = frame.data[i] })
figure.title.text = frame.title
"""


class Report:
    def __init__(self, title: str) -> None:
        self._title = title
        self._parts: list[str | list[Any]] = []

    def text(self, text: str, tag: str = "p", kind: str = "") -> None:
        self._parts.append(page.tag(tag, text, kind))

    def table(self, table: pd.DataFrame) -> None:
        columns = legible_columns(table)
        self._parts.append(page.table(columns, zip(*columns.values(), strict=True)))

    def figures(self, *figures: Figure) -> None:
        self._parts.append(
            [_with_slider(f) if isinstance(f, hv.DynamicMap) else hv.render(f) for f in figures]
        )

    def html(self) -> str:
        models = [model for part in self._parts if isinstance(part, list) for model in part]
        script, places = components(models) if models else ("", ())
        place = iter(places)
        body = [
            part if isinstance(part, str)
            else f'<div class="figures">{"".join(f"<div>{next(place)}</div>" for _ in part)}</div>'
            for part in self._parts
        ]  # fmt: skip
        libraries = Resources(
            "inline", components=["bokeh", "bokeh-widgets"], log_level="warn"
        ).js_raw
        return page.document(
            self._title, body, [*(f"<script>{code}</script>" for code in libraries), script]
        )


def _spread(count: int, size: int) -> list[int]:
    """Up to `count` evenly spread places among `size`."""
    return evenly(count, size - 1).tolist() if size else []


def _with_slider(frames: Figure) -> Any:
    """A figure that holds its frames. Panel's saved sliders fetch style sheets from the network."""
    times = frames.kdims[0].values
    times = [times[i] for i in _spread(MAX_FRAMES, len(times))]
    plot = hv.renderer("bokeh").get_plot(frames)
    sources, saved, limits = list(plot.state.select(ColumnDataSource)), [], []
    for t in times:
        plot.update((t,))
        data = [
            {name: np.asarray(values, np.float32) for name, values in source.data.items()}
            for source in sources
        ]
        saved.append({"data": data, "title": plot.state.title.text})
        limits += [plot.state.y_range.start, plot.state.y_range.end]
    plot.state.y_range.update(start=min(limits), end=max(limits))
    if len(times) == 1:
        return plot.state
    last = len(times) - 1
    slider = Slider(
        start=0,
        end=last,
        value=last,
        step=1,
        title="time",
        show_value=False,
        sizing_mode="stretch_width",
        margin=(0, 40),
    )
    slider.js_on_change(
        "value",
        CustomJS(args={"frames": saved, "sources": sources, "figure": plot.state}, code=SHOW_FRAME),
    )
    return column(plot.state, slider, sizing_mode="stretch_width")


def report(results: Results) -> str:
    out, runs = Report(results.name), results.table()
    finished = done(runs)
    out.text(repr(results), "pre")
    if len(finished) and results.axes:
        view = opening_view(results)
        out.text("The sweep", "h2")
        if view.kind == "Heat map" and len(results.axes) > 2:
            out.text("On a grid, the heat map is for the lowest value of each further axis.")
        out.figures(*view.draw(results))
        checks = [
            name
            for name in ("error_estimate", "spectral_tail", "mass_drift")
            if has_values(runs[name])
        ][:2]
        kind = "Heat map" if view.kind == "Heat map" else "Curves"
        out.figures(
            *(
                figure
                for name in checks
                for figure in View(kind, name, view.x, view.by).draw(results)
            )
        )

    for run in finished.sort_values(results.axes).index[_spread(SHOWN_RUNS, len(finished))]:
        line, trouble = describe_run(results, run)
        out.text(f"Run {run}", "h2")
        out.text(line)
        if trouble:
            out.text(trouble, kind="warning")
        has_fields = job_behind(results).output.fields
        out.figures(
            *(
                draw(results, run)
                for name, draw in RUN_FIGURES.items()
                if has_fields or name == "Invariants"
            )
        )

    out.text("All runs" if len(runs) <= MAX_ROWS else f"The first {MAX_ROWS} runs", "h2")
    out.table(overview(runs, results.axes).head(MAX_ROWS))
    return out.html()
