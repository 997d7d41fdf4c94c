"""Figures of one run along t."""

from itertools import cycle, product

import holoviews as hv
import pandas as pd

from rlwsweep.engine.record import DRIFTS
from rlwsweep.figures.axes import run_name
from rlwsweep.figures.series import DASHES
from rlwsweep.figures.style import COLOURS, LAYER, ROUND_OFF, Figure, finish, hover
from rlwsweep.figures.thinning import outline
from rlwsweep.results.results import Results

LOOKS = [{"color": colour, "line_dash": dash} for dash, colour in product(DASHES, COLOURS)]


def drift(results: Results, run: int | None = None) -> Figure:
    """The relative change of mass, momentum and energy over time."""
    history = results.history(run)
    table = history[list(DRIFTS)].to_dataframe().abs().clip(lower=ROUND_OFF).iloc[1:].reset_index()
    drawn = [
        table.hvplot.line(
            "t",
            name,
            label=name.removesuffix("_drift"),
            color=colour,
            line_dash=dash,
            logy=True,
            **LAYER,
        ).opts(**hover(table, ["t", name]))
        for name, colour, dash in zip(DRIFTS, COLOURS, ("solid", "dashed", "dotted"), strict=False)
    ]
    limits = ROUND_OFF / 2, max(1e-12, 10 * table[list(DRIFTS)].to_numpy().max())
    return finish(
        hv.Overlay(drawn),
        "t",
        "|relative change|",
        f"Invariants for {run_name(results, int(history['run']))}",
        logy=True,
        ylim=limits,
    )


def gauges(results: Results, run: int | None = None) -> Figure:
    """u over time at each position in [output] gauges."""
    record, drawn = results.gauges(run), []
    for x, u, look in zip(record["gauge"].to_numpy(), record.to_numpy().T, cycle(LOOKS)):
        table = pd.DataFrame({"t": record["t"], "u": u}).iloc[outline(u, 2000)]
        line = hv.Curve(table, "t", "u", label=f"x = {x:.6g}")
        drawn.append(line.opts(line_width=1.5, **look, **hover(table, ["t", "u"])))
    title = f"Gauges for {run_name(results, int(record['run']))}"
    if len(drawn) == 1:  # a lone line has no legend
        title = title.replace("Gauges", f"Gauge at {drawn[0].label}", 1)
    return finish(hv.Overlay(drawn), "t", "u", title, padding=(0, 0.06))
