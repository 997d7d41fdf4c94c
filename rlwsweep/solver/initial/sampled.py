"""Initial conditions given by a profile's samples."""

from collections.abc import Mapping

from rlwsweep.arrays import Real
from rlwsweep.solver.initial.profile import Profile
from rlwsweep.solver.initial.shape import Shape


class FromProfile(Shape):
    """amplitude times a profile, which the run names by its digest."""

    takes = ("amplitude", "file")

    def values(self, profiles: Mapping[str, Profile]) -> Real:
        return self["amplitude"] * profiles[self.runs[0]["profile"]].on(self.grid)
