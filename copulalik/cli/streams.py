"""Output that survives its reader: after `| head`, the fit and its files are still wanted."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import TextIO


class _Tolerant:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)

    def flush(self) -> None:
        self._stream.flush()

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()  # so that a closed pipe shows here, and not at exit
        except BrokenPipeError:
            with Path(os.devnull).open("w") as sink:
                os.dup2(sink.fileno(), self._stream.fileno())
        return len(text)


@contextmanager
def tolerate_closed_pipes() -> Iterator[None]:
    """Discard what is written to stdout or stderr once its reader has left."""
    # A stream that was closed from the start is None, which `print` already ignores.
    out, err = (stream and _Tolerant(stream) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        yield
