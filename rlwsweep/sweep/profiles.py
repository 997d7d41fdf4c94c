"""Gives each run that starts from samples the digest of their content."""

import warnings
from collections.abc import Collection, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from rlwsweep.inputs.profiles import from_array, from_function, read_profile
from rlwsweep.solver.grid import Grid
from rlwsweep.solver.initial import Profile, Run
from rlwsweep.sweep.cases import resolve_path

# A step of this share of the height, where the ends meet, is worth a warning.
MAX_JUMP = 1e-3
ARRAY, FUNCTION = "<array>", "<function>"


def is_samples(value: Any) -> bool:
    """True for an array or a function given where a name or a formula may stand."""
    if isinstance(value, str | Mapping):
        return False
    if callable(value):
        return True
    return isinstance(value, Collection) and not isinstance(next(iter(value), ""), str | PathLike)


class Profiles:
    def __init__(self, folder: Path, samples: Any = None) -> None:
        """`samples` is an array or a function from Python, to use in place of a file."""
        self._folder, self._samples = folder, samples
        self._digests: dict[tuple[object, ...], str] = {}
        self.by_digest: dict[str, Profile] = {}

    def identify(self, run: Run) -> None:
        key = run["file"], run["x_left"], run["x_right"]
        if key not in self._digests:
            profile = self._load(*key)
            jump = profile.jump(Grid(*key[1:], points=4))
            if jump > MAX_JUMP and profile.digest not in self.by_digest:
                warnings.warn(
                    f"The ends of the profile {run['file']} do not join: it steps by {jump:.1%} of "
                    "its height. The domain is periodic, so the step will shed waves of its own. "
                    "Taper the profile, or fit x_left and x_right to it.",
                    stacklevel=2,
                )
            self._digests[key] = profile.digest
            self.by_digest.setdefault(profile.digest, profile)
        run["profile"] = self._digests[key]

    def _load(self, file: str, x_left: float, x_right: float) -> Profile:
        if self._samples is None:
            return read_profile(resolve_path(self._folder, file))
        if callable(self._samples):
            return from_function(self._samples, x_left, x_right)
        return from_array(self._samples)
