"""A few lines on how a sweep stands, and on what to change."""

import math
from typing import Any

import pandas as pd

from rlwsweep.analysis.resolution import points_to_resolve
from rlwsweep.schema.columns import DONE, FAILED, PENDING

MAX_REASONS = 5


def counted(count: int, noun: str = "run") -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def short(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def tally(frame: pd.DataFrame) -> str:
    count = frame["status"].value_counts()
    done, failed, pending = (count.get(status, 0) for status in (DONE, FAILED, PENDING))
    return f"{counted(len(frame))}: {done:,} done, {failed:,} failed, {pending:,} pending"


def extent(values: "pd.Series[Any]") -> str:
    distinct = sorted(set(values.dropna().tolist()) - {""})
    if len(distinct) <= 4:
        return ", ".join(map(short, distinct))
    return f"{len(distinct):,} values from {short(distinct[0])} to {short(distinct[-1])}"


def advice(frame: pd.DataFrame) -> list[str]:
    """One line for each kind of trouble."""

    def flagged(flags: "pd.Series[Any]") -> pd.DataFrame:
        return frame[flags.fillna(False).astype(bool)]

    lines = []
    if len(coarse := flagged(frame["under_resolved"])):
        needed = max(map(points_to_resolve, coarse["N"], coarse["spectral_tail"]))
        enough = 2 ** math.ceil(math.log2(needed))
        lines.append(
            f"{_which(coarse)} under-resolved: raise N (try {enough}) or lower h, or let a "
            "smaller tolerance choose it."
        )
    if len(touching := flagged(frame["touches_boundary"])):
        lines.append(
            f"{_which(touching)} with waves at the boundary, where they wrap round: widen "
            "x_left and x_right or shorten T, unless you mean the domain to be periodic."
        )
    if len(unsure := flagged(~frame["count_verified"])):
        lines.append(
            f"{_which(unsure)} whose soliton count changes on refinement: a crest is on the edge "
            "of the census, or N and tau are too coarse."
        )
    reasons = list(frame[frame["status"] == FAILED].groupby("reason", sort=False))
    lines += [f"{_which(runs)} failed: {reason}" for reason, runs in reasons[:MAX_REASONS]]
    if len(reasons) > MAX_REASONS:
        lines.append("More runs failed for other reasons: query the column `reason`.")
    return lines


def _which(runs: pd.DataFrame) -> str:
    numbers = ", ".join(map(str, runs.index[:5])) + (", ..." if len(runs) > 5 else "")
    return f"{counted(len(runs))} (no. {numbers})"
