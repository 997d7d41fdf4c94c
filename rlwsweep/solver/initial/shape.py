"""What every kind of initial condition provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from rlwsweep.arrays import Real
from rlwsweep.solver.grid import Grid

if TYPE_CHECKING:
    from rlwsweep.solver.initial.profile import Profile

# One run's parameters, by name.
Run = dict[str, Any]


class Shape(ABC):
    """One kind of initial condition, for runs that differ only in numbers."""

    takes: ClassVar[tuple[str, ...]] = ()

    def __init__(self, grid: Grid, runs: Sequence[Run]) -> None:
        self.grid, self.runs = grid, runs
        self._columns: dict[str, Real] = {}

    def __getitem__(self, name: str) -> Real:
        """A parameter of every run, shape (runs, 1)."""
        if name not in self._columns:
            self._columns[name] = np.array([[run[name]] for run in self.runs], float)
        return self._columns[name]

    @classmethod
    def parameters(cls, given: Run) -> Sequence[str]:
        """The parameters that this initial condition needs, in a run that gives these."""
        return cls.takes

    @classmethod
    def check(cls, run: Run) -> None:
        """Raise InputError if the parameters do not fit together."""
        return

    @abstractmethod
    def values(self, profiles: Mapping[str, "Profile"]) -> Real:
        """u at t = 0, of shape (runs, points) or one that broadcasts to it."""

    def exact(self, t: float) -> Real | None:
        return None
