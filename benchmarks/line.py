"""How often the adaptive scheme meets its tolerance, on cases that it was not tuned on."""

import numpy as np

import rlwsweep
from benchmarks.line_cases import HELD_OUT, seeded_case, true_error
from benchmarks.report import Section


def main():
    errors, estimates = np.empty((2, len(HELD_OUT)))
    for i, case in enumerate(map(seeded_case, HELD_OUT)):
        results = rlwsweep.solve(**case.keys)
        errors[i] = true_error(case, results) / case.keys["tolerance"]
        estimates[i] = results.runs["error_estimate"].item() / case.keys["tolerance"]
    section = Section("line")
    section.table(
        ["measure", "target", "measured"],
        [
            ["cases within tolerance", "98%", f"{(errors <= 1).sum()} of {len(errors)}"],
            ["largest true error over tolerance", 2, f"{errors.max():.2f}"],
            ["the same, median", "", f"{np.median(errors):.2f}"],
            [
                "true error over `error_estimate`, median",
                "",
                f"{np.median(errors / estimates):.2f}",
            ],
            ["the same, largest", "", f"{(errors / estimates).max():.1f}"],
        ],
    )
    section.save()


if __name__ == "__main__":
    main()
