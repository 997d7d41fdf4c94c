import numpy as np
import pytest

import rlwsweep
from rlwsweep import plot
from tests.support.sweeps import WAVE

NARROW = {"sigma": 0.01, "x_left": -5, "x_right": 25, "N": 1024, "tau": 0.05, "scheme": "rk"}


def crests(figure):
    """The time, and the place and height of the highest value, of each row."""
    image = figure.Image.I
    x, t = (image.dimension_values(name, expanded=False) for name in "xt")
    u = image.dimension_values("u", flat=False)
    return t, x[u.argmax(axis=1)], u.max(axis=1)


@pytest.mark.parametrize("speed", [0, 1.2])
def test_a_wave_that_jumps_eight_widths_a_snapshot_leaves_its_true_track(speed):
    results = rlwsweep.solve(**WAVE | NARROW | {"T": 12, "output": {"snapshots": 5}})
    figure = plot.spacetime(results, speed=speed)
    t, place, height = crests(figure)
    assert place == pytest.approx((1.5 - speed) * t, abs=0.1)
    assert height == pytest.approx(1.5, rel=0.03)
    assert "too few" not in figure.opts.get().kwargs["title"]


def test_between_snapshots_a_pulse_that_breaks_up_is_near_the_solution():
    keys = NARROW | {"initial": "maxwellian", "T": 10}
    sparse, dense = (rlwsweep.solve(**keys, output={"snapshots": count}) for count in (11, 21))
    image = plot.spacetime(sparse).Image.I
    x = image.dimension_values("x", expanded=False)
    for t in np.arange(2.5, 10):
        truth = dense.field().sel(t=t, method="nearest").interp(x=x).to_numpy()
        assert np.linalg.norm(image.sample(t=t)["u"] - truth) < 0.2 * np.linalg.norm(truth)
    two = rlwsweep.solve(**keys, output={"snapshots": 2})
    assert "too few" in plot.spacetime(two).opts.get().kwargs["title"]


def test_a_wave_that_laps_the_domain_is_followed():
    results = rlwsweep.solve(
        **WAVE | {"x_left": -20, "x_right": 20, "T": 120, "scheme": "rk", "tau": 0.5}
    )
    figure = plot.spacetime(results)
    assert figure.opts.get().kwargs["xlabel"] == "x − 1.5 t"
    assert crests(figure)[1] == pytest.approx(0, abs=0.3)


def test_a_run_on_the_whole_line_is_drawn_in_the_resting_frame():
    results = rlwsweep.solve(initial="soliton", c=0.5, T=200, output={"snapshots": 5})
    t, place, _ = crests(plot.spacetime(results))
    assert place == pytest.approx(1.5 * t, abs=2)
    frames = plot.profile(results)
    for t in (0, 100, 200):
        low, high = frames[t].opts.get().kwargs["xlim"]
        assert 1.5 * t - 20 < low < 1.5 * t < high < 1.5 * t + 20
        assert frames[t].Scatter.Solitons["position"] == pytest.approx([1.5 * t], abs=0.01)


def test_each_line_of_a_waterfall_stands_on_its_time_with_its_crest_in_place():
    results = rlwsweep.solve(**WAVE | {"output": {"snapshots": 3}})
    path = plot.waterfall(results).get(0).array()
    lines = np.split(path, np.flatnonzero(np.isnan(path[:, 0])) + 1)[:-1]
    for t, line in zip((0, 1, 2), lines, strict=True):
        assert np.nanmin(line[:, 1]) == pytest.approx(t, abs=0.01)
        assert line[np.nanargmax(line[:, 1]), 0] == pytest.approx(1.5 * t, abs=0.05)
