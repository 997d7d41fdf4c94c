"""Figures of results. Each function returns a HoloViews object."""

from rlwsweep.explore.run_figures import drift, profile, spacetime, spectrum
from rlwsweep.explore.sweep_figures import convergence, heatmap, outcome, staircase

__all__ = [
    "convergence",
    "drift",
    "heatmap",
    "outcome",
    "profile",
    "spacetime",
    "spectrum",
    "staircase",
]
