from itertools import product

import holoviews as hv
import pytest

import rlwsweep
from rlwsweep import plot
from rlwsweep.explore.views import opening_view
from tests.support.sweeps import WAVE, without

QUICK = without(WAVE, "c", "T") | {"output": {"snapshots": 2}}
GRID = [{"sigma": s, "c": c, "T": 0.2} for s, c in product([0.5, 1, 2], [0.3, 0.5, 0.7])]


def looks(figure):
    """The colour and marker of each run."""
    return {
        run: (style["color"], style["marker"])
        for layer in figure
        if isinstance(layer, hv.Scatter) and "run" in layer.dimensions()
        for style in [layer.opts.get("style").kwargs]
        for run in layer["run"]
    }


@pytest.mark.parametrize("slip", [{"T": 0.4}, {"c": 0.03}])
def test_a_mistyped_run_changes_neither_axes_nor_colours(slip):
    clean, mistyped = (rlwsweep.solve(**QUICK, cases=c) for c in (GRID, [*GRID, GRID[0] | slip]))
    assert opening_view(mistyped) == opening_view(clean)
    before, after = (looks(plot.outcome(results, "linf_error")) for results in (clean, mistyped))
    assert after.pop(9) not in before.values()
    assert after == before
    assert len(plot.heatmap(mistyped, "linf_error").Rectangles.I) == 9


def test_different_settings_never_look_alike():
    results = rlwsweep.solve(**QUICK, sigma=[1, 2, 3], c=[0.3, 0.5], T=[0.2, 0.4], x0=[0, 1])
    figure = plot.outcome(results, "linf_error")
    runs = results.table().assign(look=looks(figure))
    assert (runs.groupby(["c", "T", "x0"])["look"].nunique() == 1).all()
    assert runs["look"].nunique() == 8
    lines = [layer.opts.get("style").kwargs for layer in figure if isinstance(layer, hv.Curve)]
    assert len({(style["color"], style["line_dash"]) for style in lines}) == len(lines) == 8 + 4
    assert len(hv.render(figure).legend[0].items) == 2 + 4


def test_settings_that_outnumber_the_styles_are_not_joined():
    results = rlwsweep.solve(
        **QUICK, sigma=[1, 2, 3], c=[0.3, 0.4, 0.5], T=[0.1, 0.2, 0.3], x0=[0, 1, 2]
    )
    figure = plot.outcome(results, "linf_error")
    assert not any(isinstance(layer, hv.Curve) for layer in figure)
    assert "for all" in figure.opts.get().kwargs["title"]
