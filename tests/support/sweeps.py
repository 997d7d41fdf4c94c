"""Sweeps that several tests use, and how to compare their results."""

import json
from pathlib import Path

import numpy as np

import rlwsweep

ROOT = Path(__file__).parents[2]
REFERENCE = json.loads((ROOT / "rlwsweep/paper/reference.json").read_text())

WAVE = {"initial": "soliton", "c": 0.5, "x_left": -40, "x_right": 40, "N": 128, "tau": 0.1, "T": 2}
PULSE = {"initial": "maxwellian", "x0": 7, "x_left": -40, "x_right": 100, "T": 40}
SMALL = WAVE | {
    "c": [0.3, 0.6],
    "N": [192, 256],
    "tau": [0.1, 0.05, 0.025],
    "output": {"snapshots": 5},
}
# Twelve batches, for faults to interrupt.
LONG = WAVE | {
    "c": [0.3, 0.4, 0.5],
    "tau": 0.04,
    "T": list(range(14, 26)),
    "output": {"snapshots": 3},
}


def without(keys, *names):
    return {name: value for name, value in keys.items() if name not in names}


def write_toml(path, keys):
    def text(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {text(item)}" for key, item in value.items()) + "}"
        return json.dumps(value, ensure_ascii=False)

    path.write_text("".join(f"{name} = {text(value)}\n" for name, value in keys.items()))
    return path


def final(results, run=None):
    return results.field(run)[-1].to_numpy()


def finished(store):
    """The numbers of the done runs, or none while there is no store yet."""
    try:
        table = rlwsweep.open(store).table()
    except rlwsweep.InputError:
        return []
    return table.index[table["status"] == 1].tolist()


def assert_same(results, expected, runs=None):
    """Runs with equal numbers have equal fields and outcomes."""
    ours, theirs = results.table(), expected.table()
    if runs is None:
        assert ours["status"].tolist() == theirs["status"].tolist()
        runs = theirs.index[theirs["status"] == 1]
    for run in runs:
        np.testing.assert_allclose(results.field(run), expected.field(run), rtol=0, atol=1e-10)
        for name in ("n_solitons", "linf_error", "energy_drift"):
            np.testing.assert_allclose(
                ours.loc[run, name], theirs.loc[run, name], rtol=0, atol=1e-10
            )


def contents(folder):
    return {
        path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }
