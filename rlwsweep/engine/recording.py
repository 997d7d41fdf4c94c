"""Blocks: runs whose arrays are kept together."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rlwsweep.analysis.census import CREST_PROPERTIES
from rlwsweep.arrays import Index, Real
from rlwsweep.engine.outcomes import Outcomes as Outcomes
from rlwsweep.engine.record import DRIFTS as DRIFTS
from rlwsweep.engine.record import HISTORY as HISTORY
from rlwsweep.engine.record import Record, Trace


@dataclass(frozen=True)
class Block:
    """Runs that share their grid and their times, with their numbers."""

    traces: Sequence[Trace]
    runs: Index

    def sign(self, name: str, outcomes: Mapping[int, Outcomes]) -> None:
        """Note in each run's outcomes where its arrays are kept."""
        for row, number in enumerate(self.runs.tolist()):
            outcomes[number].update({"block": name, "row": row})

    def history(self) -> Real:
        return np.array([trace.history for trace in self.traces])

    def u(self, runs: slice, times: slice) -> Real:
        kept = [trace.snapshots for trace in self.traces[runs] if trace.snapshots]
        return np.array([[u[i] for i in range(len(u.t))[times]] for u in kept])

    def crests(self) -> Real:
        """Shape (runs, crests, CREST_PROPERTIES), with NaN after each run's last."""
        found = [trace.census.crests for trace in self.traces]
        table = np.full((len(found), max(1, *map(len, found)), len(CREST_PROPERTIES)), np.nan)
        for padded, crests in zip(table, found, strict=True):
            padded[: len(crests)] = crests
        return table


def blocks_of(records: Sequence[Record], numbers: Sequence[int]) -> list[Block]:
    members = defaultdict(list)
    for record, number in zip(records, numbers, strict=True):
        if (trace := record.trace) and not record.failed:
            members[trace.grid, trace.history_t.tobytes()].append((trace, number))
    return [
        Block([trace for trace, _ in pairs], np.array([number for _, number in pairs]))
        for pairs in members.values()
    ]
