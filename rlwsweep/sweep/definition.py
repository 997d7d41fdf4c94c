"""A sweep, read from a file or from keywords and checked in full before any work."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rlwsweep.engine.job import Job
from rlwsweep.errors import InputError
from rlwsweep.inputs.text import decode, read_bytes
from rlwsweep.inputs.toml import parse_toml
from rlwsweep.schema.parameters import CENSUS, OUTPUT, PARAMETERS, SAMPLE, parameter
from rlwsweep.schema.spelling import match_name
from rlwsweep.solver.initial import Run
from rlwsweep.sweep.axes import Axis
from rlwsweep.sweep.cases import Case, clean_case, written_cases
from rlwsweep.sweep.expand import expand
from rlwsweep.sweep.names import SECTIONS, Names, as_table, section
from rlwsweep.sweep.profiles import ARRAY, FUNCTION, Profiles, is_samples
from rlwsweep.sweep.sample import Sample
from rlwsweep.sweep.settings import read_settings

Source = str | os.PathLike[str] | Mapping[str, Any]

# Setting one of a pair replaces the other.
ALTERNATIVES = {"N": "h", "h": "N", "times": "snapshots", "snapshots": "times"}


@dataclass(frozen=True)
class Sweep:
    name: str
    runs: list[Run]
    job: Job
    keys: Mapping[str, Any]  # as given, for the store's record


def load_sweep(source: Source, overrides: Mapping[str, Any] | None = None) -> Sweep:
    if isinstance(source, Mapping):
        return _build("sweep", source, overrides or {}, Path())
    path = Path(source).expanduser()
    data = read_bytes(path)
    try:
        written = parse_toml(decode(data))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return _build(path.stem, written, overrides or {}, path.parent)


def _build(
    name: str, written: Mapping[str, Any], overrides: Mapping[str, Any], folder: Path
) -> Sweep:
    written, samples = _without_samples({**written})
    overrides, other_samples = _without_samples({**overrides})
    samples = samples if other_samples is None else other_samples

    # Formulas come first, since they say which other names there are: A is not a in `A*x`.
    formulas = _formulas([written, overrides])
    cases_given = _lookup(overrides, "cases") or _lookup(written, "cases")
    cases = (
        []
        if cases_given is None
        else written_cases(cases_given, folder, Names.with_formulas(formulas))
    )
    formulas += _formulas(case.values for case in cases)
    names, top_level = Names.with_formulas(formulas), Names.with_formulas(formulas, *SECTIONS)

    keys = top_level.rekey({key: value for key, value in written.items() if value is not None})
    overridden = _override(keys, overrides, top_level)
    job = read_settings(keys)
    axes = {key: Axis(parameter(key), value) for key, value in keys.items() if key not in SECTIONS}
    cleaned = [clean_case(case, names).without(overridden) for case in cases]
    sample = Sample(keys["sample"], names) if "sample" in keys else None
    profiles = Profiles(folder, samples)
    runs = expand(axes, cleaned or [Case("", {})], sample, profiles)

    end = max(run["T"] for run in runs)
    if job.output.times and job.output.times[-1] > end * (1 + 1e-12):
        raise InputError(
            f"[output] times has {job.output.times[-1]:g}, which is after T = {end:g}."
        )
    return Sweep(name, runs, replace(job, profiles=profiles.by_digest), keys)


def _lookup(mapping: Mapping[Any, Any], name: str) -> Any:
    return next((value for key, value in mapping.items() if match_name(key, [name])), None)


def _formulas(mappings: Iterable[Mapping[Any, Any]]) -> list[str]:
    given = (value for mapping in mappings if (value := _lookup(mapping, "u0")) is not None)
    return [formula for value in given for formula in Axis(PARAMETERS["u0"], value).values]


def _without_samples(keys: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """An array or a function, as `initial`, `u0` or `file`, stands for a file."""
    for key in ("initial", "u0", "file"):
        if is_samples(keys.get(key)):
            samples = keys.pop(key)
            return keys | {
                "initial": "file",
                "file": FUNCTION if callable(samples) else ARRAY,
            }, samples
    return keys, None


def _override(keys: dict[str, Any], overrides: Mapping[str, Any], names: Names) -> set[str]:
    """Change `keys` in place. Returns the parameters that the overrides have settled."""
    tables = {"output": OUTPUT, "census": CENSUS, "sample": SAMPLE}
    settled = set()
    for written, value in overrides.items():
        head, _, inner = written.partition(".")
        name, target = names.resolve(head), keys
        if inner:
            if name not in tables:
                raise InputError(f"{written!r}: only {', '.join(tables)} have keys inside.")
            known = tables[name] | (
                dict.fromkeys(names.known, PARAMETERS["a"]) if name == "sample" else {}
            )
            target = keys[name] = section(name, as_table(name, keys.get(name, {})), known)
            (name,) = section(name, {inner: value}, known)
        else:
            settled |= {name, ALTERNATIVES.get(name, name)}
        target.pop(ALTERNATIVES.get(name, name), None)
        target[name] = value
    return settled
