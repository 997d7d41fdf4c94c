"""The run table in memory: one array a column, one row a run."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlwsweep.arrays import Index
from rlwsweep.engine.outcomes import Outcomes
from rlwsweep.schema.columns import COLUMNS, DONE, FAILED, PENDING, RESULT_COLUMNS, blank
from rlwsweep.schema.parameters import PARAMETERS, WIDER
from rlwsweep.schema.runs import identity
from rlwsweep.solver.formula import own_names
from rlwsweep.solver.grid import Grid
from rlwsweep.solver.initial import Run

Columns = dict[str, NDArray[Any]]

STANDARD = ("run", *(name for name in PARAMETERS if name not in WIDER), *list(COLUMNS)[1:])
DERIVABLE = ("N", "h", "tau")


def parameter_names(columns: Iterable[str]) -> list[str]:
    return [name for name in columns if name not in COLUMNS or name == "profile"]


class RunTable:
    def __init__(self, columns: Mapping[str, NDArray[Any]] | None = None) -> None:
        self.columns: Columns = dict(columns or {"run": blank("run", 0)})
        # An older store lacks the newer columns.
        self.columns |= {
            name: blank(name, len(self)) for name in STANDARD if name not in self.columns
        }

    def __len__(self) -> int:
        return len(self.columns["run"])

    def with_status(self, status: int) -> Index:
        return np.flatnonzero(self.columns["status"] == status)

    def domain(self, number: int) -> Grid | None:
        """The grid of a run that is done, or None on the whole line."""
        left, right, points = (self.columns[n][number].item() for n in ("x_left", "x_right", "N"))
        return None if math.isnan(left) else Grid(left, right, points)

    def runs(self, numbers: Sequence[int] | slice = slice(None)) -> Iterator[Run]:
        """Each row's parameters as `complete` made them."""
        names = parameter_names(self.columns)
        rows = zip(*(self.columns[n][numbers].tolist() for n in (*names, "derived")), strict=True)
        for *values, derived in rows:
            run = {name: v for name, v in zip(names, values, strict=True) if v == v and v != ""}
            if "power" in run and "power" not in own_names(run):
                run["power"] = int(run["power"])
            for name in derived.split():
                if name != "N" or "h" in derived:  # an N that follows from h identifies the run
                    run.pop(name, None)
            yield run

    def include(self, runs: Sequence[Run]) -> dict[int, Run]:
        """Append, as pending, those runs that the table lacks. Returns all of them by number."""
        numbers = {identity(run): number for number, run in enumerate(self.runs())}
        size, included, new = len(self), dict[int, Run](), list[Run]()
        for run in runs:
            number = numbers.setdefault(identity(run), size + len(new))
            if number == size + len(new):
                new.append(run)
            included.setdefault(number, run)
        if new:
            self._append(new)
        return included

    def record(self, number: int, outcomes: Outcomes) -> None:
        columns = self.columns
        for name, value in outcomes.items():
            columns[name][number] = value
        columns["status"][number] = FAILED if "reason" in outcomes else DONE
        if "N" in outcomes and np.isnan(columns["h"][number]):
            columns["h"][number] = (
                columns["x_right"][number] - columns["x_left"][number]
            ) / outcomes["N"]
        if "tau_used" in outcomes and np.isnan(columns["tau"][number]):
            columns["tau"][number] = outcomes["tau_used"]

    def reset(self, numbers: Index) -> None:
        """Make runs pending, and forget what was found or chosen for them."""
        columns = self.columns
        columns["status"][numbers] = PENDING
        for name in RESULT_COLUMNS:
            columns[name][numbers] = blank(name, 1)
        for chosen, names in (("N h", ("N", "h")), ("tau", ("tau",))):
            rows = [n for n in numbers.tolist() if chosen in columns["derived"][n]]
            for name in names:
                columns[name][rows] = blank(name, 1)

    def _append(self, runs: Sequence[Run]) -> None:
        size = len(self)
        given = dict.fromkeys(name for run in runs for name in run)
        added = {name: blank(name, len(runs)) for name in (*self.columns, *given)}
        for name in given:
            absent = added[name][0]
            added[name][:] = [run.get(name, absent) for run in runs]
        added["run"] = size + np.arange(len(runs))
        added["derived"][:] = [
            " ".join(n for n in DERIVABLE if n not in run or (n == "N" and "h" in run))
            for run in runs
        ]
        from_points = np.isnan(added["h"]) & (added["N"] > 0)
        np.divide(added["x_right"] - added["x_left"], added["N"], out=added["h"], where=from_points)
        for name, column in added.items():
            self.columns[name] = np.concatenate([self.columns.get(name, blank(name, size)), column])
