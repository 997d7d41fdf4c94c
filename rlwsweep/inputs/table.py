"""Delimited text as rows of cells, with decimal commas made points."""

import csv
import re
from typing import NamedTuple

from rlwsweep.errors import InputError
from rlwsweep.schema.spelling import read_number, tidy

COMMA_NUMBER = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
POINT_NUMBER = re.compile(r"[+-]?\d*\.\d+([eE][+-]?\d+)?")
# A spreadsheet's #N/A, #DIV/0! or #### in the first column is a bad value, and not a comment.
COMMENT = re.compile(r'"?((?!#([A-Z/0]{2,}[!?]?|#+(?=[,;\t]))([,;\t"]|$))#|sep=.\W*$)')
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def numbers(self) -> int:
        return sum(read_number(cell) is not None for cell in self.cells)


def read_rows(text: str, delimiter: str | None = None) -> list[Row]:
    """The rows that hold something. Lines that start with # are comments."""
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if tidy(line).strip(',;\t|" ') and not COMMENT.match(tidy(line))
    ]
    delimiter = delimiter or _delimiter([line for _, line in lines])
    rows = [Row(number, _cells(number, line, delimiter)) for number, line in lines]
    return _with_decimal_points(rows, delimiter)


def columns_in_use(header: Row | None, body: list[Row]) -> list[int]:
    """The positions of the columns, without empty ones and a leading unnamed row counter."""
    rows = [header, *body] if header else body
    width = max(len(row.cells) for row in rows)
    used = [i for i in range(width) if any(cell(row, i) for row in rows)]
    if header and not cell(header, used[0]):
        counter = [read_number(cell(row, used[0])) for row in body]
        if counter in (list(range(len(body))), list(range(1, len(body) + 1))):
            return used[1:]
    return used


def cell(row: Row, position: int) -> str:
    return row.cells[position] if position < len(row.cells) else ""


def _delimiter(lines: list[str]) -> str:
    """Judged from the last lines with digits, since a title may hold anything."""
    sample = [re.sub(r'"[^"]*"', "0", line) for line in lines if re.search(r"\d", line)][-5:]

    def in_most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in sample) > len(sample)

    for delimiter in ";\t|":
        if in_most(re.escape(delimiter)):
            return delimiter
    if in_most(r"\d\s+[-+]?\.?\d") or not in_most(","):
        return " "
    return ","


def _cells(number: int, line: str, delimiter: str) -> list[str]:
    try:
        line = re.sub(r"\s", " ", line).strip() if delimiter == " " else line
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"Line {number}: {error}.") from None
    return [tidy(cell) for cell in cells]


def _with_decimal_points(rows: list[Row], delimiter: str) -> list[Row]:
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    commas = [(line, cell) for line, cell in cells if COMMA_NUMBER.fullmatch(cell)]
    points = [(line, cell) for line, cell in cells if POINT_NUMBER.fullmatch(cell)]
    if commas and points:
        raise InputError(
            f"Line {commas[0][0]} has {commas[0][1]!r} and line {points[0][0]} has "
            f"{points[0][1]!r}. "
            "Use one decimal mark, and no thousands separators."
        )
    # Semicolons suggest that a point groups thousands, as they suggest that a comma does not.
    doubtful = commas or (points if delimiter == ";" else [])
    if doubtful and all(GROUPED.fullmatch(cell) for _, cell in doubtful):
        line, cell = doubtful[0]
        raise InputError(
            f"Line {line}: {cell!r} may be a decimal or a number of thousands. Drop the "
            "separator if it marks thousands, or else add a zero at the end."
        )
    return [
        Row(line, [c.replace(",", ".") if COMMA_NUMBER.fullmatch(c) else c for c in cells])
        for line, cells in rows
    ]
