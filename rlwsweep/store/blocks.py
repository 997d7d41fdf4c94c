"""A block: the arrays of runs that were computed together, in a group of its own under blocks/.

Every attempt at a batch makes blocks with new names, so a chunk has one writer even if a task is
repeated. A block counts only once the run table names it, and is never changed afterwards.
"""

import itertools
import math
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlwsweep.analysis.census import CREST_PROPERTIES
from rlwsweep.arrays import Real
from rlwsweep.engine.recording import HISTORY, Block
from rlwsweep.store.location import Location
from rlwsweep.store.zarr_io import Keys, bind, new_array, read_metadata, reading, write_metadata

CHUNK_BYTES = 2**20

Region = tuple[slice, ...]


def write_block(location: Location, block: Block) -> str:
    """Returns the block's name."""
    name = uuid.uuid4().hex[:16]
    path, first = f"blocks/{name}", block.traces[0]
    attributes = {
        "history_t": first.history_t.tolist(),
        "history_quantities": HISTORY,
        "crest_properties": CREST_PROPERTIES,
    }

    def store(array: str, dimensions: Sequence[str], values: NDArray[Any]) -> None:
        write_array(
            location, f"{path}/{array}", dimensions, values.shape, values.__getitem__, values.dtype
        )

    store("run", ["run"], block.runs.astype(np.int64))
    store("history", ["run", "history_t", "quantity"], block.history())
    store("crests", ["run", "crest", "property"], block.crests())
    if snapshots := first.snapshots:
        store("t", ["t"], snapshots.t)
        store("x", ["x"], first.grid.x)
        shape = len(block.runs), len(snapshots.t), first.grid.points
        write_array(
            location, f"{path}/u", ["run", "t", "x"], shape,
            lambda region: block.u(*region[:2]),
        )  # fmt: skip
    attributes["arrays"] = ["run", "history", "crests", *(["t", "x", "u"] if snapshots else [])]
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    write_metadata(location, path, document, atomic=False)
    return name


def write_array(
    location: Location,
    path: str,
    dimensions: Sequence[str],
    shape: tuple[int, ...],
    part: Callable[[Region], NDArray[Any]],
    dtype: Any = np.float64,
) -> None:
    """One chunk at a time, with a checksum of each in the array's attributes."""
    chunks = _chunk_shape(shape)
    metadata = new_array(shape, chunks, dtype, dimensions, np.nan if dtype == np.float64 else 0)
    array = bind(Keys(location, read_only=False, atomic=False), path, metadata)
    checksums = []
    for region in _regions(shape, chunks):
        array[region] = values = part(region)
        checksums.append(_checksum(values))
    write_metadata(location, path, metadata | {"attributes": {"crc32": checksums}}, atomic=False)


class CheckedArray:
    """Reads only the chunks asked for, and raises unless they hold what was written."""

    def __init__(self, location: Location, path: str) -> None:
        self._location, self._path = location, path
        self._metadata = read_metadata(location, path)
        with reading(location, path):
            array = self._array
            self.shape, self.chunks, self.dtype = array.shape, array.chunks, array.dtype
            self._counts = [math.ceil(n / c) for n, c in zip(self.shape, self.chunks, strict=True)]
            self._checksums = np.reshape(array.attrs["crc32"], self._counts)
        self.ndim = len(self.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return CheckedArray, (self._location, self._path)

    @cached_property
    def _array(self) -> Any:
        return bind(Keys(self._location, read_only=True), self._path, self._metadata)

    def regions(self) -> Iterator[Region]:
        return _regions(self.shape, self.chunks)

    def __getitem__(self, key: Any) -> NDArray[Any]:
        """Takes integers, slices, and arrays of indices that each apply to their own axis."""
        given = key if isinstance(key, tuple) else (key,)
        given += (slice(None),) * (self.ndim - len(given))
        wanted = [np.atleast_1d(np.arange(n)[k]) for n, k in zip(self.shape, given, strict=True)]
        owners = [indices // size for indices, size in zip(wanted, self.chunks, strict=True)]
        out = np.empty([len(indices) for indices in wanted], self.dtype)
        for chunk in itertools.product(*(np.unique(owner).tolist() for owner in owners)):
            places = [np.flatnonzero(owner == c) for owner, c in zip(owners, chunk, strict=True)]
            inside = [w[p] % size for w, p, size in zip(wanted, places, self.chunks, strict=True)]
            out[np.ix_(*places)] = self._chunk(chunk)[np.ix_(*inside)]
        return out[tuple(slice(None) if isinstance(k, slice) or np.ndim(k) else 0 for k in given)]

    def _chunk(self, index: tuple[int, ...]) -> NDArray[Any]:
        with reading(self._location, self._path):
            values = np.asarray(self._array.blocks[index])
            if _checksum(values) != self._checksums[index]:
                raise ValueError(f"chunk c.{'.'.join(map(str, index))} is not what was written")
        return values


class StoredBlock:
    """Opens its arrays as they are asked for."""

    def __init__(self, location: Location, name: str) -> None:
        self._location, self._path = location, f"blocks/{name}"
        self.array = lru_cache(None)(lambda array: CheckedArray(location, f"{self._path}/{array}"))

    @cached_property
    def attributes(self) -> dict[str, Any]:
        with reading(self._location, self._path):
            return dict(read_metadata(self._location, self._path)["attributes"])

    @property
    def history_t(self) -> Real:
        return np.array(self.attributes["history_t"])


def _chunk_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """About CHUNK_BYTES, filled from the last axis, which is never split."""
    chunks, room = [max(1, shape[-1])], CHUNK_BYTES // 8 // max(1, shape[-1])
    for size in reversed(shape[:-1]):
        chunks.insert(0, max(1, min(size, room)))
        room //= max(1, size)
    return tuple(chunks)


def _regions(shape: Sequence[int], chunks: Sequence[int]) -> Iterator[Region]:
    starts = (
        [slice(i, min(i + c, n)) for i in range(0, n, c)]
        for n, c in zip(shape, chunks, strict=True)
    )
    return itertools.product(*starts)


def _checksum(values: NDArray[Any]) -> int:
    return zlib.crc32(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
