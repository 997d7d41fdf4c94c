"""u(t, x) of one run or many, read only when its values are needed."""

import itertools
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rlwsweep.arrays import Index, Real
from rlwsweep.errors import InputError
from rlwsweep.results.sources import Arrays, Source
from rlwsweep.schema.parameters import PARAMETERS
from rlwsweep.solver.grid import Grid, resample


class RunField:
    """The snapshots of one run. Reading them directly spares a figure the import of Dask."""

    def __init__(self, source: Source, run: "pd.Series[Any]") -> None:
        block = _block(source, run["block"])
        self._u, self._row, self.run = block.array("u"), int(run["row"]), run.name
        self.t: Real = block.array("t")[:]
        self.grid = Grid(run["x_left"], run["x_right"], int(run["N"]))

    def __getitem__(self, snapshots: int | Index) -> Real:
        return np.asarray(self._u[self._row, snapshots])

    def labelled(self) -> xr.DataArray:
        values = (self._u if isinstance(self._u, np.ndarray) else _lazy(self._u))[self._row]
        return xr.DataArray(
            values, {"t": self.t, "x": self.grid.x, "run": self.run}, ("t", "x"), "u"
        )


def stack_fields(
    source: Source, runs: pd.DataFrame, points: int | None, times: float | Sequence[float] | None
) -> xr.DataArray:
    import dask.array

    grid = _shared_grid(runs, points)
    pieces, piece_times = [], []
    for name, members in itertools.groupby(
        zip(runs["block"], runs["row"], strict=True), lambda pair: pair[0]
    ):
        block, rows = _block(source, name), [int(row) for _, row in members]
        u, t = _lazy(block.array("u"))[rows], block.array("t")[:]
        if times is not None:
            nearest = np.abs(t - np.reshape(times, (-1, 1))).argmin(axis=1)
            u, t = u[:, nearest], t[nearest]
        if u.shape[2] != grid.points:
            u = u.map_blocks(
                resample, grid.points, chunks=(*u.chunks[:2], (grid.points,)), dtype=float
            )
        pieces.append(u)
        piece_times += [t] * len(rows)
    if len({len(t) for t in piece_times}) > 1:
        raise InputError(
            "These runs have different numbers of snapshots. Pass t=[...] to take the nearest."
        )

    coordinates: dict[str, Any] = {"run": runs.index.to_numpy(), "x": grid.x}
    t_of_run: Real = np.array(piece_times)
    same_times = np.allclose(t_of_run, t_of_run[0], rtol=1e-12, atol=0)
    coordinates["t"] = t_of_run[0] if same_times else (("run", "snapshot"), t_of_run)
    dimensions = "run", "t" if same_times else "snapshot", "x"
    return xr.DataArray(dask.array.concatenate(pieces), coordinates, dimensions, "u")


def _shared_grid(runs: pd.DataFrame, points: int | None) -> Grid:
    if runs.empty:
        raise InputError("None of these runs is done, so there are no fields.")
    if len(runs[["x_left", "x_right"]].drop_duplicates()) > 1:
        raise InputError("These runs lie on different domains. Select one with sel() first.")
    sizes = sorted(runs["N"].unique())
    if points is None and len(sizes) > 1:
        raise InputError(
            f"These runs have different N ({', '.join(map(str, sizes))}). Pass "
            f"N={sizes[-1]} to resample them."
        )
    points = int(sizes[0]) if points is None else PARAMETERS["N"].clean(points)
    return Grid(runs["x_left"].iloc[0], runs["x_right"].iloc[0], points)


def _block(source: Source, name: str) -> Arrays:
    if not source.job.output.fields:
        raise InputError("This sweep kept no u(t, x): its [output] has fields = false.")
    return source.block(name)


def _lazy(array: Any) -> Any:
    import dask.array

    chunks = getattr(array, "chunks", (1, -1, -1))
    # A name of its own spares Dask from hashing the array, and keeps it from reusing a stale read.
    name = f"u-{uuid.uuid4().hex}"
    return dask.array.from_array(array, chunks, name=name, fancy=False, meta=np.empty((0, 0, 0)))
