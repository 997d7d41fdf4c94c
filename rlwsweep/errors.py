"""The errors that rlwsweep raises on purpose. Each message names the cause and what to do."""

import difflib
from collections.abc import Iterable


class RlwsweepError(Exception):
    """The base of the errors below."""


class InputError(RlwsweepError, ValueError):
    """A sweep, option, query or store cannot be used as given."""


class DamagedStoreError(RlwsweepError):
    """Stored data is missing or is not what was written."""


class SweepStoppedError(RlwsweepError):
    """The cluster or the storage failed. Finished runs are kept, and running again resumes."""


def unknown(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """An error for a name that is not among the valid ones, with the nearest that is."""
    names = list(valid)
    folded = {option.casefold(): option for option in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f"Did you mean {folded[near[0]]!r}?" if near else f"Choose from {', '.join(names)}."
    return InputError(f"Unknown {kind} {name!r}. {hint}")
