import numpy as np
import pytest

import rlwsweep
from rlwsweep.sweep.definition import load_sweep
from tests.support.sweeps import WAVE, without

DOMAIN = without(WAVE, "initial", "c") | {"N": [96, 256], "output": {"snapshots": 2}}


def pulse(x):
    return np.exp(-((x / 4) ** 2))


EVEN = np.linspace(-40, 40, 160, endpoint=False)
CLOSED = np.linspace(-40, 40, 161)
UNEVEN = 20 * np.linspace(-1, 1, 801) ** 3 + np.linspace(-5, 5, 801)


@pytest.mark.parametrize(
    ("initial", "error"),
    [
        (pulse, 1e-11),
        (pulse(EVEN), 1e-12),
        ((CLOSED, pulse(CLOSED)), 1e-12),
        (np.c_[UNEVEN, pulse(UNEVEN)], 1e-8),
    ],
    ids=["function", "u", "x and u", "uneven"],
)
def test_samples_are_resampled_to_each_N_and_scaled(initial, error):
    results = rlwsweep.solve(**DOMAIN, initial=initial, amplitude=0.5)
    assert results.axes == ["N"]
    for run in (0, 1):
        u = results.field(run)[0]
        assert np.abs(u - 0.5 * pulse(u["x"])).max() < error


@pytest.mark.parametrize("initial", [EVEN / 80, (EVEN[70:90], pulse(EVEN[70:90]))])
def test_ends_that_do_not_join_are_warned_of(initial):
    with pytest.warns(UserWarning, match="do not join"):
        rlwsweep.solve(**DOMAIN, initial=initial)


@pytest.mark.filterwarnings("error")
def test_a_periodic_profile_is_not_warned_of():
    assert len(rlwsweep.solve(**DOMAIN, initial=np.sin(np.pi * EVEN / 40))) == 2


def test_content_identifies_a_run_and_is_kept_in_the_store(fill, tmp_path):
    for name in ("one.txt", "copy.txt"):
        np.savetxt(tmp_path / name, pulse(EVEN))
    keys = DOMAIN | {"N": 128, "initial": "file"}
    fill(keys | {"file": tmp_path / "one.txt"})
    assert len(fill(keys | {"file": tmp_path / "copy.txt"})) == 1

    np.savetxt(tmp_path / "one.txt", 2 * pulse(EVEN))
    results = fill(keys | {"file": tmp_path / "one.txt"})
    assert results.axes == ["profile"]
    assert results.fields()[:, 0].max("x").values == pytest.approx([1, 2])
    assert len(list((tmp_path / "store.zarr/profiles").glob("*/zarr.json"))) == 2


@pytest.mark.parametrize("initial", [lambda x: pulse(x - 500), (UNEVEN + 500, pulse(UNEVEN))])
def test_a_profile_on_the_whole_line(initial):
    (profile,) = load_sweep({"initial": initial, "T": 1}).job.profiles.values()
    x = np.linspace(0, 1000, 4001)
    assert np.abs(profile.at(x) - pulse(x - 500)).max() < 1e-8


@pytest.mark.parametrize("initial", [pulse(EVEN), (EVEN[70:90], pulse(EVEN[70:90])), np.tanh])
def test_a_profile_that_needs_a_domain(initial):
    with pytest.raises(rlwsweep.InputError, match="x_left and x_right"):
        load_sweep({"initial": initial, "T": 1})
