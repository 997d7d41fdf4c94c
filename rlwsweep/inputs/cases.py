"""A table of cases: a header of parameter names, then one run a row."""

import re
from collections.abc import Callable

from rlwsweep.errors import InputError
from rlwsweep.inputs.table import Row, cell, columns_in_use, read_rows

NOTES = re.compile(r"(note|remark|comment|description|label)s?", re.IGNORECASE)


def read_cases(
    text: str, is_name: Callable[[str], bool]
) -> list[tuple[int, dict[str, str | None]]]:
    """Each case with its line number, as written. An empty cell is None. Notes are left out."""
    header, body = _split(read_rows(text), is_name)
    if len(header.cells) == 1:  # so any commas below are decimal commas
        header, body = _split(read_rows(text, delimiter="\t"), is_name)
    names = {i: cell(header, i) for i in columns_in_use(header, body)}
    for i, name in names.items():
        if not name:
            row = next(row for row in body if cell(row, i))
            raise InputError(
                f"Line {row.line}: {row.cells[i]!r} has no name above it in line {header.line}. "
                "If commas separate the columns, write decimals with a point."
            )
        if list(names.values()).count(name) > 1:
            raise InputError(f"Line {header.line} names {name!r} twice.")
    names = {i: name for i, name in names.items() if is_name(name) or not NOTES.fullmatch(name)}
    return [(row.line, {name: cell(row, i) or None for i, name in names.items()}) for row in body]


def _split(rows: list[Row], is_name: Callable[[str], bool]) -> tuple[Row, list[Row]]:
    """The header and the rows below it. What stands above the header is a title."""

    def score(row: Row) -> float:
        known = sum(map(is_name, row.cells))
        return known - 0.1 * (sum(map(bool, row.cells)) - known)

    data = next(
        (i for i, row in enumerate(rows) if 2 * row.numbers > sum(map(bool, row.cells))), None
    )
    above = rows[:data][:50]
    if not above:
        raise InputError("It has no header. The first row must name the parameters.")
    # Failing any known name, the row next to the data is the one to complain about.
    header = max(reversed(above), key=lambda row: max(score(row), 0))
    body = [row for row in rows if row.line > header.line]
    if not body:
        raise InputError(f"It has no cases below the header in line {header.line}.")
    return header, body
