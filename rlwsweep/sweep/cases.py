"""Explicit combinations of parameters, from [[cases]] tables or from a file."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from rlwsweep.errors import InputError
from rlwsweep.inputs.cases import read_cases
from rlwsweep.inputs.text import decode, read_bytes
from rlwsweep.schema.parameters import parameter
from rlwsweep.solver.initial import Run
from rlwsweep.sweep.names import Names, as_table


class Case(NamedTuple):
    place: str  # the words that tell a user where to find it
    values: Run

    def without(self, names: Collection[str]) -> "Case":
        return Case(self.place, {n: value for n, value in self.values.items() if n not in names})


def written_cases(value: Any, folder: Path, names: Names) -> list[Case]:
    if isinstance(value, str | os.PathLike):
        path = resolve_path(folder, value)
        data = read_bytes(path)
        try:
            rows = read_cases(decode(data), lambda cell: names.find(cell) is not None)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return [Case(f"{path}, line {line}", case) for line, case in rows]
    if not isinstance(value, list | tuple) or not value:
        raise InputError(f"cases = {value!r}: give [[cases]] tables or the path of a CSV file.")
    return [Case(f"Case {i}", dict(as_table(f"case {i}", case))) for i, case in enumerate(value, 1)]


def clean_case(written: Case, names: Names) -> Case:
    try:
        values = {
            name: None if value is None else parameter(name).clean(value)
            for name, value in names.rekey(written.values).items()
        }
    except InputError as error:
        raise InputError(f"{written.place}: {error}") from None
    return Case(written.place, values)


def resolve_path(folder: Path, written: str | os.PathLike[str]) -> Path:
    """From the sweep file's folder, also if the path was written on Windows."""
    return folder / os.path.expanduser(os.fspath(written).strip().replace("\\", "/"))
