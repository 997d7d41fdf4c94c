"""What is kept of one finished run."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rlwsweep.analysis.census import CREST_PROPERTIES, Census, take_census
from rlwsweep.arrays import Real
from rlwsweep.engine.record import HISTORY
from rlwsweep.errors import InputError
from rlwsweep.results.fields import RunField
from rlwsweep.results.sources import Source
from rlwsweep.schema.columns import DONE, FAILED
from rlwsweep.solver.discretization import Discretization
from rlwsweep.solver.equation import Equation
from rlwsweep.solver.run import Run

EMERGING = CREST_PROPERTIES.index("emerging")
SOLITON_PROPERTIES = [name for name in CREST_PROPERTIES if name != "emerging"]


class FinishedRun:
    def __init__(self, source: Source, runs: pd.DataFrame, number: int) -> None:
        self._source, self._runs, self.number = source, runs, number
        columns = source.table.columns
        if (status := columns["status"][number]) != DONE:
            state = (
                f"failed: {columns['reason'][number]}" if status == FAILED else "is still pending."
            )
            raise InputError(f"Run {number} {state}")
        self._arrays = source.arrays(number)

    @cached_property
    def row(self) -> "pd.Series[Any]":
        """The run's row of the table."""
        return self._runs.loc[[self.number]].iloc[0]

    @cached_property
    def parameters(self) -> Run:
        return next(self._source.table.runs([self.number]))

    @cached_property
    def field(self) -> RunField:
        return RunField(self._source, self.number)

    def census_at(self, snapshot: int) -> Census:
        """With no forecast, and the height floor taken from the first snapshot, except at T."""
        field = self.field
        if snapshot % len(field.t) == len(field.t) - 1:
            return self._arrays.census
        grid, u = field.window(snapshot)
        (census,) = take_census(
            Discretization(Equation.of([self.parameters]), grid),
            u[None],
            field.t[snapshot],
            self._first_maximum,
            replace(self._source.job.census, final=False),
            periodic=field.domain is not None,
        )
        return census

    @cached_property
    def _first_maximum(self) -> Real:
        return np.array([np.abs(self.field.window(0)[1]).max()])

    def history(self) -> xr.Dataset:
        values = self._arrays.history.T.copy()
        variables = {name: ("t", series) for name, series in zip(HISTORY, values, strict=True)}
        return xr.Dataset(variables, {"t": self._arrays.history_t, "run": self.number})

    def solitons(self, emerging: bool = False) -> xr.Dataset:
        chosen = soliton_rows(self._arrays.census, emerging).T
        variables = {name: ("soliton", chosen[i]) for i, name in enumerate(SOLITON_PROPERTIES)}
        return xr.Dataset(variables, {"soliton": np.arange(chosen.shape[1]), "run": self.number})


def soliton_rows(census: Census, emerging: bool) -> Real:
    """Shape (solitons, SOLITON_PROPERTIES)."""
    crests: Real = census.crests[census.crests[:, EMERGING] == emerging]
    return np.delete(crests, EMERGING, axis=1)
