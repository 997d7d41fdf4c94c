"""Watches a batch as it advances by fixed steps, and makes its records."""

import numpy as np

from rlwsweep.analysis import resolution
from rlwsweep.analysis.census import take_census
from rlwsweep.analysis.norms import error_norms
from rlwsweep.arrays import Index, Real, ratio
from rlwsweep.engine.history import history_of, summarize
from rlwsweep.engine.job import CHECKS, Job, evenly
from rlwsweep.engine.outcomes import Outcomes
from rlwsweep.engine.record import Record, Trace
from rlwsweep.engine.snapshots import Snapshots, Spilled, Spool
from rlwsweep.solver.initial import InitialConditions
from rlwsweep.solver.stepper import OVERFLOW, Stepper


class Timetable:
    """The steps at which the runs of a batch are looked at."""

    def __init__(self, end: float, steps: int, job: Job) -> None:
        self.end, self.steps = end, steps
        self.checks = evenly(job.checks, steps)
        self.snapshots = job.output.steps(end, steps) if job.output.fields else self.checks[:0]
        self.history = np.union1d(self.checks, job.output.steps(end, steps))

    def times(self, steps: Index) -> Real:
        return np.where(steps == self.steps, self.end, steps * self.end / self.steps)


class Recorder:
    def __init__(
        self,
        timetable: Timetable,
        stepper: Stepper,
        initial: InitialConditions,
        u0: Real,
        spool: Spool,
    ) -> None:
        self._timetable, self._spool = timetable, spool
        self._stepper, self._initial, self._u0 = stepper, initial, u0
        space = stepper.space
        self._maximum = np.abs(u0).max(axis=1)
        self._sizes = space.invariant_sizes(stepper.state, u0)
        self._tail, self._edge = np.zeros((2, len(u0)))
        self._checks, self._snapshots, self._history = (
            set(steps.tolist())
            for steps in (timetable.checks, timetable.snapshots, timetable.history)
        )
        self._invariants: list[Real] = []  # each (3, runs)
        self._errors: list[Real] = []  # each (2, runs)
        self._frames: list[Real | Spilled] = []
        self._latest = u0

        # Look at the ends often enough that no wave slips across unseen. Each run has its own
        # stride, so that its flags do not depend on its batch mates.
        equation = space.equation
        speed = np.abs(equation.a) + np.abs(equation.nonlinear_speed(self._maximum[:, None]))
        width = np.full(len(u0), 2 * resolution.EDGE_WIDTH * space.grid.length)
        crossing = ratio(width, speed[:, 0], np.inf)
        steps = np.clip(np.nan_to_num(crossing / stepper.tau), 1, 2 * timetable.steps)
        stride = 2 ** np.log2(steps).astype(int)
        checks_suffice = stride * (CHECKS - 1) >= timetable.steps
        self._stride = np.where(checks_suffice, timetable.steps, stride)

    def stops(self) -> Index:
        """The step numbers at which `observe` must be called."""
        watch = np.arange(0, self._timetable.steps, self._stride.min())
        return np.union1d(self._timetable.history, watch)

    def observe(self, step: int) -> None:
        stepper, space = self._stepper, self._stepper.space
        self._latest = u = space.values(stepper.state) if step else self._u0
        due = (step in self._checks) | (step % self._stride == 0)
        if due.any():
            tail = resolution.spectral_tail(np.abs(stepper.state * space.to_spectrum))
            np.maximum(self._tail, tail, out=self._tail, where=due)
            np.maximum(self._edge, resolution.edge_height(u), out=self._edge, where=due)
        if step in self._history:
            self._invariants.append(stepper.invariants(u))
            exact = self._initial.exact(space.grid, step * stepper.tau)
            unknown = np.full((2, len(u)), np.nan)
            self._errors.append(
                unknown if exact is None else np.array(error_norms(u - exact, space.grid.h))
            )
        if step in self._snapshots:
            self._frames.append(self._spool.keep(u))

    def finish(self, job: Job) -> list[Record]:
        timetable, space, status = self._timetable, self._stepper.space, self._stepper.status
        if not status.any_alive:  # common among the trials of a search
            return [Record({"reason": reason}) for reason in status.reasons]
        history = history_of(np.array(self._invariants), self._sizes, np.array(self._errors))
        status.fail(np.asarray(~np.isfinite(history[..., :6]).all(axis=(1, 2))), OVERFLOW)
        final = np.where(status.alive[:, None], self._latest, 0)
        censuses = take_census(space, final, timetable.end, self._maximum, job.census)
        summaries = summarize(history, np.isin(timetable.history, timetable.checks))
        history_t, t = timetable.times(timetable.history), timetable.times(timetable.snapshots)
        grids = [space.grid] * len(t)

        records = []
        for row, (outcomes, census) in enumerate(zip(summaries, censuses, strict=True)):
            if status.reasons[row]:
                records.append(Record({"reason": status.reasons[row]}))
                continue
            outcomes.update(Outcomes(**census.counts))
            outcomes["spectral_tail"] = tail = float(self._tail[row])
            outcomes["under_resolved"] = tail > resolution.MAX_TAIL
            outcomes["touches_boundary"] = bool(
                self._edge[row] > resolution.EDGE_HEIGHT * self._maximum[row]
            )
            outcomes["cg_products"] = int(status.products[row])
            outcomes["restored"] = float(status.restored[row])
            snapshots = Snapshots(t, grids, self._frames, row) if len(t) else None
            trace = Trace(space.grid, final[row], history_t, history[row], census, snapshots)
            records.append(Record(outcomes, trace))
        return records
