"""The workloads of the speed targets, and the peers that solve them."""

from functools import cache

import numpy as np

import rlwsweep
from benchmarks.baselines import scipy_dop853

SIGMAS = np.linspace(0.01, 0.04, 16)
LINE = {"initial": "maxwellian", "x0": 7, "T": 40}
PULSE = LINE | {"x_left": -40, "x_right": 100}
PULSES = PULSE | {"sigma": SIGMAS, "N": 1400, "tau": 0.01}
FINE_PULSES = PULSE | {"sigma": SIGMAS, "N": 2048}
SOLITONS = {
    "initial": "soliton", "c": np.linspace(0.1, 0.5, 256),
    "x_left": -30, "x_right": 30, "N": 256, "tau": 0.025, "T": 20,
}  # fmt: skip
GOAL = 1e-6


def pulse(points):
    return np.exp(-((-40 + 140 / points * np.arange(points) - 7) ** 2))


def finals(results):
    return np.array([results.field(run)[-1] for run in range(len(results))])


def dop853(rtol, sigmas=SIGMAS):
    return np.array([scipy_dop853(pulse(2048), 140, 40, rtol, sigma) for sigma in sigmas])


@cache
def converged():
    return dop853(3e-14)


def error(u):
    """Linf over all the pulses."""
    return np.abs(np.asarray(u) - converged()).max()


def ours(steps, backend, scheme="rk"):
    return rlwsweep.solve(**FINE_PULSES, scheme=scheme, tau=40 / steps, backend=backend)


def our_error(results):
    return error(finals(results)) if (results.runs["status"] == 1).all() else np.inf


def cheapest(error_of, settings):
    """The first of the settings, listed cheapest first, that reaches the goal."""
    return next(setting for setting in settings if error_of(setting) <= GOAL)


@cache
def diffrax_dopri8():
    """A function of rtol, compiled on its first call: all the pulses under vmap, in float64."""
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    k = 2 * np.pi / 140 * np.arange(1025)
    ik = 1j * np.where(k < k[-1], k, 0)

    def one(sigma, rtol):
        symbol = -ik / (1 + sigma * k**2)
        term = diffrax.ODETerm(
            lambda t, u, _: jnp.fft.irfft(symbol * jnp.fft.rfft(u * (1 + u / 2)))
        )
        control = diffrax.PIDController(rtol=rtol, atol=rtol / 100)
        solution = diffrax.diffeqsolve(
            term, diffrax.Dopri8(), 0.0, 40.0, None, jnp.asarray(pulse(2048)),
            stepsize_controller=control, max_steps=2**14,
        )  # fmt: skip
        return solution.ys[-1]

    compiled = jax.jit(jax.vmap(one, in_axes=(0, None)))
    return lambda rtol: np.asarray(compiled(jnp.asarray(SIGMAS), rtol))
