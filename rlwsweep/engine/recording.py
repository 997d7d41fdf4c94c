"""Everything that is kept of a batch of runs at one resolution."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rlwsweep.analysis.census import CREST_PROPERTIES
from rlwsweep.arrays import Index, Real
from rlwsweep.engine.job import Job, Resolution, evenly
from rlwsweep.engine.snapshots import new_snapshots
from rlwsweep.solver.equation import INVARIANTS
from rlwsweep.solver.grid import Grid

DRIFTS = tuple(f"{name}_drift" for name in INVARIANTS)
HISTORY = (*INVARIANTS, *DRIFTS, "l2_error", "linf_error")

# One run's outcomes, by column name. A run has failed if it has a "reason".
Outcomes = dict[str, Any]


class Recording:
    def __init__(self, runs: int, grid: Grid, end: float, steps: int, job: Job) -> None:
        self.grid, self.end, self.steps = grid, end, steps
        self.check_steps = evenly(job.checks, steps)
        self.snapshot_steps = job.output.steps(end, steps)
        self.history_steps = np.union1d(self.check_steps, self.snapshot_steps)

        shape = runs, len(self.snapshot_steps), grid.points
        self.snapshots = new_snapshots(shape, job.memory) if job.output.fields else None
        self.history = np.full((runs, len(self.history_steps), len(HISTORY)), np.nan)
        self.final = np.zeros((runs, grid.points))
        self.crests: list[Real] = []  # for each run: (crests, CREST_PROPERTIES)
        self.outcomes: list[Outcomes] = []

    def times(self, steps: Index) -> Real:
        return np.where(steps == self.steps, self.end, steps * self.end / self.steps)


@dataclass(frozen=True)
class Record:
    """One run: its outcomes, and its row in a recording unless it has nothing else to show."""

    outcomes: Outcomes
    recording: Recording | None = None
    row: int = 0

    @property
    def failed(self) -> bool:
        return "reason" in self.outcomes

    @property
    def resolution(self) -> Resolution:
        return Resolution(self.outcomes["N"], self.outcomes["steps"])

    @property
    def final(self) -> Real:
        assert self.recording
        return np.asarray(self.recording.final[self.row])


@dataclass(frozen=True)
class Block:
    """The rows of one recording that are worth keeping, and the run numbers they belong to."""

    recording: Recording
    rows: Index
    runs: Index

    def sign(self, name: str, outcomes: Mapping[int, Outcomes]) -> None:
        """Note in each run's outcomes where its arrays are kept."""
        for row, number in enumerate(self.runs.tolist()):
            outcomes[number].update(block=name, row=row)

    def crests(self) -> Real:
        """Shape (runs, crests, CREST_PROPERTIES), with NaN after each run's last."""
        found = [self.recording.crests[row] for row in self.rows]
        table = np.full((len(found), max(1, *map(len, found)), len(CREST_PROPERTIES)), np.nan)
        for padded, crests in zip(table, found, strict=True):
            padded[: len(crests)] = crests
        return table


def blocks_of(records: Sequence[Record], numbers: Sequence[int]) -> list[Block]:
    members = defaultdict(list)
    for record, number in zip(records, numbers, strict=True):
        if record.recording and not record.failed:
            members[record.recording].append((record.row, number))
    return [Block(recording, *np.array(pairs).T) for recording, pairs in members.items()]
