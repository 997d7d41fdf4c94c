"""Watches a batch as it advances, and fills in its rows of a recording."""

import numpy as np

from rlwsweep.analysis import resolution
from rlwsweep.analysis.census import CREST_PROPERTIES, CensusSettings, take_census
from rlwsweep.analysis.norms import error_norms
from rlwsweep.arrays import Index, Real, ratio
from rlwsweep.engine.job import CHECKS
from rlwsweep.engine.recording import DRIFTS, HISTORY, Recording
from rlwsweep.solver.initial import InitialConditions
from rlwsweep.solver.stepper import OVERFLOW, Stepper


class Recorder:
    def __init__(
        self,
        recording: Recording,
        rows: slice,
        stepper: Stepper,
        initial: InitialConditions,
        u0: Real,
    ) -> None:
        self._recording, self._rows = recording, rows
        self._stepper, self._initial, self._u0 = stepper, initial, u0
        equation = stepper.equation
        self._maximum = np.abs(u0).max(axis=1)
        self._start = equation.invariants(stepper.state, u0)
        self._sizes = equation.invariant_sizes(stepper.state, u0)
        self._tail, self._edge = np.zeros((2, len(u0)))
        self._history = recording.history[rows]
        self._checks = set(recording.check_steps.tolist())
        self._history_index = _positions(recording.history_steps)
        self._snapshot_index = _positions(recording.snapshot_steps)

        # Look at the ends often enough that no wave slips across unseen. Each run has its own
        # stride, so that its flags do not depend on its batch mates.
        speed = np.abs(equation.a[:, 0]) + np.abs(equation.gamma[:, 0]) * self._maximum
        crossing = ratio(
            np.full(len(u0), 2 * resolution.EDGE_WIDTH * equation.grid.length), speed, np.inf
        )
        steps = np.clip(np.nan_to_num(crossing / stepper.tau), 1, 2 * recording.steps)
        stride = 2 ** np.log2(steps).astype(int)
        checks_suffice = stride * (CHECKS - 1) >= recording.steps
        self._stride = np.where(checks_suffice, recording.steps, stride)

    def stops(self) -> Index:
        """The step numbers at which `observe` must be called."""
        watch = np.arange(0, self._recording.steps, self._stride.min())
        return np.union1d(self._recording.history_steps, watch)

    def observe(self, step: int) -> None:
        recording, stepper = self._recording, self._stepper
        equation = stepper.equation
        u = equation.values(stepper.state) if step else self._u0
        due = (step in self._checks) | (step % self._stride == 0)
        if due.any():
            amplitudes = np.abs(stepper.state * equation.to_spectrum)
            tail = resolution.spectral_tail(amplitudes)
            np.maximum(self._tail, tail, out=self._tail, where=due)
            np.maximum(self._edge, resolution.edge_height(u), out=self._edge, where=due)
        if step in self._history_index:
            self._add_history(step, u)
        if recording.snapshots and step in self._snapshot_index:
            recording.snapshots.write(self._rows.start, self._snapshot_index[step], u)
        if step == recording.steps:
            recording.final[self._rows] = u

    def finish(self, settings: CensusSettings) -> None:
        recording, stepper = self._recording, self._stepper
        ledger = stepper.ledger
        if not ledger.any_alive:  # common among the trials of a search
            recording.outcomes += [{"reason": reason} for reason in ledger.reasons]
            recording.crests += [np.empty((0, len(CREST_PROPERTIES)))] * len(ledger.reasons)
            return
        checked = self._history[:, np.isin(recording.history_steps, recording.check_steps)]
        drifts = {name: np.abs(checked[..., HISTORY.index(name)]).max(axis=1) for name in DRIFTS}
        ledger.fail(~np.isfinite(sum(drifts.values())), OVERFLOW)
        final = np.where(ledger.alive[:, None], recording.final[self._rows], 0)
        crests = take_census(stepper.equation, final, self._maximum, settings)
        columns = {
            **drifts,
            "l2_error": self._history[:, -1, HISTORY.index("l2_error")],
            "linf_error": self._history[:, -1, HISTORY.index("linf_error")],
            "spectral_tail": self._tail,
            "under_resolved": self._tail > resolution.MAX_TAIL,
            "touches_boundary": self._edge > resolution.EDGE_HEIGHT * self._maximum,
            "cg_products": ledger.products,
            "restored": ledger.restored,
        }
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        for row, found, reason in zip(rows, crests, ledger.reasons, strict=True):
            outcomes = dict(zip(columns, row, strict=True)) | _counts(found)
            recording.outcomes.append({"reason": reason} if reason else outcomes)
        recording.crests += crests

    def _add_history(self, step: int, u: Real) -> None:
        recording, equation = self._recording, self._stepper.equation
        entry = self._history[:, self._history_index[step]].T  # (HISTORY, runs)
        entry[:3] = equation.invariants(self._stepper.state, u)
        entry[3:6] = ratio(entry[:3] - self._start, self._sizes)
        exact = self._initial.exact(step * recording.end / recording.steps)
        if exact is not None:
            entry[6:] = error_norms(u - exact, equation.grid.h)


def _positions(steps: Index) -> dict[int, int]:
    return {step: position for position, step in enumerate(steps.tolist())}


def _counts(crests: Real) -> dict[str, float]:
    heights = [height for height, *_, emerging in crests.tolist() if not emerging]
    return {
        "n_solitons": len(heights),
        "n_emerging": len(crests) - len(heights),
        "tallest_height": heights[0] if heights else np.nan,
    }
