"""Figures of an outcome against one parameter."""

from typing import Any

import holoviews as hv
import pandas as pd

from rlwsweep.errors import InputError
from rlwsweep.figures import layers
from rlwsweep.figures.axes import Roles, assign_roles, column_name, setting
from rlwsweep.figures.series import QUANTITY, series
from rlwsweep.figures.style import Figure, blank, finish, label, suits_log
from rlwsweep.results.results import Results

# Beyond this many blocks, reading every soliton would hold up the figure.
MAX_BLOCKS = 150


def outcome(
    results: Results, y: str = "n_solitons", x: str | None = None, by: str | None = None
) -> Figure:
    """An outcome against a parameter, coloured by another. Both default to the swept ones."""
    roles, y = assign_roles(results, x, by), column_name(results, y)
    if y == (x := roles.x):
        raise InputError(f"{y} is on both axes. Choose another outcome, or another x.")
    table, note = layers.drawable(results, x, y)
    if logy := suits_log(table[y]):
        zeros, table = (table[y] <= 0).sum(), table[table[y] > 0]
        note += f"; {zeros} at exactly zero" * bool(zeros)
    if table.empty:
        return blank(x, y, f"No finished run has a value of {y}.")
    limits = {"ylim": (table[y].min() / 2, table[y].max() * 2)} if logy else {}
    drawn, remark = series(table, x, y, roles)
    return finish(
        hv.Overlay([*drawn, *layers.flags(table, x, y)]),
        x,
        y,
        layers.title(label(y) + remark, note),
        logx=suits_log(table[x]),
        logy=logy,
        **limits,
        padding=0.06,
    )


def staircase(results: Results, x: str | None = None, by: str | None = None) -> Figure:
    """The soliton counts against sigma or another parameter, and the solitons' heights."""
    roles = assign_roles(results, x, by)
    table, note = layers.drawable(results, roles.x, "n_solitons")
    if table.empty:
        return hv.Layout([blank(roles.x, "n_solitons", "No run has finished.")])
    both = _counts(table, roles, note) + _heights(results, table, roles)
    return both.opts(
        shared_axes=False, sizing_mode="stretch_width", merge_tools=False, toolbar=None
    )


def heights(results: Results, x: str | None = None, by: str | None = None) -> Figure:
    """The staircase's second figure alone."""
    roles = assign_roles(results, x, by)
    return _heights(results, layers.drawable(results, roles.x, "n_solitons")[0], roles)


def _counts(table: pd.DataFrame, roles: Roles, note: str) -> Figure:
    """Lines go straight from run to run: where between two the count changes is not known."""
    x, y, final = roles.x, "n_solitons", table.dropna(subset="n_final")
    rings = layers.flags(table, x, y)
    if len(final):
        final = final.assign(n_solitons=final["n_final"])
        rings += layers.flags(final, x, y, ["unsettled"])
        table = _stacked({_at_the_end(table): table, "in the long run": final})
    drawn, remark = series(table, x, y, roles)
    return finish(
        hv.Overlay([*drawn, *rings]),
        x,
        y,
        layers.title(f"Soliton count{remark}", note),
        ylabel="solitons" if len(final) else label(y),
        **_shared_x(table[x]),
        padding=0.06,
        ylim=(-0.2 - 0.04 * table[y].max(), 0.3 + 1.04 * table[y].max()),
    )


def _heights(results: Results, table: pd.DataFrame, roles: Roles) -> Figure:
    x, title = roles.x, "Soliton heights"
    # `soliton_table` gives way in the same manner to a user's column of the same name.
    rank, y = (f"{name}_" if name in table else name for name in ("soliton", "height"))
    if table["block"].nunique() > MAX_BLOCKS:
        solitons = pd.DataFrame({"run": table["run"], rank: 0, y: table["tallest_height"]}).dropna()
        title = "Height of the tallest soliton (select fewer runs to see all)"
    else:
        solitons = results.soliton_table()[["run", rank, y]]
        if (table["n_final"] > table["n_solitons"]).any():
            final = results.where("n_final > n_solitons").soliton_table(final=True)
            to_come = final.loc[final["forecast"], ["run", y]]  # with no rank, they are not joined
            title += ", all forecast" * solitons.empty  # with one kind there is no legend
            solitons = _stacked({_at_the_end(table): solitons, "forecast": to_come})
    solitons = solitons.merge(table, on="run")
    if solitons.empty:
        return blank(x, y, "No run has a soliton.")
    drawn, remark = series(solitons, x, y, roles, [rank])
    rings = layers.flags(solitons, x, y)
    if QUANTITY in solitons:
        rings += layers.flags(solitons[solitons[QUANTITY] == "forecast"], x, y, ["unsettled"])
    return finish(
        hv.Overlay([*drawn, *rings]),
        x,
        y,
        title + remark,
        ylabel="soliton height",
        **_shared_x(table[x]),
        padding=0.06,
    )


def _at_the_end(table: pd.DataFrame) -> str:
    return f"at {setting('T', table['T'].iloc[0])}" if table["T"].nunique() == 1 else "at T"


def _stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    stacked = pd.concat([table.assign(**{QUANTITY: name}) for name, table in tables.items()])
    return stacked.astype({QUANTITY: pd.CategoricalDtype(list(tables))})


def _shared_x(x: "pd.Series[Any]") -> dict[str, Any]:
    """One axis for counts and heights, though some runs have no height."""
    is_log = bool(x.min() > 0) if x.name == "sigma" else suits_log(x)
    if not pd.api.types.is_numeric_dtype(x) or x.nunique() < 2:
        return {"logx": is_log}
    low, high = float(x.min()), float(x.max())
    if is_log:
        return {"logx": True, "xlim": (low * (low / high) ** 0.06, high * (high / low) ** 0.06)}
    return {"xlim": (low - 0.06 * (high - low), high + 0.06 * (high - low))}
