import numpy as np
import pytest

import rlwsweep
from rlwsweep.engine.compute import compute
from rlwsweep.sweep.definition import load_sweep
from tests.support.sweeps import WAVE

POSITIONS = [3.3, 17]
PASSING = WAVE | {"c": 1, "N": 256, "T": 12, "output": {"gauges": POSITIONS}}


def records(keys):
    sweep = load_sweep(keys)
    return compute(list(sweep.runs), sweep.job)


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({"scheme": "rk", "tau": 0.75}, 1e-4),
        ({"scheme": "lcn", "tau": 0.01}, 2e-3),
        ({"scheme": "llf", "tau": 0.01}, 2e-3),
        ({"scheme": "ilmp2", "tau": 0.02, "N": 2048}, 6e-3),
    ],
)
def test_gauges_follow_a_solitary_wave_and_catch_its_crest(keys, error):
    gauges = records(PASSING | keys)[0].trace.gauges
    exact = 3 / np.cosh(np.sqrt(1 / 8) * (POSITIONS - 2 * gauges.t[:, None])) ** 2
    assert gauges.t[[0, -1]].tolist() == [0, 12]
    assert np.abs(gauges.u - exact).max() < error
    assert gauges.u.max(axis=0) == pytest.approx([3, 3], rel=3e-3)


def test_a_crest_that_forms_during_the_run_is_caught():
    keys = {"initial": "maxwellian", "width": 3, "sigma": 0.01, "x_left": -15, "x_right": 35}
    keys |= {"T": 12, "N": 800, "scheme": "rk"}
    crest = records(keys | {"tau": 0.1, "output": {"gauges": [20]}})[0].trace.gauges.u.max()
    steps = rlwsweep.solve(**keys, tau=0.006, output={"snapshots": 2001}).field().sel(x=20)
    assert crest > 1.5
    assert crest == pytest.approx(steps.max().item(), rel=3e-3)


def test_gauges_do_not_depend_on_batch_mates():
    keys = PASSING | {"scheme": "rk", "tau": 0.5}
    (alone,), (mate, _) = (records(keys | {"c": c}) for c in (0.1, [0.1, 1]))
    np.testing.assert_allclose(alone.trace.gauges.u, mate.trace.gauges.u, atol=1e-12, rtol=0)
