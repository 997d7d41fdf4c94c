"""The run table as pandas and xarray show it, and the axes that it was swept along."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rlwsweep.errors import InputError
from rlwsweep.schema.columns import DONE, OUTCOMES, PENDING, RESULT_COLUMNS, describe, kind_of
from rlwsweep.schema.parameters import PARAMETERS
from rlwsweep.schema.spelling import rounded
from rlwsweep.schema.table import DERIVABLE, RunTable, parameter_names

MAX_GRID_CELLS = 5_000_000
NULLABLE = {int: "Int64", bool: "boolean"}


def frame_of(table: RunTable) -> pd.DataFrame:
    """Indexed by run. What a run does not have is missing, and never zero or false."""
    columns = dict(table.columns)
    status = columns["status"]
    for name in RESULT_COLUMNS:
        # A driver may have written a run's outcomes, and not yet its status.
        columns[name] = np.where(
            status == PENDING, "" if kind_of(name) is str else np.nan, columns[name]
        )
    columns["N"] = np.where(columns["N"] > 0, columns["N"], np.nan)
    parameters = parameter_names(columns)
    order = [*parameters, *(name for name in columns if name not in (*parameters, "run"))]
    frame = pd.DataFrame(
        {name: columns[name] for name in order}, pd.Index(columns["run"], name="run")
    )
    whole = {name: NULLABLE[kind_of(name)] for name in order if kind_of(name) in NULLABLE}
    return frame.astype(whole | {"status": "int8"})


def plain(column: "pd.Series[Any]") -> np.ndarray:
    """Integers and flags keep their type, or become floats with NaN if some are missing."""
    if isinstance(column.dtype, pd.Int64Dtype | pd.BooleanDtype):
        if column.hasnans:
            return column.to_numpy(float, na_value=np.nan)
        return column.to_numpy(bool if isinstance(column.dtype, pd.BooleanDtype) else int)
    return column.to_numpy()


def dataset_of(frame: pd.DataFrame) -> xr.Dataset:
    variables = {
        name: ("run", plain(frame[name]), {"description": describe(name)}) for name in frame.columns
    }
    return xr.Dataset(variables, coords={"run": frame.index.to_numpy()})


def given_values(frame: pd.DataFrame) -> pd.DataFrame:
    """The parameters that tell runs apart, free of round-off, and missing where derived."""
    given = frame[parameter_names(frame.columns)].copy()
    kinds = frame["derived"].unique()
    derived = {
        name: frame["derived"].isin([k for k in kinds if name in k.split()]) for name in DERIVABLE
    }
    by_spacing = bool(derived["N"].all()) and not derived["h"].all()
    given["h"] = given["h"].mask(derived["h"] | (not by_spacing))
    given["N"] = given["N"].mask((derived["N"] & derived["h"]) | by_spacing)
    given["tau"] = given["tau"].mask(derived["tau"])
    # A file's name is the better label, as long as it stands for one content.
    one_to_one = (
        given.groupby("file")["profile"].nunique().le(1).all()
        and given["file"].nunique() == given["profile"].nunique()
    )
    given = given.drop(columns="profile" if one_to_one else "file")
    for name in given.select_dtypes(float):
        codes, values = pd.factorize(given[name], use_na_sentinel=False)
        given[name] = np.array([rounded(value) for value in values.tolist()])[codes]
    return given


def axes_of(given: pd.DataFrame) -> list[str]:
    """The parameters that vary among the runs they apply to."""
    counts = {name: given[name].mask(given[name] == "").nunique() for name in given.columns}
    axes = [name for name, count in counts.items() if count > 1]
    # Leaving a parameter out, for a tolerance to choose, can be all that sets runs apart.
    for name, count in counts.items():
        if count == 1 and given[name].hasnans and (not axes or given.duplicated(axes).any()):
            axes.append(name)
    return axes


def grid_of(frame: pd.DataFrame, given: pd.DataFrame, axes: list[str]) -> xr.Dataset:
    positions, coordinates = [], {}
    for name in axes:
        codes, _ = pd.factorize(given[name], sort=True, use_na_sentinel=False)
        shown = frame[name].mask(given[name].isna())
        coordinates[name] = plain(shown.iloc[np.unique(codes, return_index=True)[1]])
        positions.append(codes)
    shape = tuple(len(values) for values in coordinates.values())
    if np.prod(shape, dtype=float) > max(MAX_GRID_CELLS, len(frame)):
        raise InputError(
            f"These runs do not lie on a grid: {' x '.join(axes)} would have "
            f"{' x '.join(map(str, shape))} "
            "cells. Use table(), or sel() first."
        )
    if not len(frame):
        raise InputError("No runs are selected, so there is no grid.")
    rows = np.full(shape, -1)
    rows[tuple(positions)] = np.arange(len(frame)) if axes else 0
    names = ["run", "status", *OUTCOMES, *(n for n in (*DERIVABLE, "tau_used") if n not in axes)]
    cells = frame.reset_index()[names].reindex(rows.ravel())
    variables = {
        name: (axes, plain(cells[name]).reshape(shape), {"description": describe(name)})
        for name in names
    }
    fixed = {
        n: frame[n].iloc[0]
        for n in given
        if n in PARAMETERS and n not in (*axes, *names) and has_values(given[n])
    }
    return xr.Dataset(variables, coordinates, attrs=fixed)


def has_values(column: "pd.Series[Any]") -> bool:
    return bool((column.notna() & (column != "")).any())


def done(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[frame["status"] == DONE]
