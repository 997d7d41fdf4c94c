"""Seeded cases for judging `tolerance`, and the truth to judge it by."""

import numpy as np

import rlwsweep
from benchmarks.baselines import scipy_dop853
from rlwsweep.solver.grid import resample

SHAPES = ("soliton", "maxwellian", "solitons", "bore", "formula", "file")


def seeded_case(seed):
    """One run. Sigma is log-uniform from 0.001 to 1, and every fifth case is second order."""
    rng = np.random.default_rng(seed)
    sigma = 10 ** rng.uniform(-3, 0)
    scheme = "rk" if seed % 5 else ("lcn", "llf")[seed % 2]
    # Waves are about sqrt(sigma) wide, so this keeps the cost of the cases alike.
    scale = sigma**0.25
    half = 80 * scale
    height = rng.uniform(0.3, 1.2)
    keys = {
        "sigma": sigma,
        "scheme": scheme,
        "x_left": -half,
        "x_right": half,
        "T": scale * rng.uniform(10, 40),
        "tolerance": 10 ** (rng.uniform(-8, -3) if scheme == "rk" else rng.uniform(-4, -2.5)),
    }
    width = scale * rng.uniform(1.5, 3)
    shapes = {
        "soliton": {"c": height},
        "maxwellian": {"amplitude": height, "width": width},
        "solitons": {"c1": height, "x1": -half / 8, "c2": 0.3, "x2": 0},
        "bore": {"amplitude": height / 3, "width": width, "plateau": half / 2, "x0": half / 4},
        "formula": {"u0": "A * (1 - x/w) * exp(-(x/w)^2)", "A": height, "w": width},
    }
    shape = SHAPES[seed % len(SHAPES)]
    if shape == "file":
        x = np.linspace(-1, 1, 512, endpoint=False) * half / width
        return keys | {"initial": height * np.exp(-(x**2)) * np.cos(x)}
    return keys | {"initial": shape} | shapes[shape]


def at_resolution(keys, points, steps, **more):
    fixed = {name: value for name, value in keys.items() if name != "tolerance"}
    return rlwsweep.solve(**fixed, N=points, tau=keys["T"] / steps, **more)


def truth(keys, points):
    """u at T from SciPy's DOP853, converged tightly on twice as many points."""
    start = at_resolution(keys | {"T": 1e-9, "scheme": "rk"}, 2 * points, 1).field()[0].to_numpy()
    rtol = max(1e-5 * keys["tolerance"], 3e-14)
    return scipy_dop853(start, keys["x_right"] - keys["x_left"], keys["T"], rtol, keys["sigma"])


def true_error(results, converged):
    """Between the grid points too. Infinite for a run that failed."""
    if results.runs["status"].item() != 1:
        return np.inf
    final = results.field()[-1].to_numpy()
    return np.abs(resample(final, len(converged)) - converged).max()
