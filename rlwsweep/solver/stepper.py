"""What every scheme offers the time loop."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from rlwsweep.arrays import Complex, Mask, Real
from rlwsweep.solver.equation import Equation
from rlwsweep.solver.kernels import Kernels

OVERFLOW = "The solution overflowed. Lower the amplitude, or rescale u and gamma."
UNSTABLE = "tau is past the stability limit of this scheme."


class Ledger:
    """The work each run of a batch has taken, and why it failed if it did."""

    def __init__(self, runs: int) -> None:
        self.alive: Mask = np.ones(runs, bool)
        self.any_alive = True
        self.reasons = [""] * runs
        self.products = np.zeros(runs)
        self.restored = np.zeros(runs)

    def fail(self, runs: Mask, reason: str) -> None:
        """Take runs out of the batch. Only the first reason given for a run is kept."""
        for run in np.flatnonzero(runs & self.alive):
            self.reasons[run] = reason
        self.alive &= ~runs
        self.any_alive = bool(self.alive.any())


class Stepper(ABC):
    """Advances a batch by one step of length tau at a time. A failed run stays in its row."""

    order: ClassVar[int]
    # Real FFTs in a typical step, for estimates of cost.
    transforms_per_step: ClassVar[int]

    def __init__(self, equation: Equation, u0: Real, tau: float, kernels: Kernels) -> None:
        self.equation = equation
        self.tau = tau
        self.kernels = kernels
        self.state: Complex = equation.state(u0)
        self.ledger = Ledger(equation.runs)

    @classmethod
    def trusted_orders(cls, equation: Equation, tau: float) -> Real:
        """The order that each mode's error can be relied on to have near tau: (runs, modes)."""
        return np.full(equation.transport.shape, float(cls.order))

    @abstractmethod
    def step(self) -> None:
        """Replace `state` by the state one step later."""
