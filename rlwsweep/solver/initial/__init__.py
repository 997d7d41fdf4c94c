"""Initial conditions, by the name that a sweep gives."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from rlwsweep.arrays import Real
from rlwsweep.solver.grid import Grid
from rlwsweep.solver.initial.formula import FromFormula
from rlwsweep.solver.initial.profile import Profile
from rlwsweep.solver.initial.pulses import Bore, Maxwellian, Soliton, Solitons
from rlwsweep.solver.initial.sampled import FromProfile
from rlwsweep.solver.initial.shape import Run, Shape

__all__ = ["SHAPES", "InitialConditions", "Profile", "Run"]

SHAPES: dict[str, type[Shape]] = {
    "soliton": Soliton,
    "solitons": Solitons,
    "maxwellian": Maxwellian,
    "bore": Bore,
    "file": FromProfile,
    "formula": FromFormula,
}


class InitialConditions:
    """The initial conditions of a batch, evaluated together for runs of one form."""

    def __init__(self, grid: Grid, runs: Sequence[Run]) -> None:
        self._shape = len(runs), grid.points
        forms = defaultdict(list)
        for row, run in enumerate(runs):
            forms[run["initial"], run.get("u0"), run.get("profile"), frozenset(run)].append(row)
        self._groups = [
            (rows, SHAPES[name](grid, [runs[row] for row in rows]))
            for (name, *_), rows in forms.items()
        ]

    def values(self, profiles: Mapping[str, Profile]) -> Real:
        """u at t = 0, shape (runs, points)."""
        u = np.empty(self._shape)
        for rows, shape in self._groups:
            u[rows] = shape.values(profiles)
        return u

    def exact(self, t: float) -> Real | None:
        """The exact solution, NaN for runs that have none, or None if no run has one."""
        known = [(rows, u) for rows, shape in self._groups if (u := shape.exact(t)) is not None]
        if len(self._groups) == 1 or not known:
            return known[0][1] if known else None
        exact = np.full(self._shape, np.nan)
        for rows, u in known:
            exact[rows] = u
        return exact
