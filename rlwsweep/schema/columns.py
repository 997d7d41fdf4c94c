"""The columns of the run table that are not parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlwsweep.schema.parameters import PARAMETERS

PENDING, DONE, FAILED = 0, 1, 2
STATUS_NAMES = ("pending", "done", "failed")


@dataclass(frozen=True)
class Column:
    kind: type
    description: str


# Counts and flags are stored as floats, so that a run with no result holds NaN and not zero.
OUTCOMES = {
    "n_solitons": Column(int, "solitons at T"),
    "n_emerging": Column(int, "crests still emerging at T"),
    "tallest_height": Column(float, "height of the tallest soliton"),
    "l2_error": Column(float, "L2 error at T"),
    "linf_error": Column(float, "Linf error at T"),
    "error_estimate": Column(float, "estimated Linf error at T"),
    "count_verified": Column(bool, "a finer run has as many solitons"),
    "mass_drift": Column(float, "largest relative change of mass"),
    "momentum_drift": Column(float, "largest relative change of momentum"),
    "energy_drift": Column(float, "largest relative change of energy"),
    "restored": Column(float, "sum of rk's relative corrections"),
    "spectral_tail": Column(float, "top tenth of the spectrum over its peak"),
    "under_resolved": Column(bool, "the grid is too coarse"),
    "touches_boundary": Column(bool, "waves reach the ends of the domain"),
    "cg_products": Column(int, "operator products in CG"),
    "seconds": Column(float, "share of its batch's time in seconds"),
}

# What a run's receipt says besides its outcomes.
PROVENANCE = {
    "tau_used": Column(float, "time step taken"),
    "steps": Column(int, "number of time steps"),
    "reason": Column(str, "why the run failed, and a remedy"),
    "backend": Column(str, "kernels used: numpy or fast"),
    "block": Column(str, "group under blocks/ that holds the run's arrays"),
    "row": Column(int, "the run's row in that group"),
}

BOOKKEEPING = {
    "run": Column(int, "run number"),
    "status": Column(int, "0 pending, 1 done, 2 failed"),
    "derived": Column(str, "which of N, h and tau the sweep did not give"),
    "profile": Column(str, "digest of the profile's content"),
}

COLUMNS = BOOKKEEPING | OUTCOMES | PROVENANCE
RESULT_COLUMNS = (*OUTCOMES, *PROVENANCE)

_WHOLE = {"run": (np.int64, 0), "status": (np.int8, PENDING), "N": (np.int64, 0)}


def kind_of(name: str) -> type:
    known = COLUMNS.get(name) or PARAMETERS.get(name)
    return known.kind if known else float


def describe(name: str) -> str:
    known = COLUMNS.get(name) or PARAMETERS.get(name)
    return known.description if known else name


def blank(name: str, size: int) -> NDArray[Any]:
    """A column in its stored type, with no values yet."""
    dtype, value = _WHOLE.get(name) or ((object, "") if kind_of(name) is str else (float, np.nan))
    return np.full(size, value, dtype)
