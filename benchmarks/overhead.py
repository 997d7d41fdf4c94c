"""What a second worker gains, and what Dask and Zarr cost."""

import tempfile
from pathlib import Path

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


def main():
    section = Section("overhead")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows, walls, shares = [], [], []
        for workers in (1, 2):
            options = "--workers", workers, "--backend", "numpy"
            walls.append(sweep(folder, f"mixed-{workers}", MIXED, *options).seconds)
            solving = rlwsweep.open(folder / f"mixed-{workers}.zarr").runs["seconds"].sum().item()
            shares.append(solving / workers / walls[-1])
            speed_ups = f"{walls[0] / walls[-1]:.2f}", f"{workers * shares[-1] / shares[0]:.2f}"
            rows.append([workers, f"{walls[-1]:.0f}", *speed_ups, f"{1 - shares[-1]:.1%}"])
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
