"""What is kept of one finished run."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rlwsweep.analysis.census import CREST_PROPERTIES
from rlwsweep.engine.recording import HISTORY
from rlwsweep.errors import InputError
from rlwsweep.results.fields import RunField
from rlwsweep.results.sources import Source
from rlwsweep.schema.columns import DONE, FAILED

SOLITON_PROPERTIES = list(CREST_PROPERTIES[:-1])


class FinishedRun:
    def __init__(self, source: Source, row: "pd.Series[Any]") -> None:
        """`row` is the run's row of the table."""
        if row["status"] != DONE:
            state = f"failed: {row['reason']}" if row["status"] == FAILED else "is still pending."
            raise InputError(f"Run {row.name} {state}")
        self._source, self.row, self.number = source, row, row.name

    @cached_property
    def field(self) -> RunField:
        return RunField(self._source, self.row)

    def history(self) -> xr.Dataset:
        values = self._read("history").T
        variables = {name: ("t", series) for name, series in zip(HISTORY, values, strict=True)}
        times = self._source.block(self.row["block"]).history_t
        return xr.Dataset(variables, {"t": times, "run": self.number})

    def solitons(self, emerging: bool = False) -> xr.Dataset:
        crests = self._read("crests")
        chosen = crests[crests[:, -1] == emerging].T
        variables = {name: ("soliton", chosen[i]) for i, name in enumerate(SOLITON_PROPERTIES)}
        return xr.Dataset(variables, {"soliton": np.arange(chosen.shape[1]), "run": self.number})

    def _read(self, array: str) -> np.ndarray:
        return np.asarray(self._source.block(self.row["block"]).array(array)[int(self.row["row"])])
