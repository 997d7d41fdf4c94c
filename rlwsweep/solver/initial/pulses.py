"""The built-in initial conditions."""

import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from rlwsweep.arrays import Real
from rlwsweep.errors import InputError
from rlwsweep.solver import solitary
from rlwsweep.solver.grid import Grid
from rlwsweep.solver.initial.shape import Run, Shape

NUMBERED = re.compile(r"([cx])([1-9][0-9]{0,3})")
NEGLIGIBLE_TAIL = 2e-4


def place(grid: Grid, profile: Callable[[Real], Real], centre: Real) -> Real:
    """Sample a pulse, given as a function of the offset from its centre.

    A pulse that reaches an end of the domain wraps round it. One whose tails are negligible there
    is cut off instead, as in the literature, whose smallest published errors come from that cut.
    """
    offset = grid.x - centre
    plain, wrapped = profile(offset), profile(grid.shortest(offset))
    lost = np.abs(wrapped - plain).max(axis=1, keepdims=True)
    height = np.abs(wrapped).max(axis=1, keepdims=True)
    return np.where(lost <= NEGLIGIBLE_TAIL * height, plain, wrapped)


class Solitons(Shape):
    """A sum of solitary waves: c1 at x1, c2 at x2, and so on."""

    @classmethod
    def waves(cls, given: Run) -> list[tuple[str, str]]:
        numbers = [int(match[2]) for name in given if (match := NUMBERED.fullmatch(name))]
        return [(f"c{i}", f"x{i}") for i in range(1, max(numbers, default=1) + 1)]

    @classmethod
    def parameters(cls, given: Run) -> Sequence[str]:
        return [name for wave in cls.waves(given) for name in wave]

    @classmethod
    def check(cls, run: Run) -> None:
        a, gamma = run["a"], run["gamma"]
        for name, _ in cls.waves(run):
            if not solitary.exists(run[name], a, gamma):
                raise InputError(
                    f"{name} = {run[name]:g} gives no solitary wave with a = {a:g} and gamma = "
                    f"{gamma:g}. One needs gamma*c > {max(0, -a):g} or gamma*c < {min(0, -a):g}."
                )

    def values(self, profiles: object) -> Real:
        waves = self.waves(self.runs[0])
        return np.asarray(sum(place(self.grid, self._profile(c), self[x]) for c, x in waves))

    def exact(self, t: float) -> Real | None:
        (c, x), *others = self.waves(self.runs[0])
        if others:
            return None
        crest = self[x] + t * solitary.speed(self[c], self["a"], self["gamma"])
        return self._profile(c)(self.grid.shortest(self.grid.x - crest))

    def _profile(self, c: str) -> Callable[[Real], Real]:
        steepness = solitary.steepness(self[c], self["a"], self["gamma"], self["sigma"])
        return partial(solitary.profile, c=self[c], steepness=steepness)


class Soliton(Solitons):
    """One solitary wave of height 3c at x0."""

    @classmethod
    def waves(cls, given: Run) -> list[tuple[str, str]]:
        return [("c", "x0")]


class Maxwellian(Shape):
    """amplitude exp(-((x - x0)/width)²)"""

    takes = ("amplitude", "x0", "width")

    def values(self, profiles: object) -> Real:
        def pulse(offset: Real) -> Real:
            return self["amplitude"] * np.exp(-((offset / self["width"]) ** 2))

        return place(self.grid, pulse, self["x0"])


class Bore(Shape):
    """A plateau that ends in a tanh front at x0. It starts with a like one, to be periodic."""

    takes = ("amplitude", "x0", "width", "plateau")

    @classmethod
    def check(cls, run: Run) -> None:
        if run["plateau"] >= run["x_right"] - run["x_left"]:
            raise InputError(f"plateau = {run['plateau']:g} must be shorter than the domain.")

    def values(self, profiles: object) -> Real:
        half, width = self["plateau"] / 2, self["width"]

        def pulse(offset: Real) -> Real:
            fronts = np.tanh((offset + half) / width) - np.tanh((offset - half) / width)
            return np.asarray(self["amplitude"] / 2 * fronts)

        return place(self.grid, pulse, self["x0"] - half)
