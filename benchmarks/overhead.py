"""What a second worker gains, and what Dask and Zarr cost."""

import tempfile
from pathlib import Path

import numpy as np

import rlwsweep
from benchmarks.commands import sweep
from benchmarks.report import Section
from benchmarks.workloads import PULSE
from rlwsweep.sweep.definition import load_sweep
from rlwsweep.sweep.plan import LONGEST_BATCH, SHORTEST_BATCH, plan

MIXED = PULSE | {"sigma": {"linspace": [0.02, 0.1, 200]}, "N": [768, 1400], "tau": [0.01, 0.02]}
# Each T and domain is a batch of its own, with next to nothing to compute. More than a dozen values
# on one axis would be pooled.
TINY = {
    "initial": "formula", "u0": "0", "N": 32, "tau": 1, "output": {"fields": False},
    "T": {"linspace": [0.01, 0.02, 8]}, "x_left": {"linspace": [-37, -30, 8]},
}  # fmt: skip


def mixed(folder, turn, workers):
    """Seconds from launch to exit, and seconds that a worker spent in the solver."""
    options = "--workers", workers, "--backend", "numpy"
    wall = sweep(folder, f"mixed-{turn}", MIXED, *options).seconds
    solving = rlwsweep.open(folder / f"mixed-{turn}.zarr").runs["seconds"].sum().item()
    return wall, solving / workers


def scaling_rows(folder):
    """In the order 1, 2, 2, 1, so that a drift in the machine's speed falls on both alike."""
    turns = [mixed(folder, turn, workers) for turn, workers in enumerate((1, 2, 2, 1))]
    walls, solving = np.transpose([np.mean(turns[::3], axis=0), np.mean(turns[1:3], axis=0)])
    shares = solving / walls
    return [
        [
            i + 1,
            f"{walls[i]:.0f}",
            f"{walls[0] / walls[i]:.2f}",
            f"{(i + 1) * shares[i] / shares[0]:.2f}",
            f"{1 - shares[i]:.1%}",
        ]
        for i in range(2)
    ]


def driver_capacity(folder):
    costs = []
    for ends in (1, 9):
        keys = TINY | {"x_right": list(range(30, 30 + ends))}
        loaded = load_sweep(keys)
        tasks = len(plan(dict(enumerate(loaded.runs)), loaded.job, 2))
        usage = sweep(folder, f"tiny-{ends}", keys, "--backend", "numpy", "--workers", 2)
        costs.append((usage.driver_cpu, tasks))
    ((seconds, tasks),) = np.diff(costs, axis=0)
    assert tasks >= 500, "too few tasks to time"
    per_task = seconds / tasks
    few, lots = (float(f"{batch / per_task:.1g}") for batch in (SHORTEST_BATCH, LONGEST_BATCH))
    return (
        f"The driver and the scheduler together take {1e3 * per_task:.0f} ms of processor time a "
        f"task. So, as a projection, one sweep can keep about {few:,.0f} workers busy with the "
        f"shortest batches ({SHORTEST_BATCH:.0f} s), and about {lots:,.0f} with those of a large "
        f"sweep ({LONGEST_BATCH:.0f} s). It was measured with two."
    )


def main():
    section = Section("overhead")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = scaling_rows(folder)
        capacity = driver_capacity(folder)
    section.text("800 pulses of mixed N and tau with NumPy, from launch to exit:")
    section.table(
        [
            "workers",
            "seconds",
            "speed-up",
            "the same at equal solver speed",
            "workers' time outside the solver",
        ],
        rows,
    )
    section.text(capacity)
    section.save()


if __name__ == "__main__":
    main()
