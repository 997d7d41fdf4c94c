"""Where results come from: a store, or the memory of `solve`."""

from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from rlwsweep.arrays import Real
from rlwsweep.engine.job import Job
from rlwsweep.engine.recording import Block
from rlwsweep.schema.table import RunTable

if TYPE_CHECKING:
    from rlwsweep.store.location import Location


class Arrays(Protocol):
    """A block. Its arrays are u, t, history and crests, as docs/store.md lays them out."""

    @property
    def history_t(self) -> Real: ...

    def array(self, name: str) -> Any: ...


class Source(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def job(self) -> Job: ...

    @property
    def table(self) -> RunTable: ...

    def block(self, name: str) -> Arrays: ...

    def again(self) -> "Source":
        """The source as it is now: itself if nothing has changed."""


class StoreSource:
    def __init__(self, location: "Location") -> None:
        from rlwsweep.store import blocks, root, settings  # solve does without Zarr

        self.location = location
        self.name = location.address.rstrip("/").rpartition("/")[2]
        self._root = root.read_root(location)
        self.job = settings.job_of(self._root.settings)
        self.block = lru_cache(256)(lambda name: blocks.StoredBlock(location, name))

    def __reduce__(self) -> tuple[Any, ...]:
        return StoreSource, (self.location,)

    @cached_property
    def table(self) -> RunTable:
        from rlwsweep.store.columns import read_table

        return read_table(self.location, self._root)

    def again(self) -> "StoreSource":
        from rlwsweep.store.columns import read_column

        now = StoreSource(self.location)
        if now._root.n_runs == self._root.n_runs > 0:
            status = read_column(self.location, "status", "status", slice(0, now._root.n_runs))
            if np.array_equal(status, self.table.columns["status"]):
                return self
        return now if now._root.n_runs else self


class MemoryBlock:
    def __init__(self, block: Block) -> None:
        snapshots, self.history_t = block.traces[0].snapshots, block.traces[0].history_t
        self._arrays = {
            "t": snapshots and snapshots.t,
            "history": block.history(),
            "crests": block.crests(),
            "u": block.u(slice(None), slice(None)) if snapshots else None,
        }

    def array(self, name: str) -> Any:
        return self._arrays[name]


class MemorySource:
    name = "in memory"

    def __init__(self, table: RunTable, job: Job, blocks: Mapping[str, MemoryBlock]) -> None:
        self.table, self.job, self._blocks = table, job, blocks

    def block(self, name: str) -> MemoryBlock:
        return self._blocks[name]

    def again(self) -> "MemorySource":
        return self
