"""The keys of a sweep, from the way they are written."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from rlwsweep.analysis.census import CREST_PROPERTIES
from rlwsweep.errors import InputError, unknown
from rlwsweep.schema.columns import COLUMNS
from rlwsweep.schema.parameters import PARAMETERS, Parameter
from rlwsweep.schema.runs import RESOLUTION
from rlwsweep.schema.spelling import match_name, tidy
from rlwsweep.solver.initial.formula import parse
from rlwsweep.solver.initial.pulses import NUMBERED

SECTIONS = ("cases", "sample", "output", "census", "verify")
RESERVED = (
    *COLUMNS,
    *SECTIONS,
    *RESOLUTION,
    *CREST_PROPERTIES,
    "soliton",
    "step",
    "reference",
    "t",
    "store",
    "backend",
    "blocks",
    "profiles",
    "driver",
)


class Names:
    """The valid keys of one sweep: the table's, those of its formulas, and any others given."""

    def __init__(self, known: Collection[str], numbered: bool = False) -> None:
        self.known, self._numbered = list(dict.fromkeys(known)), numbered

    @classmethod
    def with_formulas(cls, formulas: Iterable[str], *others: str) -> "Names":
        own = [name for formula in formulas for name in parse(formula).names]
        for name in own:
            if name in RESERVED or (name in PARAMETERS and PARAMETERS[name].kind is str):
                raise InputError(f"u0 uses the name {name!r}, which is taken. Choose another.")
        return cls([*PARAMETERS, *own, *others], numbered=True)

    def find(self, written: object) -> str | None:
        name = match_name(written, self.known)
        if (
            name is None
            and self._numbered
            and NUMBERED.fullmatch(lower := tidy(str(written)).lower())
        ):
            return lower
        return name

    def resolve(self, written: object) -> str:
        name = self.find(written)
        if name is None:
            error = unknown("key", written, self.known)
            if str(written).isascii():
                raise error
            raise InputError(f"Unknown key {written!r}. Spell it out, or save the file as UTF-8.")
        return name

    def rekey(self, mapping: Mapping[Any, Any]) -> dict[str, Any]:
        spelt: dict[str, Any] = {}
        for written in mapping:
            first = spelt.setdefault(name := self.resolve(written), written)
            if first is not written:
                raise InputError(f"{first!r} and {written!r} both give {name}. Keep one.")
        return {name: mapping[written] for name, written in spelt.items()}


def as_table(name: str, value: Any) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} = {value!r}: must be a table of keys and values.")
    return value


def section(name: str, value: Any, table: Mapping[str, Parameter]) -> dict[str, Any]:
    """The keys of a table such as [output], by their proper names."""
    try:
        return Names(table).rekey(as_table(name, value))
    except InputError as error:
        misplaced = isinstance(value, Mapping) and any(key in PARAMETERS for key in value)
        hint = f" Parameters go above [{name}] in the file." if misplaced else ""
        raise InputError(f"[{name}]: {error}{hint}") from None
