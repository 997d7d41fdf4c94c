"""Messages for the user, on standard error."""

import contextlib
import sys


def say(text: str) -> None:
    """A message that cannot be shown is dropped, since that is no reason to stop a sweep."""
    if sys.stderr is not None:  # else print would use standard output
        with contextlib.suppress(OSError):
            print(text, file=sys.stderr, flush=True)
