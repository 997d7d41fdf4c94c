"""A run's canonical parameters, and its identity."""

import math
from collections.abc import Hashable
from functools import lru_cache

from rlwsweep.errors import InputError
from rlwsweep.schema.parameters import MAX_POINTS, MAX_STEPS, PARAMETERS
from rlwsweep.schema.spelling import rounded
from rlwsweep.solver.grid import pieces
from rlwsweep.solver.initial import SHAPES, Run

ALWAYS = ("initial", "scheme", "a", "gamma", "sigma", "x_left", "x_right", "T")
RESOLUTION = ("N", "h", "tau", "tolerance")
# N stands for h, and a profile's digest for its path.
NOT_IDENTIFYING = ("h", "file")

_rounded = lru_cache(4096)(rounded)


def complete(given: Run) -> Run:
    """A run from clean values: defaults added, other shapes' parameters dropped, and checked.

    None marks a cell left empty in a table of cases. It never takes a default.
    """
    shape = SHAPES.get(given.get("initial", ""))
    run: Run = {}
    if given.get("tolerance") is not None:
        given = {"scheme": "rk"} | given
    for name in (*ALWAYS, *(shape.parameters(given) if shape else ())):
        value = given[name] if name in given else getattr(PARAMETERS.get(name), "default", None)
        if value is not None:
            run[name] = value
        else:
            raise InputError(_missing(name, given))
    run |= {name: given[name] for name in ("profile", *RESOLUTION) if given.get(name) is not None}
    assert shape

    check_size(run)
    if "h" in run:
        if "N" in run:
            raise InputError(f"N = {run['N']} and h = {run['h']:g} are both given. Keep one.")
        run["N"] = max(4, 2 * pieces(run["x_right"] - run["x_left"], 2 * run["h"]))
    if "tolerance" not in run:
        if "N" not in run or "tau" not in run:
            raise InputError(
                f"{'tau' if 'N' in run else 'N (or h)'} is missing. Give it, or a tolerance."
            )
    elif "N" in run and "tau" in run:
        raise InputError(
            f"tolerance = {run['tolerance']:g} has nothing to choose. Leave out N (or h), tau or "
            "both, or use verify = true to estimate the error at this resolution."
        )
    shape.check(run)
    return run


def check_size(run: Run) -> None:
    """Refuse a domain that is empty, and more points or steps than could ever finish."""
    length = run["x_right"] - run["x_left"]
    if not 0 < length < math.inf:
        raise InputError(f"x_right = {run['x_right']:g} must be above x_left = {run['x_left']:g}.")
    if length / run.get("h", math.inf) > MAX_POINTS:
        raise InputError(f"h = {run['h']:g} needs more than the limit of {MAX_POINTS:,} points.")
    if run["T"] / run.get("tau", math.inf) > MAX_STEPS:
        raise InputError(
            f"tau = {run['tau']:g} and T = {run['T']:g} need more than the limit of "
            f"{MAX_STEPS:,} steps."
        )


def _missing(name: str, given: Run) -> str:
    if name in given:
        return f"{name} is empty. Fill it in, or give it in the sweep file."
    needer = "every sweep" if name in ALWAYS else f"initial = {given['initial']!r}"
    return f"{name} is missing: {needer} needs it."


def identity(run: Run) -> Hashable:
    """Equal for runs that are the same but for round-off."""
    names = _identifying(frozenset(run))
    return names, *[_rounded(v) if isinstance(v := run[name], float) else v for name in names]


@lru_cache(256)
def _identifying(names: frozenset[str]) -> tuple[str, ...]:
    return tuple(sorted(names.difference(NOT_IDENTIFYING)))
