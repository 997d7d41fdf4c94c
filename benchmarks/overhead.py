"""What a second worker gains, and what Dask and Zarr cost."""

import tempfile
from pathlib import Path

import numpy as np

import rlwsweep
from benchmarks.commands import sweep
from benchmarks.report import Section
from benchmarks.workloads import PULSE
from rlwsweep.sweep.plan import LONGEST_BATCH, SHORTEST_BATCH

MIXED = PULSE | {"sigma": {"linspace": [0.02, 0.1, 200]}, "N": [768, 1400], "tau": [0.01, 0.02]}
# Each T is a batch of its own, with next to nothing to compute.
TINY = {
    "initial": "soliton",
    "c": 1,
    "x_left": -30,
    "x_right": 30,
    "N": 32,
    "tau": 1,
    "output": {"fields": False},
}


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


def main():
    section = Section("overhead")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = scaling_rows(folder)
        few, lots = (
            sweep(
                folder,
                f"tiny-{n}",
                TINY | {"T": {"linspace": [0.01, 0.02, n]}},
                "--backend",
                "numpy",
            ).driver_cpu
            for n in (50, 550)
        )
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
    per_task = (lots - few) / 500
    section.text(
        f"The driver and the scheduler together take {1e3 * per_task:.0f} ms of "
        "processor time a task. "
        "So, as a projection, one sweep can keep about "
        f"{float(f'{SHORTEST_BATCH / per_task:.1g}'):,.0f} "
        f"workers busy with the shortest batches ({SHORTEST_BATCH:.0f} s), and about "
        f"{float(f'{LONGEST_BATCH / per_task:.1g}'):,.0f} with those of a large sweep "
        f"({LONGEST_BATCH:.0f} s). It was measured with two."
    )
    section.save()


if __name__ == "__main__":
    main()
