"""Observed orders of convergence along tau or N."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from rlwsweep.analysis.norms import error_norms, observed_orders
from rlwsweep.arrays import Real
from rlwsweep.errors import InputError
from rlwsweep.solver.grid import resample

STEP_COLUMNS = {"tau": "tau_used", "N": "spacing"}


def convergence_table(
    runs: pd.DataFrame, others: pd.DataFrame, along: str, final: Callable[[int], Real]
) -> pd.DataFrame:
    """`others` holds the other axes, each setting of which is a series of its own."""
    runs = runs.assign(spacing=(runs["x_right"] - runs["x_left"]) / runs["N"].astype(float))
    groups = [
        group
        for _, group in runs.groupby(
            [others[name] for name in others] or np.zeros(len(runs)), dropna=False
        )
    ]
    series = [_series(group, STEP_COLUMNS[along], final) for group in groups if len(group) > 1]
    if not series:
        raise InputError(
            f"No two finished runs differ in {along} alone, so there is no order to observe."
        )
    return pd.concat(series)[
        [
            *others.columns,
            along,
            "step",
            "l2_error",
            "linf_error",
            "l2_order",
            "linf_order",
            "reference",
        ]
    ]


def _series(runs: pd.DataFrame, step: str, final: Callable[[int], Real]) -> pd.DataFrame:
    runs = runs.assign(step=runs[step]).sort_values("step", ascending=False)
    runs["reference"] = "exact"
    if runs["linf_error"].isna().any():
        finest = final(runs.index[-1])
        errors = [
            error_norms(resample(final(run), len(finest)) - finest, runs["spacing"].iloc[-1])
            for run in runs.index[:-1]
        ]
        runs[["l2_error", "linf_error"]] = np.array([*errors, (np.nan, np.nan)])
        runs["reference"] = "finest run"
    for norm in ("l2", "linf"):
        runs[f"{norm}_order"] = observed_orders(
            runs["step"].to_numpy(), runs[f"{norm}_error"].to_numpy()
        )
    return runs
