"""A line on stderr for any fit that takes more than a few seconds."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

from tqdm import tqdm

DELAY = 5.0  # seconds before anything is shown
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _Status:
    def __init__(self) -> None:
        self.stage, self.evaluations = "compiling", 0


_status: ContextVar[_Status | None] = ContextVar("status", default=None)


@contextmanager
def shown(title: str, wanted: bool = True) -> Iterator[None]:
    """Within this, the stage, the evaluations and the time are shown. The outermost one decides."""
    if _status.get() is not None:
        yield
        return
    status, ended = _Status(), threading.Event()

    def tick() -> None:  # in its own thread, since a fit waits long for the compiler
        if ended.wait(DELAY):
            return
        pause = 0.5 if sys.stderr.isatty() or "ipykernel" in sys.modules else 30.0  # as in a log
        with tqdm(bar_format="{desc}", file=sys.stderr, leave=False) as line:
            while True:
                seconds = tqdm.format_interval(DELAY + line.format_dict["elapsed"])
                counted = f", {status.evaluations:,} evaluations" * bool(status.evaluations)
                line.set_description_str(f"{title}: {status.stage}{counted} [{seconds}]")
                if ended.wait(pause):
                    return

    thread = threading.Thread(target=tick, name="copulalik-progress", daemon=True)
    token = _status.set(status)
    if wanted:
        thread.start()
    try:
        yield
    finally:
        _status.reset(token)
        ended.set()
        if wanted:
            thread.join()


def say(stage: str) -> None:
    """Name what the fit is doing."""
    if (status := _status.get()) is not None:
        status.stage = stage


def counted(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`function`, with each call counted as one evaluation of the likelihood."""

    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        result = function(*args, **kwargs)
        if (status := _status.get()) is not None:
            status.stage, status.evaluations = "searching", status.evaluations + 1
        return result

    return call
