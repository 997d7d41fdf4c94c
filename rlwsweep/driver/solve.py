"""A sweep in this process and in memory."""

import math
from dataclasses import replace
from typing import Any

import psutil

from rlwsweep.driver.backend import choose_backend
from rlwsweep.engine.compute import compute
from rlwsweep.engine.recording import blocks_of
from rlwsweep.errors import InputError
from rlwsweep.results.results import Results
from rlwsweep.results.sources import MemoryBlock, MemorySource
from rlwsweep.schema.table import RunTable
from rlwsweep.sweep.definition import load_sweep
from rlwsweep.sweep.plan import whole_batches


def solve(*, backend: str | None = None, **keys: Any) -> Results:
    """Compute a sweep given by the keys of a sweep file. Starts no process and writes no store.

    `initial` may also be an array of u, a pair (x, u), or a function of x. `backend` is "numpy"
    or "fast"; the default is the fast kernels where they are installed.
    """
    sweep = load_sweep(keys)
    job = replace(sweep.job, backend=choose_backend(backend), memory=math.inf)
    table = RunTable()
    batches = whole_batches(table.include(sweep.runs), job)
    needed = sum(batch.size_in_bytes(job) for batch in batches)
    if 2 * needed > psutil.virtual_memory().total:
        raise InputError(
            f"These results take {needed / 1e9:,.0f} GB, too much to hold in memory. "
            "Keep fewer snapshots, or use rlwsweep.run with a store."
        )

    blocks: dict[str, MemoryBlock] = {}
    for batch in batches:
        records = compute(batch.runs, job)
        outcomes = {n: record.outcomes for n, record in zip(batch.numbers, records, strict=True)}
        for block in blocks_of(records, batch.numbers):
            blocks[name := str(len(blocks))] = MemoryBlock(block)
            block.sign(name, outcomes)
        for number, found in outcomes.items():
            table.record(number, found)
    return Results(MemorySource(table, job, blocks))
