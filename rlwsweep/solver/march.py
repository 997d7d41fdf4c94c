"""The time loop."""

from collections.abc import Callable, Iterable, Iterator

from rlwsweep.solver.stepper import Stepper

# Called now and then during long work, so that it can raise to abandon that work.
Pulse = Callable[[], None]
PULSE_EVERY = 16


def march(stepper: Stepper, stops: Iterable[int], pulse: Pulse) -> Iterator[int]:
    """Advance to each of the rising step numbers in turn, for as long as any run is alive."""
    taken = 0
    for stop in stops:
        while taken < stop:
            stepper.step()
            taken += 1
            if taken % PULSE_EVERY == 0:
                pulse()
            if not stepper.ledger.any_alive:
                return
        yield stop
