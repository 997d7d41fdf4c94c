"""What the engine is asked to do, apart from the runs themselves."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rlwsweep.analysis.census import CensusSettings
from rlwsweep.arrays import Index
from rlwsweep.solver.grid import Grid, pieces
from rlwsweep.solver.initial import Profile, Run
from rlwsweep.solver.march import Pulse

# Drift is measured this many times a run, whatever is asked of the output.
CHECKS = 41


def evenly(count: int, steps: int) -> Index:
    """Up to `count` step numbers from first to last. A count of one is the last alone."""
    return np.unique(np.rint(np.linspace(steps, 0, count)).astype(int))


@dataclass(frozen=True)
class Output:
    times: tuple[float, ...] | None = None
    snapshots: int = CHECKS
    fields: bool = True

    def steps(self, end: float, steps: int) -> Index:
        """The step numbers of the snapshots. The last step is always one."""
        if self.times is None:
            return evenly(self.snapshots, steps)
        times = np.minimum([*self.times, end], end)
        return np.unique(np.rint(times / end * steps).astype(int))


class Resolution(NamedTuple):
    points: int
    steps: int

    @classmethod
    def of(cls, run: Run) -> "Resolution":
        """The resolution that a run states. What its tolerance must choose is 0."""
        return cls(run.get("N", 0), pieces(run["T"], run["tau"]) if "tau" in run else 0)


def grid_of(run: Run, points: int) -> Grid:
    return Grid(run["x_left"], run["x_right"], points)


def batch_key(run: Run) -> tuple[object, ...]:
    """Runs with equal keys can advance together."""
    shared = run["scheme"], run["x_left"], run["x_right"], run["T"]
    return *shared, Resolution.of(run), "tolerance" in run


@dataclass(frozen=True)
class Job:
    output: Output = field(default_factory=Output)
    census: CensusSettings = field(default_factory=CensusSettings)
    verify: bool = False
    profiles: Mapping[str, Profile] = field(default_factory=dict)
    backend: str = "auto"
    checks: int = CHECKS
    # Snapshots of one batch beyond this many bytes wait in a temporary file.
    memory: float = 64e6
    pulse: Pulse | None = None

    def sketch(self) -> "Job":
        """For runs that are only compared with, and need little but their final state."""
        return replace(self, output=Output(snapshots=1, fields=False), checks=5)
