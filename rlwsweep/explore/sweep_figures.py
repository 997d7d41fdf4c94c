"""Figures of a whole sweep."""

from collections.abc import Sequence
from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd

from rlwsweep.errors import InputError
from rlwsweep.explore import layers
from rlwsweep.explore.style import GREY, LAYER, Figure, blank, finish, hover, label, suits_log
from rlwsweep.results.frame import plain
from rlwsweep.results.results import Results
from rlwsweep.results.selection import column
from rlwsweep.schema.columns import DONE, FAILED, PENDING, kind_of
from rlwsweep.solver.schemes import SCHEMES

# Beyond this many blocks, reading every soliton would hold up the figure.
MAX_BLOCKS = 150


def outcome(
    results: Results, y: str = "n_solitons", x: str | None = None, by: str | None = None
) -> Figure:
    """An outcome against a parameter, coloured by another. Both default to the swept ones."""
    x, by = _x_and_by(results, x, by)
    y = _name(results, y)
    table, note = _finished(results, x, y)
    if logy := suits_log(table[y]):
        zeros, table = (table[y] <= 0).sum(), table[table[y] > 0]
        note += f"; {zeros} at exactly zero" * bool(zeros)
    if table.empty:
        return blank(x, y, f"No finished run has a value of {y}.")
    limits = {"ylim": (table[y].min() / 2, table[y].max() * 2)} if logy else {}
    drawn = [*layers.series(table, x, y, by, results.axes), *layers.flags(table, x, y)]
    return finish(
        hv.Overlay(drawn),
        x,
        y,
        _title(label(y), note),
        logx=suits_log(table[x]),
        logy=logy,
        **limits,
        padding=0.06,
    )


def staircase(results: Results, x: str | None = None, by: str | None = None) -> Figure:
    """The soliton count against sigma or another parameter, and the solitons' heights beside it."""
    x, by = _x_and_by(results, x, by)
    table, note = _finished(results, x, "n_solitons")
    if table.empty:
        return hv.Layout([blank(x, "n_solitons", "No run has finished.")])
    logx = x == "sigma" or suits_log(table[x])
    steps = layers.series(
        table, x, "n_solitons", by, results.axes, step="log" if logx else "linear"
    )
    counts = finish(
        hv.Overlay([*steps, *layers.flags(table, x, "n_solitons")]),
        x,
        "n_solitons",
        _title("Soliton count", note),
        logx=logx,
        padding=0.06,
        ylim=(-0.4, table["n_solitons"].max() + 0.6),
        legend_position="top_right",
    )

    if table["block"].nunique() <= MAX_BLOCKS:
        solitons, title = results.soliton_table()[["run", "soliton", "height"]], "Soliton heights"
    else:
        solitons = table[["run"]].assign(soliton=0, height=table["tallest_height"]).dropna()
        title = "Height of the tallest soliton (select fewer runs to see all)"
    solitons = solitons.merge(table, on="run")
    if solitons.empty:
        return (counts + blank(x, "height", "No run has a soliton.")).opts(shared_axes=False)
    drawn = [
        *layers.series(solitons, x, "height", by, results.axes, ["soliton"]),
        *layers.flags(solitons, x, "height"),
    ]
    heights = finish(
        hv.Overlay(drawn), x, "height", title, logx=logx, padding=0.06, show_legend=False
    )
    return (counts + heights).opts(
        shared_axes=False, sizing_mode="stretch_width", merge_tools=False, toolbar=None
    )


def heatmap(
    results: Results, z: str = "n_solitons", x: str | None = None, y: str | None = None
) -> Figure:
    """An outcome over two parameters. Further axes get widgets, and scattered runs are points."""
    x, y = _x_and_by(results, x, y)
    if y is None:
        raise InputError("A heat map needs two swept parameters. Use outcome() for one.")
    z, runs = _name(results, z), results.table()
    gridded = is_gridded(results)
    if gridded and (rest := [name for name in results.axes if name not in (x, y)]):
        dimensions = [
            hv.Dimension(name, values=sorted(runs[name].dropna().unique().tolist()))
            for name in rest
        ]

        def part(*values: Any) -> Figure:
            chosen = (runs[rest] == pd.Series(values, rest)).all(axis=1)
            return _heatmap(Results(results._source, runs[chosen]), z, x, y, gridded)

        return hv.DynamicMap(part, kdims=dimensions)
    return _heatmap(results, z, x, y, gridded)


def _heatmap(results: Results, z: str, x: str, y: str, gridded: bool) -> Figure:
    table, note = _finished(results, x, y, z)
    if table.empty:
        return blank(x, y, f"No finished run has a value of {z}.")
    runs, names = results.table(), list(dict.fromkeys(["run", x, y, z, *results.axes]))
    options: dict[str, Any] = {
        "logx": suits_log(runs[x]),
        "logy": suits_log(runs[y]),
        "height": 420,
    }
    if not gridded:
        cells = layers.points(
            table, x, y, names, **layers.coloured(table, z), size=12 if len(table) < 300 else 5
        )
        return finish(
            hv.Overlay([cells, *layers.flags(table, x, y)]),
            x,
            y,
            _title(label(z), note),
            padding=0.06,
            **options,
        )

    for axis, name in (("x", x), ("y", y)):
        values = np.sort(runs[name].dropna().unique().tolist())
        centres = np.arange(len(values)) if kind_of(name) is str else values
        edges, place = (
            layers.cell_edges(centres, options[f"log{axis}"]),
            np.searchsorted(values, table[name]),
        )
        table[f"_{axis}0"], table[f"_{axis}"], table[f"_{axis}1"] = (
            edges[place],
            centres[place],
            edges[place + 1],
        )
        options[f"{axis}lim"] = edges[0], edges[-1]
        if len(values) <= 8 or kind_of(name) is str:
            options[f"{axis}ticks"] = [
                (c, v if isinstance(v, str) else f"{v:.3g}")
                for c, v in zip(centres.tolist(), values.tolist(), strict=True)
            ]
    cells = hv.Rectangles(table, ["_x0", "_y0", "_x1", "_y1"], names).opts(
        **layers.coloured(table, z),
        **hover(table, names),
        line_color=None,
        nonselection_fill_alpha=1,
        selection_line_color="white",
        selection_line_width=3,
    )
    return finish(
        hv.Overlay([cells, *layers.flags(table, "_x", "_y")]),
        x,
        y,
        _title(label(z), note),
        show_grid=False,
        **options,
    )


def convergence(
    results: Results, along: str = "tau", norm: str = "linf", by: str | None = None
) -> Figure:
    """Errors along "tau" or "N", with reference slopes. See `Results.convergence`."""
    if norm not in ("l2", "linf"):
        raise InputError(f"norm = {norm!r}: must be 'l2' or 'linf'.")
    y, found = f"{norm}_error", results.convergence(along)
    axes = [name for name in results.axes if name in found and name != along]
    table = _plain(found.join(results.table()[list(layers.FLAGS)]))
    table = table[table[y] > 0]
    if table.empty:
        return blank(along, y, "Every error is zero.")
    by = _name(results, by) if by else None
    by = by if by in axes else _colour_axis(results, axes)
    drawn = [*layers.series(table, along, y, by, axes), *layers.flags(table, along, y)]

    schemes = results.table().loc[table["run"], "scheme"]
    orders = {SCHEMES[scheme].order for scheme in schemes} if along == "tau" else {-4, -8}
    span = np.array([table[along].min(), table[along].max()], float)
    for order, dash in zip(sorted(orders, key=abs), ("dashed", "dotted"), strict=False):
        like = (
            table[(schemes.map(lambda s: SCHEMES[s].order) == order).to_numpy()]
            if along == "tau"
            else table
        )
        coarsest = like.loc[like["step"] == like["step"].max()].nsmallest(1, y).iloc[0]
        slope = pd.DataFrame(
            {along: span, y: 0.5 * coarsest[y] * (span / coarsest[along]) ** order}
        )
        drawn.append(
            slope.hvplot.line(
                along, y, label=f"order {abs(order)}", color=GREY, line_dash=dash, **LAYER
            )
        )
    against = " or the ".join(sorted(set(table["reference"]))).replace("exact", "exact solution")
    limits = table[y].min() / 4, table[y].max() * 3
    ticks = (
        {"xticks": [(v, f"{v:g}") for v in np.unique(table[along]).tolist()]}
        if table[along].nunique() < 10
        else {}
    )
    return finish(
        hv.Overlay(drawn),
        along,
        y,
        f"Error against the {against}",
        logx=True,
        logy=True,
        ylim=limits,
        padding=0.06,
        **ticks,
    )


def is_gridded(results: Results) -> bool:
    """False for samples, whose runs share no values."""
    runs = results.table()
    return all(runs[name].nunique() < len(runs) for name in results.axes) or len(runs) < 3


def ranked_axes(results: Results) -> list[str]:
    """The axes in the order in which they deserve a figure's x axis."""
    runs = results.table()
    return sorted(
        results.axes,
        key=lambda name: (kind_of(name) is str, -runs[name].nunique(), name != "sigma"),
    )


def _name(results: Results, written: str) -> str:
    return str(column(results.table(), written).name)


def _x_and_by(results: Results, x: str | None, by: str | None) -> tuple[str, str | None]:
    by = _name(results, by) if by else None
    x = _name(results, x or next((name for name in ranked_axes(results) if name != by), "sigma"))
    return x, (by if by != x else None) or _colour_axis(
        results, [name for name in results.axes if name != x]
    )


def _colour_axis(results: Results, candidates: Sequence[str]) -> str | None:
    return next((name for name in ranked_axes(results) if name in candidates), None)


def _plain(runs: pd.DataFrame) -> pd.DataFrame:
    columns = {name: plain(values) for name, values in runs.reset_index().items()}
    return pd.DataFrame({name: 1 * v if v.dtype == bool else v for name, v in columns.items()})


def _finished(results: Results, *needed: str) -> tuple[pd.DataFrame, str]:
    """The runs that can be drawn, and a note on those that cannot."""
    runs = results.table()
    counts = runs["status"].value_counts()
    note = "".join(
        f"; {counts[s]:,} {word}"
        for s, word in ((FAILED, "failed"), (PENDING, "pending"))
        if s in counts
    )
    table = _plain(runs[runs["status"] == DONE]).replace(np.inf, np.nan)
    return table.dropna(subset=list(needed)).copy(), note


def _title(subject: str, note: str) -> str:
    return subject[0].upper() + subject[1:] + (f" (not shown: {note[2:]})" if note else "")
