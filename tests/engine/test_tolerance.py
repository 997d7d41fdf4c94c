import numpy as np
import pytest

import rlwsweep
from benchmarks.cases import seeded_case, true_error, truth
from tests.support.sweeps import WAVE, without

FREE = without(WAVE, "N", "tau") | {"x_left": -60, "x_right": 60}


def test_the_true_error_is_within_tolerance_on_seeded_cases():
    ratios = []
    for seed in range(2000, 2054):
        keys = seeded_case(seed)
        results = rlwsweep.solve(**keys, output={"snapshots": 1})
        assert results.runs["error_estimate"].item() <= keys["tolerance"]
        ratios.append(
            true_error(results, truth(keys, results.runs["N"].item())) / keys["tolerance"]
        )
    assert np.mean(np.array(ratios) <= 1) >= 0.95
    assert max(ratios) <= 3


@pytest.mark.parametrize("seed", [423, 609, 873])
def test_a_few_long_steps_are_not_taken_to_converge_at_high_order(seed):
    """In these low bores the error lies in short waves, and falls only as tau² at first."""
    keys = seeded_case(seed)
    results = rlwsweep.solve(**keys)
    assert true_error(results, truth(keys, results.runs["N"].item())) <= keys["tolerance"]


@pytest.mark.parametrize("scheme", ["lcn", "llf", "rk"])
@pytest.mark.parametrize("stated", [{}, {"N": 300}, {"h": 0.3}, {"tau": 0.007}])
def test_it_replaces_N_tau_or_both(scheme, stated):
    run = rlwsweep.solve(**FREE, **stated, scheme=scheme, tolerance=1e-4).table().iloc[0]
    assert run["linf_error"] <= 1e-4
    assert run["count_verified"]
    assert {name: run[name] for name in stated} == stated
    assert run["tau_used"] * run["steps"] == pytest.approx(2)


def test_rk_is_its_default_and_runs_share_batches():
    table = rlwsweep.solve(**FREE | {"c": np.linspace(0.5, 0.6, 12)}, tolerance=1e-6).table()
    assert set(table["scheme"]) == {"rk"}
    assert table["block"].nunique() <= 4


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"tolerance": 1e-17}, "no longer lowers"),
        ({"tolerance": 1e-8, "N": 64}, "N = 64 is too coarse"),
        ({"tolerance": 1e-8, "tau": 0.1, "scheme": "lcn"}, "tau is too large"),
        ({"tolerance": 1e-16, "scheme": "lcn"}, "past the limits"),
    ],
)
def test_an_unreachable_tolerance_fails_with_the_best_estimate(keys, cause):
    run = rlwsweep.solve(**FREE, **keys).table().iloc[0]
    assert run["status"] == 2
    assert cause in run["reason"]
    assert f"best estimate {run['error_estimate']:.2g}" in run["reason"]
    assert run["error_estimate"] > keys["tolerance"]


def test_a_zero_state_meets_any_tolerance():
    keys = without(FREE, "c") | {
        "initial": "maxwellian",
        "amplitude": [0, 1e200],
        "tolerance": 1e-9,
    }
    assert rlwsweep.solve(**keys).runs["status"].values.tolist() == [1, 2]


@pytest.mark.parametrize("keys", [{"scheme": "lcn"}, {"scheme": "llf"}, {"scheme": "rk", "N": 64}])
def test_verify_estimates_the_true_error(keys):
    run = rlwsweep.solve(**WAVE | keys, verify=True).table().iloc[0]
    assert 0.8 < run["error_estimate"] / run["linf_error"] < 3
    assert run["count_verified"]


def test_verify_sees_a_count_that_does_not_survive():
    keys = {
        "initial": "maxwellian",
        "x_left": -10,
        "x_right": 40,
        "T": 15,
        "tau": 0.02,
        "sigma": 0.003,
    }
    assert rlwsweep.solve(**keys, N=[160, 1024], verify=True).runs[
        "count_verified"
    ].values.tolist() == [False, True]
