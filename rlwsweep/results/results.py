"""The results of a sweep."""

import html
import operator
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rlwsweep.engine.job import Job
from rlwsweep.errors import InputError, unknown
from rlwsweep.results import frame, summary
from rlwsweep.results.convergence import STEP_COLUMNS, convergence_table
from rlwsweep.results.fields import stack_fields
from rlwsweep.results.finished import SOLITON_PROPERTIES, FinishedRun, soliton_rows
from rlwsweep.results.formats import legible_columns, overview
from rlwsweep.results.selection import column, matching
from rlwsweep.results.sources import Source
from rlwsweep.results.where import satisfying
from rlwsweep.schema.columns import OUTCOMES

SHOWN_RUNS = 12


class Results:
    """Runs of a sweep, from `solve`, `run` or `open`. Nothing is read before it is needed.

    A method that takes a `run` wants its number, and needs none if only one run is selected.
    """

    def __init__(self, source: Source, selection: pd.DataFrame | None = None) -> None:
        self._source, self._selection = source, selection

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return frame.frame_of(self._source.table) if self._selection is None else self._selection

    @cached_property
    def _given(self) -> pd.DataFrame:
        return frame.given_values(self._frame)

    def __len__(self) -> int:
        return len(self._frame)

    @property
    def name(self) -> str:
        return self._source.name

    @cached_property
    def axes(self) -> list[str]:
        """The parameters that these runs sweep."""
        return frame.axes_of(self._given)

    @cached_property
    def runs(self) -> xr.Dataset:
        """Parameters and outcomes along `run`. An outcome that a run lacks is NaN."""
        return frame.dataset_of(self._frame)

    def table(self) -> pd.DataFrame:
        """The same as a pandas table, indexed by run."""
        return self._frame.copy()

    def sel(self, **values: Any) -> "Results":
        """The runs with these values: each a value, a list, or an inclusive slice(low, high)."""
        runs = self._frame
        for name, wanted in values.items():
            runs = runs[matching(column(runs, name), wanted)]
        return Results(self._source, runs)

    def where(self, condition: str) -> "Results":
        """The runs that satisfy a condition such as "sigma < 0.01 and not under_resolved"."""
        return Results(self._source, self._frame[satisfying(self._frame, condition)])

    def reload(self) -> "Results":
        """All runs of the store as it is now, for following a sweep. Itself if that is the same."""
        source = self._source.again()
        return self if source is self._source and self._selection is None else Results(source)

    def grid(self) -> xr.Dataset:
        """The outcomes with one dimension for each swept parameter, and NaN for missing runs."""
        return frame.grid_of(self._frame, self._given, self.axes)

    def field(self, run: int | None = None) -> xr.DataArray:
        """u(t, x)."""
        return finished_run(self, run).field.labelled()

    def fields(
        self, N: int | None = None, t: float | Sequence[float] | None = None
    ) -> xr.DataArray:
        """u(run, t, x) of the finished runs, backed by Dask.

        `N` resamples all to that many points, and `t` keeps the snapshots nearest to those times.
        Where the runs' times differ, the dimension is `snapshot` and `t` is given for each run.
        """
        runs = frame.done(self._frame)
        labels = {name: ("run", frame.plain(runs[name])) for name in self.axes}
        return stack_fields(self._source, runs, N, t).assign_coords(labels)

    def history(self, run: int | None = None) -> xr.Dataset:
        """The invariants, their relative drift and the errors, along `t`."""
        return finished_run(self, run).history()

    def solitons(self, run: int | None = None, *, emerging: bool = False) -> xr.Dataset:
        """The solitons at T along `soliton`, tallest first, or else the crests still emerging."""
        return finished_run(self, run).solitons(emerging)

    def soliton_table(self, *, emerging: bool = False) -> pd.DataFrame:
        """One row for each soliton of every finished run, with the swept parameters."""
        runs = frame.done(self._frame)
        runs = runs[runs["n_emerging" if emerging else "n_solitons"] > 0]
        numbers = runs.sort_values(["block", "row"]).index  # in the order in which they are kept
        found = [soliton_rows(self._source.arrays(run).census, emerging) for run in numbers]
        rows = np.concatenate([np.empty((0, len(SOLITON_PROPERTIES))), *found])
        index = numbers.repeat([len(own) for own in found])
        table = pd.DataFrame(rows, index, SOLITON_PROPERTIES).sort_index(kind="stable")
        table.insert(0, "soliton", table.groupby("run").cumcount())
        return pd.concat([runs.loc[table.index, self.axes], table], axis=1).reset_index()

    def convergence(self, along: str) -> pd.DataFrame:
        """Errors at T and observed orders along "tau" or "N", for each setting of the other axes.

        Errors are against the exact solution where there is one, and else against the finest run.
        """
        if along not in STEP_COLUMNS:
            raise unknown("direction of convergence", along, STEP_COLUMNS)
        runs = frame.done(self._frame)
        others = [name for name in self.axes if name not in (along, "h" if along == "N" else along)]
        return convergence_table(
            runs,
            self._given.loc[runs.index, others],
            along,
            lambda run: finished_run(self, run).field[-1],
        )

    def __repr__(self) -> str:
        lines = [f"Results ({self.name}), {summary.tally(self._frame)}"]
        lines += [f"  {name}: {summary.extent(self._frame[name])}" for name in self.axes]
        fixed = [
            name
            for name in self._given
            if name not in self.axes and frame.has_values(self._given[name])
        ]
        if fixed:
            lines.append(
                "  " + ", ".join(f"{name} = {summary.extent(self._given[name])}" for name in fixed)
            )
        return "\n".join([*lines, *summary.advice(self._frame)])

    def _repr_html_(self) -> str:
        shown = legible_columns(overview(self._frame, self.axes).head(SHOWN_RUNS))
        table = pd.DataFrame(shown).to_html(index=False)
        rest = f"<p>and {len(self) - SHOWN_RUNS:,} more</p>" if len(self) > SHOWN_RUNS else ""
        text = f'<pre style="word-break: normal">{html.escape(repr(self))}</pre>'
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{text}{table}{rest}</div>'


# For the figures. These are not methods, so that they stay out of the public interface.


def job_behind(results: Results) -> Job:
    return results._source.job


def outcomes_of(results: Results) -> list[str]:
    """The columns that hold findings, the user's own measures included."""
    return [name for name in OUTCOMES if name in results._frame]


def finished_run(results: Results, run: int | None) -> FinishedRun:
    runs = results._frame
    if run is None and len(runs) != 1:
        raise InputError(
            f"{summary.counted(len(runs))} are selected. Give a run number, or narrow with sel()."
        )
    try:
        number = int(runs.index[0]) if run is None else _number(run)
        runs.index.get_loc(number)
    except (KeyError, TypeError, ValueError):
        numbers = summary.extent(runs.index.to_series()) or "none"
        raise InputError(f"There is no run {run!r} here. Run numbers: {numbers}.") from None
    return FinishedRun(results._source, runs, number)


def _number(run: Any) -> int:
    """Also from the floats of a grid with gaps, and from arrays of one element."""
    value = np.asarray(run).item()
    return operator.index(int(value) if isinstance(value, float) and value.is_integer() else value)
