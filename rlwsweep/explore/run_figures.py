"""Figures of one run. `run` is its number, and is not needed if only one run is selected."""

import holoviews as hv
import numpy as np
import pandas as pd

from rlwsweep.analysis.census import CREST_PROPERTIES, take_census
from rlwsweep.analysis.resolution import MAX_TAIL, amplitudes
from rlwsweep.arrays import Real
from rlwsweep.engine.job import grid_of
from rlwsweep.engine.recording import DRIFTS
from rlwsweep.engine.simulate import equation_of
from rlwsweep.explore.style import (
    COLOURS,
    DIVERGING,
    GREY,
    LAYER,
    SEQUENTIAL,
    WARNING,
    Figure,
    finish,
    hover,
)
from rlwsweep.explore.thinning import extremes, outline
from rlwsweep.results.results import Results
from rlwsweep.solver.grid import resample, top_tenth
from rlwsweep.solver.initial import SHAPES

SMOOTH_POINTS = 1024  # coarser fields are interpolated, so that crests look as they are
IMAGE_COLUMNS, IMAGE_ROWS = 500, 200
ROUND_OFF = 1e-17


def profile(results: Results, run: int | None = None, *, log: bool = False) -> Figure:
    """u(x) with a time slider, the solitons marked and the exact solution overlaid.

    `log` draws |u| on a logarithmic axis, which shows small tails.
    """
    field, found = results._field(run), results._done(run)
    parameters, times = {str(name): value for name, value in found.dropna().items()}, field.t
    grid = field.grid
    shown = grid_of(parameters, grid.points * -(-SMOOTH_POINTS // grid.points))
    equation, shape = equation_of(grid, [parameters]), SHAPES[found["initial"]](shown, [parameters])
    ends = field[np.array([0, -1])]
    low, high, y = min(ends.min(), 0), max(ends.max(), 0), "|u|" if log else "u"
    span = (high - low) or 1

    def curve(u: Real, name: str, **options: object) -> Figure:
        u = np.maximum(np.abs(u), ROUND_OFF) if log else u
        kept = outline(u)
        return hv.Curve((shown.x[kept], u[kept]), "x", y, label=name).opts(**options)

    def frame(t: float) -> Figure:
        index = int(np.abs(times - t).argmin())
        u = ends[-1] if index == len(times) - 1 else field[index]
        drawn = [
            curve(
                resample(u, shown.points),
                "computed",
                color=COLOURS[0],
                line_width=2,
                tools=["hover"],
            )
        ]
        if found["linf_error"] >= 0 and (exact := shape.exact(times[index])) is not None:
            drawn.append(
                curve(exact[0], "exact", color="black", line_dash="dashed", line_width=1.2)
            )
        if index == len(times) - 1:
            crests = results.solitons(run).to_dataframe()
        else:
            census = take_census(
                equation, u[None], np.abs(ends[:1]).max(axis=1), results._source.job.census
            )
            crests = pd.DataFrame(census[0], columns=CREST_PROPERTIES).query("emerging == 0")
        crests[y] = crests["height"].abs() if log else crests["height"]
        marks = hv.Scatter(crests, "position", [y, "height", "speed"], label="solitons")
        drawn.append(
            marks.opts(
                marker="diamond",
                size=11,
                color=WARNING,
                **hover(crests, ["height", "position", "speed"]),
            )
        )
        limits = (
            (span * 1e-9, span * 3)
            if log
            else (min(low, u.min()) - 0.08 * span, max(high, u.max()) + 0.08 * span)
        )
        title = f"Run {found.name} at t = {times[index]:.6g}"
        return finish(
            hv.Overlay(drawn),
            "x",
            y,
            title,
            ylim=limits,
            xlim=(grid.x_left, grid.x_right),
            logy=log,
        )

    labels = [float(f"{t:.10g}") for t in times]
    return hv.DynamicMap(frame, kdims=[hv.Dimension("t", values=labels, default=labels[-1])])


def spacetime(results: Results, run: int | None = None) -> Figure:
    """u in the x-t plane, where a soliton is a straight line."""
    field = results._field(run)
    x, times = field.grid.x, field.t
    # An image needs even rows, so each shows the snapshot nearest to it.
    rows = np.linspace(times[0] if len(times) > 1 else 0, times[-1], IMAGE_ROWS)
    needed, row_of = np.unique(np.abs(rows[:, None] - times).argmin(axis=1), return_inverse=True)
    groups = np.array_split(needed, 1 + len(needed) * len(x) // 2**22)
    u = np.vstack([extremes(field[group], IMAGE_COLUMNS) for group in groups])
    height = np.abs(u).max() or 1
    colours = (
        {"cmap": DIVERGING, "clim": (-height, height)}
        if u.min() < -0.25 * height
        else {"cmap": SEQUENTIAL}
    )
    bounds = x[0], rows[0], 2 * x[-1] - x[-2], rows[-1]
    image = hv.Image(u[row_of][::-1].astype(np.float32), ["x", "t"], "u", bounds=bounds)
    image.opts(colorbar=True, clabel="u", tools=["hover"], **colours)
    return finish(image, "x", "t", f"Run {field.run} in space and time", show_grid=False)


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
        f"Invariants of run {int(history['run'])}",
        logy=True,
        ylim=limits,
    )


def spectrum(results: Results, run: int | None = None) -> Figure:
    """Fourier amplitudes at the first and last snapshot, and the limit for a resolved run."""
    field = results._field(run)
    k = field.grid.k
    drawn = []
    for index, colour in {0: GREY, len(field.t) - 1: COLOURS[0]}.items():
        sizes = amplitudes(field[index])
        sizes = np.maximum(sizes / (sizes[1:].max() or 1), ROUND_OFF)
        table = pd.DataFrame({"k": k, "amplitude": sizes}).iloc[outline(sizes)]
        name = f"t = {field.t[index]:.6g}"
        line = table.hvplot.line(
            "k", "amplitude", label=name, color=colour, line_width=1.2, logy=True, **LAYER
        )
        drawn.append(line.opts(**hover(table, table.columns)))
    limit = hv.Curve(
        [(top_tenth(k)[0], MAX_TAIL), (k[-1], MAX_TAIL)], "k", "amplitude", label="resolved below"
    )
    drawn.append(limit.opts(color=WARNING, line_width=3))
    return finish(
        hv.Overlay(drawn),
        "wavenumber k",
        "amplitude over its peak",
        f"Spectrum of run {field.run}",
        logy=True,
        ylim=(ROUND_OFF / 2, 10),
    )
