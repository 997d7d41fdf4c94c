"""Drives one run to T. Between stretches of steps it adapts the step, frame, grid and window."""

import math
from collections.abc import Iterator

import numpy as np

from rlwsweep.arrays import Complex
from rlwsweep.solver.adaptive.adams import LONGEST_STRETCH, Adams
from rlwsweep.solver.adaptive.goal import Goal
from rlwsweep.solver.adaptive.limits import Limits
from rlwsweep.solver.adaptive.weights import PAST
from rlwsweep.solver.adaptive.window import QUIET_CELLS, Window
from rlwsweep.solver.grid import fft_size, modes_needed, pieces

# Errors as multiples of their goal: to aim at, to act on, and to take the stretch again for.
AIM, TOO_HIGH, REJECTED = 0.5, 1.5, 5.0
WORTH_GROWING, MOST_GROWTH = 1.15, 1.8  # factors on the step
SLACK = 1.05  # by which a step in use may exceed the wanted one
TOP = 7 / 8  # the spectrum's tail begins at this share of the modes
REFINEMENT = 1.4
FIRST_REVIEW = 256  # steps, after which a grid that has become too large is cut down


class Controller:
    def __init__(
        self, adams: Adams, end: float, goal: Goal, limits: Limits, is_periodic: bool
    ) -> None:
        self.adams, self.steps = adams, 0
        self._end, self._goal, self._limits = end, goal, limits
        self._window = None if is_periodic else Window(adams, goal.level)
        self._next_review, self._next_frame, self._frame_wait = FIRST_REVIEW, 0, 1
        self._has_past = False
        self._ceiling = math.inf  # on the step, just below one that has failed
        self._learn_grid()
        self._wanted = self._first_step()

    def march(self, intervals: int) -> Iterator[tuple[int, float]]:
        """Yields each good stretch's steps and end time, while `adams` is still at its start.

        Stretches end at each of that many equal parts of T.
        """
        adams = self.adams
        for stop in np.linspace(0, self._end, intervals + 1)[1:].tolist():
            while adams.t < stop:
                remaining = self._choose_step(stop - adams.t)
                steps = pieces(remaining, pieces(remaining, LONGEST_STRETCH))
                if not self.steps:
                    steps = min(steps, 2 * PAST)  # pulses change fastest at first
                self._make_room(steps)
                self._limits.spend(steps, adams, self._window)
                self._has_past = self._has_past or adams.start(adams.tau, self._allowed())
                if not self._has_past:
                    self._wanted = adams.tau / 3
                    continue
                errors = adams.try_steps(steps)
                # The first steps after a change err more, and say little about those to come.
                excess = sum(errors[-3:]) / (min(steps, 3) * self._allowed())
                if self._is_good(steps, max(errors) if excess < math.inf else excess, excess):
                    t = stop - (remaining - steps) * adams.tau
                    yield steps, t
                    self._move_on(steps, t, excess)

    def _allowed(self) -> float:
        """The error of one step."""
        return max(self._goal.step, self._round_off)

    def _first_step(self) -> float:
        """Also chooses the first frame: at rest, or with a solitary wave as tall as the start."""
        adams, equation = self.adams, self.adams.equation
        crest = adams.values[np.abs(adams.values).argmax()]
        extra = equation.wave_speed(equation.wave_c(crest)) - equation.a
        moving = (equation.phase_speed(np.array(adams.typical_k)) + extra).item()
        speeds = np.array([0.0] if equation.forcing else [0.0, moving])
        # Short waves limit the step, so they count for more.
        weights, at_rest = adams.grid.k**2, adams.symbol * adams.state + adams.rate_now()
        changes = np.abs(at_rest + speeds[:, None] * (adams.grid.d1 * adams.state)) @ weights
        # What is at rest at first may not stay so, and a solitary wave will not.
        best = 0 if changes[0] < changes[-1] / 10 else -1
        adams.speed, change = float(speeds[best]), float(changes[best])
        self._limits.require_finite(change, adams)
        size = np.abs(adams.state) @ weights
        accuracy = (self._goal.step / (self._height or 1)) ** (1 / PAST)
        return float(0.7 * accuracy * size / change) if size * change > 0 else self._end / 100

    def _choose_step(self, span: float) -> int:
        """Set a step near the wanted one that divides `span`, and return the quotient."""
        adams = self.adams
        wanted = min(self._wanted, self._stable, self._ceiling, self._goal.longest_step)
        steps = pieces(span, wanted)
        if not self._has_past:
            adams.tau = span / steps
            return steps
        present = span / adams.tau
        # New weights cost as much as several steps, so a step that fits is kept if it nearly suits.
        fits = abs(present - round(present)) < 1e-12 * present + 1e-10
        if fits and adams.tau <= wanted * SLACK and present < WORTH_GROWING * steps:
            return round(present)
        adams.change_step(span / steps)
        return steps

    def _is_good(self, steps: int, error: float, excess: float) -> bool:
        """If not, prepare to take the stretch again."""
        adams = self.adams
        self._tail = self._tail_of(adams.states[steps])
        if not (excess <= REJECTED and error <= REJECTED * (self._allowed() + self._goal.tail)):
            self._limits.require_finite(excess, adams)
            self._has_past = self.steps > 0
            self._ceiling = 0.9 * adams.tau
            self._wanted = adams.tau * max(0.3, min(0.8, (AIM / excess) ** (1 / PAST)))
            return False
        if self._tail > REJECTED:
            self._regrid(steps, REFINEMENT)
            return False
        if self._window:
            margins = self._window.margins_of(adams.values_ahead)
            if min(margins) < QUIET_CELLS // 2:
                self._regrid(steps, boost=max(self._window.margins) + adams.grid.points // 16)
                return False
            self._window.margins = margins
        return True

    def _move_on(self, steps: int, t: float, excess: float) -> None:
        adams = self.adams
        change, gain = 0.0, 1.0
        if self.steps >= self._next_frame and not adams.equation.forcing:
            change, gain = adams.best_frame(steps)
            self._frame_wait = 1 if change else min(2 * self._frame_wait, 32)
            self._next_frame = self.steps + self._frame_wait * steps
        adams.accept(steps, t)
        self.steps += steps
        if change:
            adams.change_frame(change)
        excess /= gain
        factor = min((AIM / (excess or 1e-9)) ** (1 / PAST), MOST_GROWTH)
        self._wanted = adams.tau * (factor if excess > TOO_HIGH else max(factor, 1))
        self._learn_height()
        self._ceiling *= 1.02 if excess > 0.02 else MOST_GROWTH
        if t < self._end:
            if self._tail > 1:
                self._regrid(steps, REFINEMENT)
            elif self.steps >= self._next_review:
                self._next_review = self.steps + max(FIRST_REVIEW, self.steps // 4)
                self._regrid(steps, only_if_smaller=True)

    def _make_room(self, steps: int) -> None:
        if self._window and not self._window.has_room(steps * self.adams.tau):
            self._regrid(steps)

    def _regrid(
        self, steps: int, refinement: float = 0, boost: int = 0, only_if_smaller: bool = False
    ) -> None:
        """Without a refinement, the spacing stays, unless the spectrum has shrunk a good deal."""
        adams, present = self.adams, self.adams.grid.points
        first, cells = 0, present
        if self._window:
            first, cells = self._window.plan(steps * adams.tau, self._end - adams.t, boost)
        if not refinement:
            in_use = modes_needed(adams.state, self._goal.tail / 4) / (TOP * adams.grid.modes)
            refinement = max(in_use, 0.5) if in_use < 0.9 and self._tail < 0.1 else 1
        points = fft_size(max(cells * refinement, self._goal.fewest_points))
        if not only_if_smaller or points < 0.85 * present:
            self._limits.require_points(points, adams, is_steepening=refinement > 1)
            adams.change_grid(first, cells, points)
        self._learn_grid()

    def _learn_grid(self) -> None:
        self._tail = self._tail_of(self.adams.state)
        self._learn_height()
        if self._window:
            self._window.learn_speeds()

    def _learn_height(self) -> None:
        adams = self.adams
        self._height = float(np.abs(adams.values).max())
        self._round_off = 2e-15 * self._height * math.sqrt(adams.grid.points) + 1e-300
        turning = adams.turning_rate(self._height)
        self._stable = self._goal.courant / turning if turning else math.inf

    def _tail_of(self, state: Complex) -> float:
        """Over its goal."""
        return 2 * float(np.abs(state[int(TOP * len(state)) :]).sum()) / self._goal.tail
