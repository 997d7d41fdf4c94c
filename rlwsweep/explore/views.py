"""The views of a sweep by name, and which of them suits it."""

from dataclasses import dataclass

import holoviews as hv

from rlwsweep.errors import InputError
from rlwsweep.figures import curves, run_figures
from rlwsweep.figures.axes import is_gridded, ranked_axes
from rlwsweep.figures.convergence import convergence
from rlwsweep.figures.heatmap import heatmap
from rlwsweep.figures.style import COLOURS, Figure, blank
from rlwsweep.results.frame import has_values
from rlwsweep.results.results import Results
from rlwsweep.results.summary import short
from rlwsweep.schema.columns import DONE, FAILED

KINDS = ("Staircase", "Curves", "Heat map", "Convergence")
RUN_FIGURES = {
    "Profile": run_figures.profile,
    "x-t picture": run_figures.spacetime,
    "Invariants": run_figures.drift,
    "Spectrum": run_figures.spectrum,
}


@dataclass(frozen=True)
class View:
    kind: str
    outcome: str
    x: str
    by: str | None

    def draw(self, results: Results) -> list[Figure]:
        """The figures side by side, or one that says why there are none."""
        try:
            if self.kind == "Staircase":
                return list(curves.staircase(results, self.x, self.by))
            if self.kind == "Heat map":
                figure = heatmap(results, self.outcome, self.x, self.by)
                return [
                    figure[tuple(d.values[0] for d in figure.kdims)]
                    if isinstance(figure, hv.DynamicMap)
                    else figure
                ]
            if self.kind == "Convergence":
                along = "N" if self.x == "h" else self.x
                if along not in ("N", "tau"):
                    raise InputError("Convergence is along tau or N: choose one of them as x.")
                return [
                    convergence(
                        results, along, "l2" if self.outcome == "l2_error" else "linf", self.by
                    )
                ]
            return [curves.outcome(results, self.outcome, self.x, self.by)]
        except InputError as error:
            return [blank(self.x, self.outcome, str(error))]


def opening_view(results: Results) -> View:
    runs, axes = results.table(), ranked_axes(results)
    # Lone solitary waves keep their count, so their error is what is of interest.
    is_exact = bool(len(runs)) and (runs["initial"] == "soliton").all()
    outcome = "linf_error" if is_exact else "n_solitons"
    refined = [name for name in axes if name in ("tau", "N", "h")]
    x = refined[0] if refined and (is_exact or axes[0] in refined) else next(iter(axes), "sigma")
    by = next((name for name in axes if name != x), None)
    if x in refined and is_gridded(results) | (len(axes) == 1):
        kind = "Convergence"
    elif by and runs[by].nunique() > len(COLOURS):
        kind = "Heat map"
    else:
        kind = "Curves" if is_exact else "Staircase"
    return View(kind, outcome, x, by)


def describe_run(results: Results, run: int) -> tuple[str, str]:
    """A run's parameters and outcomes in a line, and what is wrong with it, if anything."""
    runs = results.table().loc[[run]]
    found = runs.iloc[0]
    names = [*results.axes, "scheme", "N", "tau", "n_solitons", "linf_error", "error_estimate"]
    line = ", ".join(
        f"{name} = {short(found[name])}" for name in dict.fromkeys(names) if has_values(runs[name])
    )
    if found["status"] != DONE:
        return line, f"Failed. {found['reason']}" if found["status"] == FAILED else "Still pending."
    warnings = {
        "under_resolved": "Under-resolved.",
        "touches_boundary": "Waves reach the boundary.",
    }
    return line, " ".join(text for flag, text in warnings.items() if found[flag])
