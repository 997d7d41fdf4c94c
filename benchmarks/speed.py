"""The speed targets, as ratios to the baselines in the same run."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np

import rlwsweep
from benchmarks import workloads as w
from benchmarks.baselines import scipy_scheme
from benchmarks.report import BACKENDS, Section, median_seconds, seconds

# Four to a decade, loosest first.
RTOLS = 10.0 ** np.arange(-7, -12, -0.25)


def row(work, against, runs, baseline, solvers, targets):
    """`baseline` is (function, runs it solves). Each backend takes turns with it."""
    function, sampled = baseline
    theirs, *ours = median_seconds(function, *solvers)
    cells = [
        f"**{theirs / sampled / (time / runs):.1f}x** ({1e3 * time / runs:.1f} ms"
        + (")" if target is None else f"; target {target}x)")
        for time, target in zip(ours, targets, strict=True)
    ]
    return [work, f"{against}: {1e3 * theirs / sampled:.0f} ms", *cells]


def second_order(work, keys, sample, targets, distances):
    """The baseline solves runs one by one, so an even sample of them gives its time a run."""
    solvers = [partial(rlwsweep.solve, **keys, backend=backend) for backend in BACKENDS]
    results = [solve() for solve in solvers]
    length = keys["x_right"] - keys["x_left"]
    starts = [
        (results[0].field(run)[0].to_numpy(), results[0].runs["sigma"].values[run])
        for run in sample
    ]

    def baseline():
        return [scipy_scheme(u0, length, keys["T"], keys["tau"], sigma) for u0, sigma in starts]

    plain, fast = map(w.finals, results)
    distances.append((np.abs(plain[sample] - baseline()).max(), np.abs(plain - fast).max()))
    return row(work, "`scipy_scheme`", len(results[0]), (baseline, len(sample)), solvers, targets)


def first_call(cache):
    """Seconds that the first fast solve of a process takes beyond the second."""
    code = (
        "import time, rlwsweep; from benchmarks.workloads import PULSES; rlwsweep.solve\n"
        "def once():\n t = time.perf_counter(); rlwsweep.solve(**PULSES | "
        "{'T': 0.1}, backend='fast')\n"
        " return time.perf_counter() - t\n"
        "print(once() - once())"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "RLWSWEEP_CACHE": cache}
    return float(subprocess.check_output([sys.executable, "-c", code], env=environment))


def main():
    section, distances = Section("speed"), []
    rows = [
        second_order("16 pulses, `lcn`", w.PULSES, [2, 7, 13], (12, 25), distances),
        second_order(
            "256 solitons, `lcn`", w.SOLITONS, list(range(16, 256, 32)), (50, 80), distances
        ),
    ]
    steps = w.cheapest(lambda n: w.our_error(w.ours(n, "numpy")), range(120, 400, 10))
    solvers = [partial(w.ours, steps, backend) for backend in BACKENDS]
    errors = [w.our_error(solve()) for solve in solvers]
    rtol = w.cheapest(lambda rtol: w.error(w.dop853(rtol)), RTOLS)
    work = f"16 pulses to 1e-6, `rk`, {steps} steps"
    rows.append(
        row(
            work,
            f"`scipy_dop853`, rtol {rtol:.1e}",
            16,
            (partial(w.dop853, rtol), 16),
            solvers,
            (4, 8),
        )
    )
    dopri8 = w.diffrax_dopri8()
    compiling = seconds(partial(dopri8, 1e-3))
    rtol = w.cheapest(lambda rtol: w.error(dopri8(rtol)), RTOLS)
    rows.append(
        row(
            "the same",
            f"diffrax Dopri8, rtol {rtol:.1e}",
            16,
            (partial(dopri8, rtol), 16),
            solvers,
            (2.5, 5),
        )
    )
    section.table(["work", "against, a run", "NumPy", "`fast`"], rows)

    with tempfile.TemporaryDirectory() as cache:
        cold, warm = first_call(cache), first_call(cache)
    from_baseline, between = np.max(distances, axis=0)
    section.text(
        f"At T, `lcn` is within {from_baseline:.0e} of `scipy_scheme`, and the two "
        "backends are within "
        f"{between:.0e} of each other. `rk` errs by {max(errors):.1e}. Not in the "
        "table: `fast` takes "
        f"{cold:.1f} s to compile and plan on first use and {warm:.1f} s to load "
        "in later processes; "
        f"diffrax compiles for {compiling:.1f} s."
    )
    section.save()


if __name__ == "__main__":
    main()
