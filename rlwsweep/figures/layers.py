"""The layers that figures of a whole sweep are made of. Each point carries its run's number."""

from collections.abc import Sequence
from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd

from rlwsweep.figures.style import (
    COLOURS,
    LAYER,
    SEQUENTIAL,
    WARNING,
    Figure,
    hover,
    label,
    suits_log,
)
from rlwsweep.results.frame import done, plain
from rlwsweep.results.results import Results
from rlwsweep.results.summary import short
from rlwsweep.schema.columns import FAILED, PENDING

MAX_LINES = 60
# Unlike shapes, so that series which coincide are all still seen.
MARKERS = ("circle", "triangle", "square", "inverted_triangle", "diamond", "plus", "star", "hex")
FLAGS = {
    "under_resolved": ("under-resolved", "circle", WARNING),
    "touches_boundary": ("touches boundary", "square", "#000000"),
}


def plain_table(runs: pd.DataFrame) -> pd.DataFrame:
    columns = {name: plain(values) for name, values in runs.reset_index().items()}
    return pd.DataFrame({name: 1 * v if v.dtype == bool else v for name, v in columns.items()})


def drawable(results: Results, *needed: str) -> tuple[pd.DataFrame, str]:
    """The runs that can be drawn, and a note on those that cannot."""
    runs = results.table()
    counts = runs["status"].value_counts()
    note = "".join(
        f"; {counts[s]:,} {word}"
        for s, word in ((FAILED, "failed"), (PENDING, "pending"))
        if s in counts
    )
    table = plain_table(done(runs)).replace(np.inf, np.nan)
    return table.dropna(subset=list(needed)).copy(), note


def title(subject: str, note: str) -> str:
    return subject[0].upper() + subject[1:] + (f" (not shown: {note[2:]})" if note else "")


def points(
    table: pd.DataFrame, x: str, y: str, shown: Sequence[str], name: str = "", **options: Any
) -> Figure:
    names = list(dict.fromkeys([x, y, "run", *shown]))
    size = 9 if len(table) <= 300 else 4
    scatter = (
        table[names].hvplot.scatter(x, y, **LAYER, label=name).clone(table[names], vdims=names[1:])
    )
    return scatter.opts(
        **{"size": size, "nonselection_alpha": 1, **hover(table, ["run", *names])} | options
    )


def coloured(table: pd.DataFrame, name: str) -> dict[str, Any]:
    """The options that colour glyphs by a column."""
    low, high = table[name].min(), table[name].max()
    options = {"color": hv.dim(name), "cmap": SEQUENTIAL, "colorbar": True, "clabel": label(name)}
    if not pd.api.types.is_numeric_dtype(table[name]):
        return {"color": hv.dim(name), "cmap": list(COLOURS)}
    if suits_log(table[name]):
        return options | {"cnorm": "log", "clim": (table[name][table[name] > 0].min(), high)}
    if (table[name] % 1 == 0).all() and high - low < 16:  # one colour a count
        ticks = list(range(int(low), int(high) + 1))
        return options | {
            "clim": (low - 0.5, high + 0.5),
            "color_levels": len(ticks),
            "cticks": ticks,
        }
    return options


def series(
    table: pd.DataFrame,
    x: str,
    y: str,
    by: str | None,
    axes: Sequence[str],
    apart: Sequence[str] = (),
    **line: Any,
) -> list[Figure]:
    """Points coloured by `by`, joined where they differ in nothing but x."""
    others = [name for name in (*axes, *apart) if name != x]
    table = table.sort_values(x)
    lines = table.groupby(others, dropna=False).ngroup() if others else pd.Series(0, table.index)
    joined = (
        lines.max() < MAX_LINES
        and lines.duplicated().any()
        and pd.api.types.is_numeric_dtype(table[x])
    )
    if by and table[by].nunique() > len(COLOURS):
        below = [_lines(table, x, y, lines, color="#BBBBBB", **line)] if joined else []
        return [*below, points(table, x, y, axes, **coloured(table, by), show_legend=False)]
    groups = table.groupby(by, dropna=False) if by else [(None, table)]
    layers = []
    for colour, marker, (value, group) in zip([*COLOURS, WARNING], MARKERS, groups, strict=False):
        name = f"{by} = {short(value)}" if by else ""
        if joined:
            layers.append(_lines(group, x, y, lines, color=colour, label=name, **line))
        layers.append(points(group, x, y, axes, name, color=colour, marker=marker))
    return layers


def _lines(
    table: pd.DataFrame, x: str, y: str, lines: "pd.Series[int]", step: str = "", **options: Any
) -> Figure:
    """One curve with a gap between lines, which draws much faster than one curve a line."""
    pieces: list[Any] = []
    for _, line in table.groupby(lines):
        xs, ys = line[x].to_numpy(float), line[y].to_numpy(float)
        if step:  # the count changes somewhere between two runs: draw it half way
            xs, ys = (
                np.repeat(cell_edges(xs, step == "log"), 2)[1:-1].clip(xs[0], xs[-1]),
                np.repeat(ys, 2),
            )
        pieces += [np.column_stack([xs, ys]), [[np.nan, np.nan]]]
    path = pd.DataFrame(np.vstack(pieces), columns=[x, y])
    return path.hvplot.line(x, y, **LAYER, sort_date=False, line_width=1.5, **options)


def cell_edges(centres: np.ndarray, log: bool) -> np.ndarray:
    """Half way between rising centres, and as far again beyond the ends."""
    scaled = np.log(centres) if log else np.asarray(centres, float)
    if len(scaled) == 1:
        edges = scaled + np.array([-0.5, 0.5])
    else:
        middles = (scaled[1:] + scaled[:-1]) / 2
        edges = np.concatenate(
            [[2 * scaled[0] - middles[0]], middles, [2 * scaled[-1] - middles[-1]]]
        )
    return np.asarray(np.exp(edges) if log else edges)


def flags(table: pd.DataFrame, x: str, y: str) -> list[Figure]:
    size = 16 if len(table) <= 300 else 7
    return [
        hv.Scatter((flagged[x], flagged[y]), x, y, label=name).opts(
            marker=marker,
            size=size,
            fill_alpha=0,
            line_color=colour,
            color=colour,
            line_width=size / 9,
        )
        for flag, (name, marker, colour) in FLAGS.items()
        if len(flagged := table[table[flag] == 1])
    ]
