"""Figures of results. Each function returns a HoloViews object."""

from rlwsweep.explore.convergence import convergence
from rlwsweep.explore.curves import outcome, staircase
from rlwsweep.explore.heatmap import heatmap
from rlwsweep.explore.run_figures import drift, profile, spacetime, spectrum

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
