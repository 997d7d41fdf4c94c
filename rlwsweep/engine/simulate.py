"""Advances runs at a given resolution, as many at a time as suit the processor's cache."""

import math
import time
from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np
from threadpoolctl import ThreadpoolController

from rlwsweep.engine.job import Job, Resolution, grid_of
from rlwsweep.engine.recorder import Recorder
from rlwsweep.engine.recording import Record, Recording
from rlwsweep.solver.equation import Equation
from rlwsweep.solver.grid import Grid
from rlwsweep.solver.initial import InitialConditions, Run
from rlwsweep.solver.kernels import new_kernels
from rlwsweep.solver.march import march
from rlwsweep.solver.schemes import SCHEMES

# Fewer grid points than this at a time, and calls cost more than arithmetic; more leave the cache.
TILE_POINTS = 32768
LONG_WORK = 1e8  # points transformed: about half a second
NOT_FINITE = "The initial condition is not finite everywhere on the grid. Check its formula."

_thread_pools = cache(ThreadpoolController)


def tile_size(points: int) -> int:
    return max(1, TILE_POINTS // points)


def equation_of(grid: Grid, runs: Sequence[Run]) -> Equation:
    a, gamma, sigma = np.array([(run["a"], run["gamma"], run["sigma"]) for run in runs], float).T
    return Equation(grid, a, gamma, sigma)


def simulate(runs: Sequence[Run], resolution: Resolution, job: Job) -> list[Record]:
    """The runs must share their scheme, domain and T."""
    grid = grid_of(runs[0], resolution.points)
    recording = Recording(len(runs), grid, runs[0]["T"], resolution.steps, job)
    tiles = math.ceil(len(runs) / tile_size(grid.points))
    # A run that overflows is caught and reported as failed, so NumPy need not warn of it.
    with _thread_pools().limit(limits=1), np.errstate(all="ignore"):
        np.setbufsize(64)  # else NumPy copies broadcast operands; errstate restores the setting
        for first, stop in pairwise(len(runs) * i // tiles for i in range(tiles + 1)):
            _advance(runs, slice(first, stop), recording, job)
    return [Record(outcomes, recording, row) for row, outcomes in enumerate(recording.outcomes)]


def _advance(batch: Sequence[Run], rows: slice, recording: Recording, job: Job) -> None:
    runs, grid, tau = batch[rows], recording.grid, recording.end / recording.steps
    scheme = SCHEMES[runs[0]["scheme"]]
    transformed = len(runs) * grid.points * recording.steps * scheme.transforms_per_step
    kernels = new_kernels(job.backend, is_long=transformed > LONG_WORK)
    began = time.perf_counter()
    initial = InitialConditions(grid, runs)
    u0 = initial.values(job.profiles)
    invalid = np.asarray(~np.isfinite(u0).all(axis=1))
    u0[invalid] = 0
    stepper = scheme(equation_of(grid, runs), u0, tau, kernels)
    stepper.ledger.fail(invalid, NOT_FINITE)

    recorder = Recorder(recording, rows, stepper, initial, u0)
    for step in march(stepper, recorder.stops().tolist(), job.pulse or (lambda: None)):
        recorder.observe(step)
    recorder.finish(job.census)

    shared = {
        "N": grid.points,
        "steps": recording.steps,
        "tau_used": tau,
        "backend": kernels.name,
        "seconds": (time.perf_counter() - began) / len(runs),
    }
    for outcomes in recording.outcomes[rows]:
        outcomes |= shared
