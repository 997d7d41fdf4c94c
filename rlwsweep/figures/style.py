"""What all figures share: colours, labels, scales and hover text."""

from collections.abc import Iterable
from typing import Any

import holoviews as hv
import hvplot.pandas  # noqa: F401  (gives tables their .hvplot)
import numpy as np
import pandas as pd
from bokeh.models import BasicTicker, FixedTicker, HoverTool, LogTicker

from rlwsweep.schema.columns import OUTCOMES, kind_of

# A HoloViews element, overlay, layout or map.
Figure = Any

# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#000000", "#999999")
WARNING = "#D55E00"
GREY = "#666666"
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"

# For hvplot calls that make one layer of a figure, which `finish` then sizes.
LAYER: dict[str, Any] = {"hover": False, "responsive": True, "height": 340}

ROUND_OFF = 1e-17  # where zero stands on a logarithmic axis

SMALL_QUANTITIES = ("error", "drift", "tail", "restored")
LABELS = {
    "n_solitons": "solitons at T",
    "under_resolved": "under-resolved (1 = yes)",
    "touches_boundary": "touches the boundary (1 = yes)",
    "count_verified": "count survives refinement (1 = yes)",
    "height": "soliton height",
}


def label(name: str) -> str:
    return LABELS.get(name) or (OUTCOMES[name].description if name in OUTCOMES else name)


def suits_log(values: "pd.Series[Any]") -> bool:
    """For errors, for a wide range, and for values that are spaced by factors."""
    if not pd.api.types.is_numeric_dtype(values):
        return False
    distinct = np.unique(values.dropna().to_numpy(float))
    if str(values.name).endswith(SMALL_QUANTITIES) or values.name == "error_estimate":
        return bool((distinct > 0).any())
    if len(distinct) < 3 or distinct[0] <= 0 or values.name in ("n_solitons", "n_emerging"):
        return False
    unevenness = [
        np.std(gaps) / np.mean(gaps) for gaps in (np.diff(np.log(distinct)), np.diff(distinct))
    ]
    return bool(distinct[-1] >= 4 * distinct[0] and unevenness[0] < unevenness[1])


def tooltips(table: pd.DataFrame, names: Iterable[str]) -> list[tuple[str, str]]:
    def number_format(name: str) -> str:
        return "{%.5g}" if pd.api.types.is_float_dtype(table[name]) else ""

    return [(name, f"@{{{name}}}{number_format(name)}") for name in dict.fromkeys(names)]


def hover(table: pd.DataFrame, names: Iterable[str]) -> dict[str, Any]:
    """The options that show these columns on hovering."""
    tips = tooltips(table, names)
    formatters: Any = {f"@{{{name}}}": "printf" for name, field in tips if "%" in field}
    return {"tools": [HoverTool(tooltips=tips, formatters=formatters, limit=3)]}


def finish(figure: Figure, x: str, y: str, title: str, **options: Any) -> Figure:
    """One overlay with the shared look."""

    def tidy(plot: Any, _: Any) -> None:
        state = plot.state
        # A page may hold more figures than WebGL has contexts.
        state.output_backend = "canvas"
        state.toolbar.update(logo=None, autohide=True)
        state.toolbar.active_scroll = None  # the wheel scrolls the page
        state.title.text_font_size = "10pt"
        state.axis.axis_label_text_font_style = "normal"
        for name, axis, span in (
            (x, state.xaxis[0], state.x_range),
            (y, state.yaxis[0], state.y_range),
        ):
            if type(axis.ticker) is LogTicker and 0 < span.end < 300 * span.start:
                _label_between_decades(axis, span.start, span.end)
            elif type(axis.ticker) is BasicTicker and kind_of(name) in (int, bool):
                axis.ticker.update(min_interval=1, num_minor_ticks=0)
        # HoloViews keeps the first frame's limits. Unchanged ones leave a user's zoom alone.
        for span, limits in (
            (state.x_range, options.get("xlim")),
            (state.y_range, options.get("ylim")),
        ):
            if limits and (span.reset_start, span.reset_end) != limits:
                span.update(
                    start=limits[0], end=limits[1], reset_start=limits[0], reset_end=limits[1]
                )
        for legend in state.legend:
            legend.update(
                label_text_font_size="9pt",
                border_line_alpha=0,
                spacing=0,
                margin=12,
                background_fill_alpha=0,
            )

    shared = {
        "xlabel": label(x), "ylabel": label(y), "title": title, "show_grid": True,
        "responsive": True, "height": 340, "min_width": 380,
        "legend_position": "right", "shared_axes": False, "hooks": [tidy],
    }  # fmt: skip
    overlay = figure if isinstance(figure, hv.Overlay) else hv.Overlay([figure])
    for i, axis in enumerate("xy"):
        if options.get(f"log{axis}") and f"{axis}lim" not in options:
            low, high = overlay.range(i)
            if low == high:  # HoloViews would widen this by 1, to below zero
                options[f"{axis}lim"] = low / 2, 2 * high
    return overlay.opts(**shared | options)


def _label_between_decades(axis: Any, low: float, high: float) -> None:
    """Bokeh gives a short logarithmic axis evenly spaced ticks, which crowd at one end."""
    steps = (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 4, 5, 6, 8)
    powers = range(int(np.log10(low)) - 2, int(np.log10(high)) + 3)
    ticks = [float(f"{step}e{power}") for power in powers for step in steps]
    axis.update(ticker=FixedTicker(ticks=ticks), major_label_overrides={t: f"{t:g}" for t in ticks})


def blank(x: str, y: str, why: str) -> Figure:
    message = hv.Text(0.5, 0.5, why).opts(color=GREY)
    return finish(
        message, x, y, "", xlim=(0, 1), ylim=(0, 1), show_grid=False, xaxis=None, yaxis=None
    )
