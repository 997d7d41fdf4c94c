"""The figure of an outcome over two parameters."""

from typing import Any

import holoviews as hv
import numpy as np

from rlwsweep.errors import InputError
from rlwsweep.figures import layers
from rlwsweep.figures.axes import column_name, is_gridded, x_and_by
from rlwsweep.figures.style import Figure, blank, finish, hover, label, suits_log
from rlwsweep.results.results import Results
from rlwsweep.schema.columns import kind_of


def heatmap(
    results: Results, z: str = "n_solitons", x: str | None = None, y: str | None = None
) -> Figure:
    """An outcome over two parameters. Further axes get widgets, and scattered runs are points."""
    x, y = x_and_by(results, x, y)
    if y is None:
        raise InputError("A heat map needs two swept parameters. Use outcome() for one.")
    z, runs = column_name(results, z), results.table()
    gridded = is_gridded(results)
    if gridded and (rest := [name for name in results.axes if name not in (x, y)]):
        dimensions = [
            hv.Dimension(name, values=sorted(runs[name].dropna().unique().tolist()))
            for name in rest
        ]

        def part(*values: Any) -> Figure:
            try:
                chosen = results.sel(**dict(zip(rest, values, strict=True)))
            except InputError:
                return blank(x, y, "No run has these values.")
            return _heatmap(chosen, z, x, y, gridded)

        return hv.DynamicMap(part, kdims=dimensions)
    return _heatmap(results, z, x, y, gridded)


def _heatmap(results: Results, z: str, x: str, y: str, gridded: bool) -> Figure:
    table, note = layers.drawable(results, x, y, z)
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
            layers.title(label(z), note),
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
        layers.title(label(z), note),
        show_grid=False,
        **options,
    )
