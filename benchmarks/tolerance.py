"""Is a tolerance met, and what does finding N and tau cost against knowing them?"""

import numpy as np
from scipy.fft import next_fast_len

import rlwsweep
from benchmarks.cases import at_resolution, seeded_case, true_error, truth
from benchmarks.report import Section, median_seconds

CASES = 60
FIRST_SEED = 1000  # the search's constants were chosen on the seeds below 900


def least(passes, known):
    """The least whole number that passes, to 3%, given one near it. None if none is near."""
    low, high = 0, known
    while not passes(high):
        low, high = high, int(1.3 * high) + 1
        if high > 4 * known:
            return None
    while high - low > max(1, 0.03 * high):
        middle = (low + high) // 2
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high


def hindsight(keys, converged, points, steps):
    """The fewest FFT-friendly points, then the fewest steps, that meet the tolerance."""

    def friendly(n):
        return 2 * next_fast_len(max(2, -(-n // 2)), real=True)

    def passes(n, count):
        return true_error(at_resolution(keys, friendly(n), count), converged) <= keys["tolerance"]

    generous = 2 * steps
    fewest = friendly(least(lambda n: passes(n, generous), points) or points)
    # The fewest points may leave no room for error in time, so a few more may be cheaper.
    options = {friendly(int(fewest * factor)) for factor in (1, 1.1, 1.25)}
    found = [(n, least(lambda count, n=n: passes(n, count), steps)) for n in sorted(options)]
    return [(n, count) for n, count in found if count] or [(points, steps)]


def main():
    section = Section("tolerance")
    errors, costs = [], []
    for seed in range(FIRST_SEED, FIRST_SEED + CASES):
        case = seeded_case(seed)
        keys = case | {"backend": "numpy"}
        results = rlwsweep.solve(**keys)
        points, steps = (int(results.runs[name].item()) for name in ("N", "steps"))
        converged = truth(case, points)
        errors.append(true_error(results, converged) / keys["tolerance"])
        options = hindsight(keys, converged, points, steps)
        searching, *knowing = median_seconds(
            lambda keys=keys: rlwsweep.solve(**keys),
            *(lambda keys=keys, best=best: at_resolution(keys, *best) for best in options),
            repeats=3,
        )
        costs.append((searching, min(knowing)))
    searching, knowing = np.transpose(costs)
    errors, costs = np.array(errors), searching / knowing
    section.table(
        ["measure", "target", "measured"],
        [
            ["cases within tolerance", "95%", f"{(errors <= 1).sum()} of {CASES}"],
            ["largest true error over tolerance", "3", f"{errors.max():.2f}"],
            [
                "cost over hindsight, all cases together",
                "5",
                f"{searching.sum() / knowing.sum():.1f}",
            ],
            ["cost over hindsight, median", "5", f"{np.median(costs):.1f}"],
            ["cost over hindsight, largest", "5", f"{costs.max():.1f}"],
            ["cases that cost over 5 times", "0", f"{(costs > 5).sum()}"],
        ],
    )
    section.save()


if __name__ == "__main__":
    main()
