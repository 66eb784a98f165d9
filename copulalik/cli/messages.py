"""Progress, warnings and errors on stderr, in the command line's own terms."""

import argparse
import ast
import re
import shlex
import sys
import threading
from collections.abc import Iterator

from tqdm import tqdm

_DELAY = 1.5  # seconds; options that the fit refuses at once then give just one line
_RENAMED = {"columns": "column", "fixed": "fix", "zeros": "zero"}
_KEYWORD = re.compile(
    r"""(?<![\w.'"=-])([a-z_]+)=(\{[^=]*\}|\[[^\]]*\]|"[^"]*"|'[^']*'|-?\w+(?:\.\d+)?)?"""
)


def say(kind: str, message: object) -> None:
    """One line on stderr."""
    tqdm.write(f"copulalik: {kind}: {' '.join(str(message).split())}", sys.stderr)


def as_options(message: object, args: argparse.Namespace) -> str:
    """A message of the library, with its keyword arguments spelled as this command's options."""

    def spelled(match: re.Match) -> str:
        name, value = _RENAMED.get(match[1], match[1]), match[2]
        if name == "check_sentinels":
            return "--keep-sentinels"
        if name not in args or name in ("file", "run", "progress"):
            return match[0]
        option = f"--{name.replace('_', '-')}"
        try:
            parts = [*_flat(ast.literal_eval(value))] if value else []
        except (ValueError, SyntaxError):
            return match[0]
        quote = str if name in ("zero", "error_corr") else shlex.quote
        return " ".join(f"{option} {quote(part)}" for part in parts) or option

    return _KEYWORD.sub(spelled, str(message))


def _flat(value: object, key: str = "") -> Iterator[str]:
    if isinstance(value, dict):
        for name, item in value.items():
            if isinstance(name, tuple):  # a pair of variables
                yield from _flat((*name, item))
            else:
                yield from _flat(item, f"{key}.{name}" if key else str(name))
    elif isinstance(value, list):
        yield from (part for item in value for part in _flat(item))
    elif isinstance(value, tuple):
        yield shlex.join(map(str, value))
    else:
        text = "..." if value is Ellipsis else str(value)
        yield f"{key}={text}" if key else text


class Progress:
    """Shows a message once the work has gone on for a moment, or has succeeded."""

    def __init__(self, quiet: bool) -> None:
        self._quiet, self._pending = quiet, list[str]()
        self._timer = threading.Timer(_DELAY, self._show)

    def announce(self, message: str) -> None:
        """Say what the command is about to do."""
        if not self._quiet:
            self._pending.append(message)
            if self._timer.ident is None:
                self._timer.start()

    def _show(self) -> None:
        while self._pending:
            tqdm.write(self._pending.pop(0), sys.stderr)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, failure: type | None, *_: object) -> None:
        self._timer.cancel()
        if self._timer.ident is not None:
            self._timer.join()
        if failure is None:
            self._show()
