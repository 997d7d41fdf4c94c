"""The invariants of rk over 100,000 steps."""

import rlwsweep
from benchmarks.report import Section

CASES = {
    "one solitary wave": {"initial": "soliton", "c": 1},
    "a negative one": {"initial": "soliton", "c": -1.5, "sigma": 3},
    "two, colliding again and again": {
        "initial": "solitons",
        "c1": 1,
        "x1": -15,
        "c2": 0.4,
        "x2": 10,
    },
    "Maxwellian pulse": {"initial": "maxwellian", "width": 3},
    "sine wave": {"initial": "formula", "u0": "sin(pi*x/40)"},
}


def main():
    results = rlwsweep.solve(
        x_left=-40, x_right=40, N=256, tau=0.25, T=25_000, scheme="rk", cases=list(CASES.values())
    )
    drifts = results.table()[["mass_drift", "momentum_drift", "energy_drift"]].to_numpy()
    section = Section("conservation")
    rows = [
        [name, *(f"{drift:.0e}" for drift in row)] for name, row in zip(CASES, drifts, strict=True)
    ]
    section.table(["largest relative change", "mass", "momentum", "energy"], rows)
    errors = results.history(0)["l2_error"].sel(t=[2500, 5000, 10_000, 20_000]).values
    listed = ", ".join(f"{error:.2e}" for error in errors)
    section.text(
        f"The solitary wave's L2 error at t = 2,500, 5,000, 10,000 and 20,000 is {listed}."
    )
    section.save()


if __name__ == "__main__":
    main()
