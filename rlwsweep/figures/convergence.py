"""The figure of errors along tau or N."""

from itertools import cycle

import holoviews as hv
import numpy as np
import pandas as pd

from rlwsweep.arrays import Real
from rlwsweep.errors import InputError
from rlwsweep.figures import layers
from rlwsweep.figures.axes import colour_axis, column_name
from rlwsweep.figures.style import GREY, LAYER, Figure, blank, finish
from rlwsweep.results.results import Results
from rlwsweep.solver.schemes import SCHEMES

# Powers of N that spectral accuracy should outrun.
SPECTRAL_GUIDES = (-4, -8)


def convergence(
    results: Results, along: str = "tau", norm: str = "linf", by: str | None = None
) -> Figure:
    """Errors along "tau" or "N", with reference slopes. See `Results.convergence`."""
    if norm not in ("l2", "linf"):
        raise InputError(f"norm = {norm!r}: must be 'l2' or 'linf'.")
    y, found = f"{norm}_error", results.convergence(along)
    axes = [name for name in results.axes if name in found and name != along]
    table = layers.plain_table(found.join(results.table()[list(layers.FLAGS)]))
    table = table[table[y] > 0]
    if table.empty:
        return blank(along, y, "Every error is zero.")
    by = column_name(results, by) if by else None
    by = by if by in axes else colour_axis(results, axes)
    drawn = [*layers.series(table, along, y, by, axes), *layers.flags(table, along, y)]
    if along == "tau":
        schemes = results.table().loc[table["run"], "scheme"]
        orders = np.array([SCHEMES[scheme].order for scheme in schemes])
        guides = {order: table[orders == order] for order in np.unique(orders).tolist()}
    else:
        guides = dict.fromkeys(SPECTRAL_GUIDES, table)
    span = np.array([table[along].min(), table[along].max()], float)
    for (order, runs), dash in zip(guides.items(), cycle(("dashed", "dotted"))):
        drawn.append(_slope(runs, along, y, order, span, dash))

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


def _slope(runs: pd.DataFrame, x: str, y: str, order: int, span: Real, dash: str) -> Figure:
    """A line of the given order, starting just below the best of the coarsest runs."""
    start = runs.loc[runs["step"] == runs["step"].max()].nsmallest(1, y).iloc[0]
    line = pd.DataFrame({x: span, y: 0.5 * start[y] * (span / start[x]) ** order})
    return line.hvplot.line(x, y, label=f"order {abs(order)}", color=GREY, line_dash=dash, **LAYER)
