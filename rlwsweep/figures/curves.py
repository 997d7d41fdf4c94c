"""Figures of an outcome against one parameter."""

import holoviews as hv

from rlwsweep.errors import InputError
from rlwsweep.figures import layers
from rlwsweep.figures.axes import column_name, x_and_by
from rlwsweep.figures.style import Figure, blank, finish, label, suits_log
from rlwsweep.results.results import Results

# Beyond this many blocks, reading every soliton would hold up the figure.
MAX_BLOCKS = 150


def outcome(
    results: Results, y: str = "n_solitons", x: str | None = None, by: str | None = None
) -> Figure:
    """An outcome against a parameter, coloured by another. Both default to the swept ones."""
    x, by = x_and_by(results, x, by)
    y = column_name(results, y)
    if y == x:
        raise InputError(f"{y} is on both axes. Choose another outcome, or another x.")
    table, note = layers.drawable(results, x, y)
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
        layers.title(label(y), note),
        logx=suits_log(table[x]),
        logy=logy,
        **limits,
        padding=0.06,
    )


def staircase(results: Results, x: str | None = None, by: str | None = None) -> Figure:
    """The soliton count against sigma or another parameter, and the solitons' heights beside it."""
    x, by = x_and_by(results, x, by)
    table, note = layers.drawable(results, x, "n_solitons")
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
        layers.title("Soliton count", note),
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
