"""Transforms by FFTW, with its plans remembered on disk."""

import contextlib
import os
import threading
from functools import cache
from pathlib import Path

import numpy as np
import platformdirs
import pyfftw

from rlwsweep.solver.kernels.plain import Fourier

# Timing candidate plans takes up to this long a direction, once for each N and machine.
PLANNING_SECONDS = 0.5

_planning = threading.Lock()


class FftwFourier(Fourier):
    def __init__(self, runs: int, fields: int, points: int) -> None:
        self.values = pyfftw.zeros_aligned((runs, fields, points), np.float64, n=64)
        self.spectra = pyfftw.zeros_aligned((runs, fields, points // 2 + 1), np.complex128, n=64)
        self._plans: dict[int, list[pyfftw.FFTW]] = {}

    def to_values(self, runs: int) -> None:
        (self._plans.get(runs) or self._plan(runs))[1].execute()

    def to_spectra(self, runs: int) -> None:
        (self._plans.get(runs) or self._plan(runs))[0].execute()

    def _plan(self, runs: int) -> list[pyfftw.FFTW]:
        with _planning:
            _measure(self.values.shape[-1])
            # Estimating leaves the buffers alone, and reuses what was measured for one row.
            self._plans[runs] = _plans(self.values[:runs], self.spectra[:runs], "FFTW_ESTIMATE")
        return self._plans[runs]


def _plans(values: np.ndarray, spectra: np.ndarray, effort: str) -> list[pyfftw.FFTW]:
    options = {"flags": (effort, "FFTW_DESTROY_INPUT"), "planning_timelimit": PLANNING_SECONDS}
    return [
        pyfftw.FFTW(values, spectra, direction="FFTW_FORWARD", **options),
        pyfftw.FFTW(spectra, values, direction="FFTW_BACKWARD", **options),
    ]


@cache
def _measure(points: int) -> None:
    folder = Path(os.environ.get("RLWSWEEP_CACHE") or platformdirs.user_cache_dir("rlwsweep"))
    path = folder / f"fftw-{pyfftw.__version__}-{points}.wisdom"
    with contextlib.suppress(OSError):
        if pyfftw.import_wisdom((path.read_bytes(), b"", b""))[0]:
            return
    scratch = FftwFourier(1, 1, points)
    _plans(scratch.values, scratch.spectra, "FFTW_MEASURE")
    with contextlib.suppress(OSError):  # the cache only saves time
        folder.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_bytes(pyfftw.export_wisdom()[0])
        partial.replace(path)
