"""A batch's invariants and errors over time, and the outcomes that follow from them."""

import numpy as np

from rlwsweep.arrays import Mask, Real, ratio
from rlwsweep.engine.outcomes import Outcomes
from rlwsweep.engine.record import HISTORY


def history_of(invariants: Real, sizes: Real, errors: Real) -> Real:
    """Shape (runs, times, HISTORY), from invariants (times, 3, runs) that begin at t = 0, the
    sizes (3, runs) that their changes are relative to, and errors (times, 2, runs)."""
    drifts = ratio(invariants - invariants[0], sizes)
    return np.concatenate([invariants, drifts, errors], axis=1).transpose(2, 0, 1).copy()


def summarize(history: Real, is_check: Mask) -> list[Outcomes]:
    """Only the checks count for drift, so that the choice of snapshots changes no outcome."""
    drifts = np.abs(history[:, is_check, HISTORY.index("mass_drift") :][..., :3]).max(axis=1)
    errors = history[:, -1, HISTORY.index("l2_error") :]
    return [
        Outcomes(
            mass_drift=mass, momentum_drift=momentum, energy_drift=energy,
            l2_error=l2, linf_error=linf,
        )
        for mass, momentum, energy, l2, linf in np.hstack([drifts, errors]).tolist()
    ]  # fmt: skip
