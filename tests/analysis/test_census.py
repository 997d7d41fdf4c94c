import tomllib

import numpy as np
import pytest

import rlwsweep
from tests.support.sweeps import PULSE, REFERENCE, ROOT, WAVE, final, without

pytestmark = pytest.mark.xdist_group("census")

CONVERGED = REFERENCE["maxwellian"]["computed_converged"]


@pytest.fixture(scope="module")
def demo():
    sigmas = [row["sigma"] for row in CONVERGED]
    return rlwsweep.solve(**PULSE, sigma=[*sigmas, 0.03], tolerance=1e-3, output={"snapshots": 1})


@pytest.mark.parametrize("row", CONVERGED, ids=lambda row: str(row["sigma"]))
def test_converged_counts_heights_and_positions(demo, row):
    run = demo.sel(sigma=row["sigma"])
    solitons = run.solitons()
    assert run.runs["n_solitons"].item() == len(row["heights"])
    assert not run.runs["under_resolved"].item()
    assert solitons["height"].values == pytest.approx(row["heights"], abs=0.005 * row["heights"][0])
    assert solitons["position"].values == pytest.approx(row["positions"], abs=0.01)


def test_it_does_not_count_peaks(demo):
    u = final(demo.sel(sigma=0.04))
    assert ((u > np.roll(u, 1)) & (u > np.roll(u, -1)) & (u > 0.01)).sum() > 5
    assert demo.sel(sigma=0.04).runs["n_solitons"].item() == 1


def test_a_crest_leaving_the_tail_is_counted_apart(demo):
    run = demo.sel(sigma=0.03)
    assert run.table()[["n_solitons", "n_emerging"]].values.tolist() == [[1, 1]]
    crest = run.solitons(emerging=True)
    assert [crest["misfit"].item(), crest["speed_ratio"].item()] == pytest.approx(
        [0.27, 0.85], abs=0.01
    )


@pytest.mark.parametrize("keys", [{"amplitude": -1}, {"amplitude": 1e-3}, {"gamma": 0}])
def test_pure_radiation_counts_zero(keys):
    results = rlwsweep.solve(**PULSE, **keys, sigma=0.1, N=1024, tau=0.2, scheme="rk")
    assert results.runs["n_solitons"].item() == 0


@pytest.mark.parametrize(("c", "x0"), [(0.5, 1.234), (-1.5, -3.21), (0.5, 36.99), (-1.5, -39.01)])
def test_between_grid_points_of_either_sign_and_across_the_seam(c, x0):
    found = rlwsweep.solve(**WAVE | {"c": c, "x0": x0, "N": 384, "scheme": "rk"}).solitons()
    position = (x0 + 2 * (1 + c) + 40) % 80 - 40
    assert [found[name].item() for name in ("height", "position", "speed")] == pytest.approx(
        [3 * c, position, 1 + c], abs=1e-5
    )


def test_the_height_floor_is_one_percent_and_can_be_set():
    keys = without(WAVE, "c") | {
        "initial": "solitons",
        "sigma": 0.01,
        "N": 2048,
        "T": 0.01,
        "c1": 1,
        "x1": -25,
        "x2": 10,
    }
    assert rlwsweep.solve(**keys, c2=[0.0105, 0.0095]).runs["n_solitons"].values.tolist() == [2, 1]
    assert (
        rlwsweep.solve(**keys, c2=0.0095, census={"height_floor": 0.005}).runs["n_solitons"].item()
        == 2
    )


def test_a_collision_leaves_a_small_tail():
    """The shipped example. The equation is not integrable, so the waves do not pass cleanly."""
    keys = tomllib.loads((ROOT / "sweeps/collision.toml").read_text()) | {
        "c1": 4,
        "tolerance": 1e-4,
    }
    results = rlwsweep.solve(**keys)
    solitons = results.solitons()
    assert solitons["height"].values == pytest.approx([12, 0.9], rel=0.01)
    behind = results.field()[-1].sel(x=slice(None, solitons["position"].min().item() - 50))
    assert 10 * keys["tolerance"] < abs(behind).max() < 0.02
