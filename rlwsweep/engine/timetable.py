"""When the runs of a batch with fixed steps are looked at."""

import numpy as np

from rlwsweep.arrays import Real
from rlwsweep.engine.job import Job, Setup, evenly

SAME_STEP = 1e-9  # of a step


class Timetable:
    """Moments are counted in steps, so one that lies between two steps is not a whole number."""

    def __init__(self, setup: Setup, steps: int, job: Job) -> None:
        self.end, self.steps = setup.end, steps
        self.checks = evenly(job.checks, steps)
        # Whoever states tau is shown the scheme's own steps, and anyone else the times asked for.
        asked = job.output.times_until(setup.end)
        moments = asked / setup.end * steps
        nearest = np.rint(moments)
        if setup.stated.steps:
            moments, self._asked = nearest, {}
        else:
            moments = np.where(np.abs(moments - nearest) <= SAME_STEP, nearest, moments)
            self._asked = dict(zip(moments.tolist(), asked.tolist(), strict=True))
        self.history = np.union1d(self.checks, moments)
        self.snapshots = np.unique(moments) if job.output.fields else moments[:0]

    def times(self, moments: Real) -> Real:
        known = self._asked | {self.steps: self.end}
        return np.array([known.get(n, n * self.end / self.steps) for n in moments.tolist()])
