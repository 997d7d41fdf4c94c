"""Profiles from files, arrays and functions."""

import io
import re
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from rlwsweep.arrays import Real
from rlwsweep.errors import InputError
from rlwsweep.inputs.table import Row, cell, columns_in_use, read_rows
from rlwsweep.inputs.text import decode, read_bytes
from rlwsweep.schema.spelling import read_number
from rlwsweep.solver.initial import Profile

MIN_SAMPLES = 4
# A spline through this many values of a smooth function is exact to about 1e-12.
FUNCTION_SAMPLES = 2**17 + 1
GAP = re.compile(r"[+-]?(nan|inf|infinity|n/?a|null|#.*)", re.IGNORECASE)


def read_profile(path: Path) -> Profile:
    data = read_bytes(path)
    try:
        if not data.startswith(b"\x93NUMPY"):
            return from_array(_columns(read_rows(decode(data))))
        try:
            array = np.load(io.BytesIO(data), allow_pickle=False)
        except (ValueError, EOFError, MemoryError, SyntaxError) as error:
            raise InputError(f"This .npy file is not a whole array of numbers: {error}") from None
        return from_array(array)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def from_array(values: Any) -> Profile:
    """From u alone, or from x and u as two columns or two rows."""
    try:
        array = np.squeeze(values)
    except ValueError:
        raise InputError("A profile's x and u must have the same length.") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"A profile holds real numbers, not {array.dtype}.")
    rows = np.atleast_2d(array.T if array.ndim == 2 and array.shape[1] == 2 else array).astype(
        float
    )
    if rows.ndim != 2 or len(rows) > 2 or rows.shape[1] < MIN_SAMPLES:
        raise InputError(
            f"A profile is u alone or x and u, with at least {MIN_SAMPLES} samples. "
            f"This one has the shape {array.shape}."
        )
    if not np.isfinite(rows).all():
        sample = np.flatnonzero(~np.isfinite(rows).all(axis=0))[0]
        raise InputError(f"Sample {sample + 1} of the profile is not finite.")
    if len(rows) == 2:
        rows = rows[:, ::-1] if rows[0, 0] > rows[0, -1] else rows
        if (backwards := np.flatnonzero(np.diff(rows[0]) <= 0)).size:
            before, after = rows[0, backwards[0] : backwards[0] + 2]
            raise InputError(
                f"x must rise or fall throughout, but {after:g} follows {before:g}. The first "
                "column is x. If this is u alone, write its decimals with a point."
            )
    return Profile.from_rows(rows)


def from_function(function: Callable[[Real], Any], domain: tuple[float, float] | None) -> Profile:
    """Tabulated once, so that its values identify the run and no code travels to the workers."""
    if domain is None:
        raise InputError("A function needs a domain: give x_left and x_right.")
    x = np.linspace(*domain, FUNCTION_SAMPLES)
    try:
        u = np.broadcast_to(function(x.copy()), x.shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"initial must map an array x to an array of its shape: {error}"
        ) from error
    return from_array([x, u])


def _columns(rows: list[Row]) -> Real:
    """The numbers of a table, of shape (samples, 1) or (samples, 2), or a row or two of them."""
    positions, body = _by_name(rows) or _by_position(rows)
    return np.array([[_number(row, i) for i in positions] for row in body])


def _by_name(rows: list[Row]) -> tuple[list[int], list[Row]] | None:
    """The columns headed x and u, whatever else there is. A title may mention them too."""
    for i, (header, below) in enumerate(pairwise(rows[:50])):
        named = _names(header)
        if {"x", "u"} <= named.keys() and len(header.cells) >= len(below.cells):
            positions = [named["x"], named["u"]]
            if all(read_number(cell(below, position)) is not None for position in positions):
                return positions, rows[i + 1 :]
    return None


def _by_position(rows: list[Row]) -> tuple[list[int], list[Row]]:
    first = next((i for i, row in enumerate(rows) if _is_data(row)), None)
    if first is None:
        raise InputError("It has no rows of numbers alone, and no columns headed x and u.")
    body = rows[first:]
    header = rows[first - 1] if first else None
    if header and len(header.cells) != max(len(row.cells) for row in body):
        header = None  # a title
    elif header and header.numbers:
        body, header = [header, *body], None  # a spoilt first row, to be refused
    positions = columns_in_use(header, body)
    if header and (x := _names(header).get("x")) is not None:
        if positions == [x]:
            raise InputError("It has a column x, and no u.")
        positions.sort(key=lambda position: position != x)
    if len(positions) > 2 and len(body) > 2:
        raise InputError(f"It has {len(positions)} columns. Head two of them x and u.")
    return positions, body


def _names(header: Row) -> dict[str, int]:
    """Without their units: x for "X (m)"."""
    return {re.split(r"\W", text.lower())[0]: i for i, text in enumerate(header.cells)}


def _is_data(row: Row) -> bool:
    return all(read_number(c) is not None or GAP.fullmatch(c) for c in row.cells if c)


def _number(row: Row, position: int) -> float:
    value = read_number(text := cell(row, position))
    if value is None:
        problem = f"{text!r} is not a number" if text else "a value is missing"
        raise InputError(f"Line {row.line}: {problem}.")
    return value
