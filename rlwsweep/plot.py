"""Figures of results. Each function returns a HoloViews object."""

from rlwsweep.figures.convergence import convergence
from rlwsweep.figures.curves import outcome, staircase
from rlwsweep.figures.heatmap import heatmap
from rlwsweep.figures.run_figures import drift, profile, spacetime, spectrum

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
