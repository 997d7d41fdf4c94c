"""Initial conditions given by a profile's samples."""

import numpy as np

from rlwsweep.arrays import Real
from rlwsweep.solver.grid import Grid
from rlwsweep.solver.initial.profile import Profile
from rlwsweep.solver.initial.shape import Shape

LANDMARKS = 8
FADE_SAMPLES, FADE_SHARE = 3, 0.01  # on the whole line, how far beyond its ends a profile fades


class FromProfile(Shape):
    """amplitude times a profile, which the run names by its digest."""

    takes = ("amplitude", "file")

    @property
    def _profile(self) -> Profile:
        return self.profiles[self.runs[0]["profile"]]

    def at(self, x: Real) -> Real:
        profile = self._profile
        u = profile.at(x)
        if not self.is_periodic:
            # Measured ends are small and not zero, and a step down to zero could not be resolved.
            assert profile.x is not None
            (left, right), spacings = profile.span, np.diff(profile.x[[0, 1, -2, -1]])[::2]
            widths = np.maximum(FADE_SAMPLES * spacings, FADE_SHARE * (right - left))
            for end, beyond, width in zip((0, -1), (left - x, x - right), widths, strict=True):
                u = np.where(beyond > 0, profile.u[end] * np.exp(-((beyond / width) ** 2)), u)
        return np.asarray(self["amplitude"] * u)

    def on_domain(self, domain: Grid, x: Real) -> Real:
        return self["amplitude"] * self._profile.on(domain) if x is domain.x else self.at(x)

    def landmarks(self) -> Real:
        """The sharpest sample in each of a few stretches of the profile."""
        x, u = self._profile.x, self._profile.u
        if x is None:
            return np.empty(0)
        sharpness = np.abs(np.diff(u, 2))
        stretches = np.array_split(np.arange(len(sharpness)), min(LANDMARKS, len(sharpness)))
        return x[[1 + part[sharpness[part].argmax()] for part in stretches]]
