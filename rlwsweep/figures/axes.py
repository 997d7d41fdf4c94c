"""Which swept parameter goes on which axis of a figure."""

from collections.abc import Sequence

from rlwsweep.results.results import Results
from rlwsweep.results.selection import column
from rlwsweep.schema.columns import kind_of


def is_gridded(results: Results) -> bool:
    """False for samples, whose runs share no values."""
    runs = results.table()
    return all(runs[name].nunique() < len(runs) for name in results.axes) or len(runs) < 3


def ranked_axes(results: Results) -> list[str]:
    """The axes in the order in which they deserve a figure's x axis."""
    runs = results.table()
    return sorted(
        results.axes,
        key=lambda name: (kind_of(name) is str, -runs[name].nunique(), name != "sigma"),
    )


def column_name(results: Results, written: str) -> str:
    return str(column(results.table(), written).name)


def x_and_by(results: Results, x: str | None, by: str | None) -> tuple[str, str | None]:
    by = column_name(results, by) if by else None
    x = column_name(
        results, x or next((name for name in ranked_axes(results) if name != by), "sigma")
    )
    return x, (by if by != x else None) or colour_axis(
        results, [name for name in results.axes if name != x]
    )


def colour_axis(results: Results, candidates: Sequence[str]) -> str | None:
    return next((name for name in ranked_axes(results) if name in candidates), None)
