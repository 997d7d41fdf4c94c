"""The text, figures and tables of each experiment."""

from collections.abc import Callable
from typing import Any, NamedTuple

import holoviews as hv
import pandas as pd

from rlwsweep import plot
from rlwsweep.explore.report import Report
from rlwsweep.figures.style import COLOURS, LAYER, Figure, finish
from rlwsweep.paper.verdicts import METHODS, REFERENCE, published_errors
from rlwsweep.results.results import Results


class Section(NamedTuple):
    title: str
    text: str
    show: Callable[[Report, Results], None]


def _each_scheme(report: Report, results: Results, *figures: Callable[[Results], Figure]) -> None:
    report.text("Left: LCN-MP. Right: LLF-MP.")
    for figure in figures:
        report.figures(*(figure(results.sel(scheme=scheme)) for scheme in METHODS.values()))


def _orders(along: str) -> Callable[[Report, Results], None]:
    def show(report: Report, results: Results) -> None:
        report.figures(*(plot.convergence(results, along, norm) for norm in ("l2", "linf")))
        report.table(results.convergence(along).drop(columns=["step", "reference"]))

    return show


def _error_history(results: Results) -> Figure:
    history = results.history().to_dataframe().reset_index()
    lines = [
        history.hvplot.line("t", f"{norm.lower()}_error", label=norm, color=colour, **LAYER)
        for norm, colour in zip(("L2", "Linf"), COLOURS, strict=False)
    ]
    return finish(hv.Overlay(lines), "t", "error", "Error against the exact solution")


def _error_table(report: Report, results: Results) -> None:
    rows = []
    for row in published_errors(results):
        scheme = METHODS.get(row["method"])
        ours: Any = (
            results.sel(scheme=scheme, c=row["c"], T=row["T"]).table().iloc[0] if scheme else {}
        )
        rows.append({
            "method": row["method"] if scheme else f"{row['method']} (published only)",
            "c": row["c"], "T": row["T"],
            "L2 published": row["l2"], "L2 computed": ours.get("l2_error"),
            "Linf published": row["linf"], "Linf computed": ours.get("linf_error"),
        })  # fmt: skip
    report.table(pd.DataFrame(rows).sort_values(["c", "T"], kind="stable"))


def _errors_tall(report: Report, results: Results) -> None:
    _error_table(report, results)
    report.text("Errors over time for c = 1/3.")
    _each_scheme(report, results.sel(c=1 / 3, T=75), _error_history)


def _errors_low(report: Report, results: Results) -> None:
    _error_table(report, results)
    report.text(
        "The paper's CPU seconds come from its own machine and code, so they get no verdict."
    )
    rows = []
    for setting, seconds in REFERENCE["error_tables"]["published_cpu_seconds"].items():
        runs = results.sel(c=float(setting.removeprefix("c="))).table().set_index("scheme")
        for method, published in seconds.items():
            here = runs["seconds"].get(METHODS.get(method, ""))
            rows.append(
                {
                    "run": setting,
                    "method": method,
                    "seconds published": published,
                    "seconds here": here,
                }
            )
    report.table(pd.DataFrame(rows))


def _maxwellian(report: Report, results: Results) -> None:
    report.figures(*plot.staircase(results))
    columns = [
        "scheme",
        "sigma",
        "n_solitons",
        "tallest_height",
        "spectral_tail",
        "mass_drift",
        "energy_drift",
        "under_resolved",
    ]
    report.table(results.table()[columns])
    for sigma in REFERENCE["maxwellian"]["setup"]["sigma"]:
        report.text(f"sigma = {sigma}", "h3")
        _each_scheme(report, results.sel(sigma=sigma), plot.profile, plot.drift)


def _converged(report: Report, results: Results) -> None:
    finest = results.sel(sigma=0.001)
    report.figures(plot.profile(finest), plot.spectrum(finest))


SECTIONS = {
    "space-accuracy": Section(
        "Accuracy in space",
        "The error falls faster than any power of N: the observed order rises, if unevenly. The "
        "two schemes coincide.",
        _orders("N"),
    ),
    "time-accuracy": Section(
        "Accuracy in time", "Both schemes are of second order.", _orders("tau")
    ),
    "propagation": Section(
        "Propagation of a solitary wave",
        "The computed wave covers the exact one.",
        lambda report, results: _each_scheme(report, results, plot.profile, plot.spacetime),
    ),
    "conservation": Section(
        "Conservation",
        "Momentum is kept to round-off; mass and energy are not. The wave laps "
        "the domain twice, so "
        "the exact solution must wrap round too. Without that the error would be 1.",
        lambda report, results: _each_scheme(report, results, plot.drift, _error_history),
    ),
    "errors-tall": Section(
        "Errors for c = 1/3 and 1/2",
        "ELMP-I/II and ILMP-I/II are other authors' schemes. The paper compares with them and does "
        "not define them, so their figures are copied from it and not computed here.",
        _errors_tall,
    ),
    "errors-low": Section(
        "Errors for c = 0.1 and 0.03",
        "The paper prints 1.84e-5 as the Linf error of LLF-MP at c = 0.03. The scheme gives "
        "1.814e-5, here and in a separate implementation, so that figure is judged against the "
        "recomputed value. The figures for c = 0.03 also depend on the initial wave being cut off "
        "at x = -60, where it is still 1.3e-5 high, and not wrapped round.",
        _errors_low,
    ),
    "two-solitons": Section(
        "Two solitary waves",
        "The paper gives the momentum as 24.210182. That is half of I2 as the paper defines it, "
        "which is 48.420364.",
        lambda report, results: _each_scheme(
            report, results, plot.profile, plot.spacetime, plot.drift
        ),
    ),
    "maxwellian": Section(
        "The Maxwellian pulse",
        "At h = 0.1 the run with sigma = 0.001 is under-resolved: the top tenth of "
        "its spectrum holds "
        "over 3% of the peak, LCN-MP loses 7.8% of the mass, and its tallest wave is 1.697 against "
        "a converged 1.7504. The paper reports about eight solitons.",
        _maxwellian,
    ),
    "maxwellian-converged": Section(
        "The Maxwellian pulse, converged",
        "Not in the paper: with N and tau chosen for a tolerance, sigma = 0.001 "
        "sheds nine solitons.",
        _converged,
    ),
}
