"""Where u(t, x) waits until a batch is finished."""

import tempfile
import weakref

import numpy as np

from rlwsweep.arrays import Index, Real


class Snapshots:
    """An array of shape (runs, times, points), in memory."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self.shape = shape
        self._array = np.zeros(shape)

    def write(self, first_run: int, time: int, u: Real) -> None:
        self._array[first_run : first_run + len(u), time] = u

    def read(self, runs: Index, times: slice) -> Real:
        return self._array[runs, times]


class SpilledSnapshots(Snapshots):
    """The same in a nameless temporary file. A memory map would count as the worker's memory."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self.shape = shape
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def write(self, first_run: int, time: int, u: Real) -> None:
        for run, values in enumerate(u, first_run):
            self._seek(run, time)
            self._file.write(values.tobytes())

    def read(self, runs: Index, times: slice) -> Real:
        first, stop, _ = times.indices(self.shape[1])
        out = np.zeros((len(runs), stop - first, self.shape[2]))
        for run, values in zip(runs, out, strict=True):
            self._seek(run, first)
            self._file.readinto(values.data)
        return out

    def _seek(self, run: int, time: int) -> None:
        self._file.seek(8 * self.shape[2] * (int(run) * self.shape[1] + time))


def new_snapshots(shape: tuple[int, int, int], memory: float) -> Snapshots:
    fits = 8 * shape[0] * shape[1] * shape[2] <= memory
    return Snapshots(shape) if fits else SpilledSnapshots(shape)
