"""An explicit Runge-Kutta scheme of order 8 that keeps mass, momentum and energy together.

The tableau is Dormand and Prince's, from SciPy. It is applied in the frame that moves at speed a,
where solitary waves are slow and so cheap to follow. Short waves are fast in that frame and would
limit tau, so the part of their frequency beyond `EXPLICIT_PHASE` a step joins the motion of the
frame in an integrating factor. What remains of the limit on tau comes from the nonlinear term.
"""

import numpy as np

from rlwsweep.arrays import Complex, Index, Real, dot
from rlwsweep.solver.discretization import Discretization
from rlwsweep.solver.equation import INVARIANTS
from rlwsweep.solver.grid import top_tenth
from rlwsweep.solver.kernels import Kernels
from rlwsweep.solver.restoration import Restoration
from rlwsweep.solver.stepper import OVERFLOW, UNSTABLE, Stepper

EXPLICIT_PHASE = 4.5  # radians; the tableau is stable up to 5.9
# A step whose estimated error exceeds this share of the solution is unstable, or as good as.
MAX_STEP_ERROR = 1e-3
# An under-resolved run, which is flagged as such, may also err by what its grid misses anyway.
MAX_UNRESOLVED_STEP_ERROR = 3e-2
# Measured: long steps show about order 6, and far less in waves that turn too fast to follow.
ORDER_BY_PHASE = (2.5, 5.0), (6, 0.5)


def _phases(space: Discretization, tau: float) -> tuple[Real, Real]:
    """How far each linear wave turns in a step, at rest and in the moving frame: (runs, modes)."""
    phase = tau * space.equation.linear_symbol(space.grid).imag
    return phase, phase + tau * space.equation.a * space.grid.d1.imag


class ConservativeRungeKutta(Stepper):
    order = 8
    transforms_per_step = 26
    keeps = INVARIANTS
    explicit_phase = EXPLICIT_PHASE

    @staticmethod
    def tableau() -> tuple[Real, Real, Real, Real]:
        """Stage weights (stages, stages), nodes, final weights and error weights."""
        from scipy.integrate import DOP853  # slow to import, and the other schemes do without

        return DOP853.A, DOP853.C, DOP853.B, DOP853.E5[:-1]

    @classmethod
    def trusted_orders(cls, space: Discretization, tau: float) -> Real:
        return np.interp(np.abs(_phases(space, tau)[1]), *ORDER_BY_PHASE)

    def __init__(self, space: Discretization, u0: Real, tau: float, kernels: Kernels) -> None:
        super().__init__(space, u0, tau, kernels)
        grid, runs = space.grid, space.runs
        stage_weights, nodes, final_weights, error_weights = self.tableau()

        # Linear waves turn by `phase` in a step: `explicit` by the tableau, the rest exactly.
        phase, in_frame = _phases(space, tau)
        explicit = np.clip(in_frame, -self.explicit_phase, self.explicit_phase)
        turns = np.exp(1j * nodes[:, None, None] * (phase - explicit))  # (stages, runs, modes)
        self._explicit: Complex = np.asarray(1j * explicit)
        self._whole_turn = np.exp(1j * (phase - explicit))

        # The transform of u² gives the gradient of the cubic energy, and -D1 of that is its u_t.
        self._to_gradient = space.equation.flux_coefficient * space.to_state / space.mass_symbol
        self._to_slope = np.tile(-tau * grid.d1, (runs, 1))
        self._down = (turns * space.to_spectrum)[:, :, None]  # (stages, runs, 1, modes)
        self._up = (turns.conj() * self._to_slope * self._to_gradient)[:, :, None]

        def with_state(weight: float, slopes: Real) -> Real:
            return np.tile(np.append(weight, slopes), (runs, 1))

        self._stage_weights = [with_state(1, row[:i]) for i, row in enumerate(stage_weights)]
        self._final_weights = with_state(1, final_weights)
        self._error_weights = with_state(0, error_weights)
        # The state, then tau times each stage's slope: (1 + stages, runs, modes).
        self._terms = np.zeros((1 + len(nodes), runs, grid.modes), complex)
        self._stage = space.new_state()
        self._zero, self._cubic_gradient = space.new_state(), space.new_state()
        self._fourier = kernels.fourier(runs, 1, grid.points)
        self._all = np.arange(runs)

        self._norm = np.sqrt(dot(self.state, self.state)) + np.finfo(float).tiny
        self.status.fail(~np.isfinite(self._norm), OVERFLOW)
        self._restoration = Restoration(
            space, self.state, u0, self._cubic_gradient, self._refresh_gradient
        )

    def step(self) -> None:
        kernels, terms, stage = self.kernels, self._terms, self._stage
        terms[0] = self.state
        # The last projection left the nonlinear term of the first stage behind.
        kernels.multiply(self._explicit, self.state, stage)
        kernels.multiply_add(self._to_slope, self._cubic_gradient, stage, terms[1])
        for i in range(1, len(self._stage_weights)):
            kernels.linear_combination(self._stage_weights[i], terms, stage)
            self._add_square(
                self._down[i], stage, self._up[i], self._all, self._explicit, terms[1 + i]
            )

        kernels.linear_combination(self._error_weights, terms, stage)
        error = np.sqrt(kernels.dot(stage, stage))
        kernels.linear_combination(self._final_weights, terms, stage)
        kernels.multiply(self._whole_turn, stage, self.state)

        # Judged before the projection, which would make any state look conservative.
        shortest_waves = top_tenth(self.state)
        unresolved = np.sqrt(dot(shortest_waves, shortest_waves))
        limit = np.clip(10 * unresolved / self._norm, MAX_STEP_ERROR, MAX_UNRESOLVED_STEP_ERROR)
        if (unstable := self.status.alive & ~(error <= limit * self._norm)).any():
            self.status.fail(unstable, UNSTABLE)
        allowance = 10 * (error + unresolved) + 1e-8 * self._norm
        moved = self._restoration.restore(self.state, allowance, self.status.alive)
        self.status.restored += moved / self._norm

    def _add_square(
        self, down: Complex, x: Complex, up: Complex, rows: Index, diagonal: Complex, out: Complex
    ) -> None:
        """out = diagonal x + up F(F^-1(down x)²) in the given rows."""
        kernels, fourier = self.kernels, self._fourier
        kernels.apply_symbols(down, x, rows, fourier.spectra)
        fourier.to_values(len(rows))
        kernels.square(len(rows), fourier.values)
        fourier.to_spectra(len(rows))
        kernels.sum_spectra(up, fourier.spectra, rows, diagonal, x, out)

    def _refresh_gradient(self, state: Complex, rows: Index) -> None:
        up = self._to_gradient[:, None]
        self._add_square(self._down[0], state, up, rows, self._zero, self._cubic_gradient)
