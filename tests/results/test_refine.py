import pytest

import rlwsweep
from tests.support.processes import cli

KEYS = {
    "initial": "maxwellian",
    "x_left": -10,
    "x_right": 40,
    "T": 15,
    "N": 512,
    "tau": 0.15,
    "scheme": "rk",
    "sigma": [0.012, 0.05],
    "amplitude": [1, 1.2],
    "output": {"snapshots": 1},
}


@pytest.mark.slow
def test_brackets_each_change_for_each_setting_and_resumes(fill, scheduler, tmp_path):
    fill(KEYS)
    store = tmp_path / "store.zarr"
    rough = rlwsweep.refine(store, "sigma", rtol=0.3, scheduler=scheduler, progress=False)
    blocks = rlwsweep.open(store).table()["block"]
    brackets = rlwsweep.refine(store, "σ", rtol=0.02, scheduler=scheduler, progress=False)
    results = rlwsweep.open(store)
    assert results.table()["block"][: len(blocks)].equals(blocks)
    assert len(brackets) >= len(rough)
    assert set(brackets["amplitude"]) == {1, 1.2}
    assert (brackets["sigma_high"] / brackets["sigma_low"]).between(1, 1.02).all()
    for row in brackets.itertuples():
        ends = rlwsweep.solve(
            **KEYS | {"amplitude": row.amplitude, "sigma": [row.sigma_low, row.sigma_high]}
        )
        assert ends.runs["n_solitons"].values.tolist() == [
            row.n_solitons_low,
            row.n_solitons_low - 1,
        ]
    drawn = rlwsweep.plot.staircase(results).Overlay.I.traverse(len, ["Scatter"])
    assert sum(drawn) >= len(results) > 4

    again = cli("refine", store, "--along", "sigma", "--on", "n_solitons", "--rtol", "0.02")
    assert again.returncode == 0
    assert len(again.stdout.splitlines()) == len(brackets) + 1
    assert "depends on T and on the census settings" in again.stderr
    assert len(rlwsweep.open(store)) == len(results)


def test_the_final_count_on_the_whole_line_with_a_tie(fill, scheduler, tmp_path):
    fill({"initial": "maxwellian", "sigma": [0.03, 0.08], "T": "10 + 100*sigma"})
    store = tmp_path / "store.zarr"
    found = rlwsweep.refine(store, "sigma", "n_final", 0.3, scheduler=scheduler, progress=False)
    assert found[["n_final_low", "n_final_high", "converged"]].values.tolist() == [[2, 1, True]]
    table = rlwsweep.open(store).table()
    assert len(table) > 2
    assert table["T"].tolist() == pytest.approx(10 + 100 * table["sigma"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("N",), "continuous parameter 'N'"),
        (("c", "linf_error"), "count or flag"),
        (("c", "n_solitons", 0), "rtol = 0"),
    ],
)
def test_bad_requests(small_store, arguments, message):
    with pytest.raises(rlwsweep.InputError, match=message):
        rlwsweep.refine(small_store, *arguments)
