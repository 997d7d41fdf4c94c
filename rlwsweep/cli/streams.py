"""Standard streams that are closed, full, or piped to a reader that has left."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any, TextIO

from rlwsweep.errors import InputError

BROKEN_PIPE = 141  # what a shell reports for other tools in `tool | head`


@contextmanager
def checked_streams() -> Iterator[None]:
    """Within this, a failure to write the output is an InputError."""
    for descriptor, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            # Else the next file to be opened would take its number, and get its messages.
            setattr(sys, name, open(os.devnull, "w" if descriptor else "r"))  # noqa: SIM115
            os.set_inheritable(descriptor, True)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with redirect_stdout(_Output(sys.stdout)) as output:
        try:
            yield
        finally:
            output.flush()


def flush_or_discard(stream: TextIO) -> None:
    """Python exits with 120, whatever the status was, if it is left with text it cannot write."""
    try:
        stream.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class _Output:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._checked():
            return self._stream.write(text)

    def flush(self) -> None:
        with self._checked():
            self._stream.flush()

    @contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            flush_or_discard(self._stream)
            if isinstance(error, BrokenPipeError):
                sys.exit(BROKEN_PIPE)
            raise InputError(f"Cannot write the output: {error.strerror}.") from None
