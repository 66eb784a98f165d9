"""The error raised for bad data, and the wording that its messages share."""

import importlib
import inspect
import warnings
from collections.abc import Iterable, Sequence
from itertools import groupby
from types import ModuleType

import numpy as np

# The optional dependencies, by the name under which they are imported.
REQUIREMENTS = {
    "arviz": "arviz>=0.23",
    "astropy": "astropy>=7",
    "matplotlib": "matplotlib>=3.9",
    "openpyxl": "openpyxl>=3.1",
    "pooch": "pooch>=1.8",
    "pyarrow": "pyarrow>=16",
    "sklearn": "scikit-learn>=1.6",
}


class DataError(ValueError):
    """A table that cannot be used as it stands. The message gives the place and the remedy."""


def listed(items: Iterable[object], most: int = 12) -> str:
    """Quoted items separated by commas, cut short after `most`."""
    shown = [_short(item) for item in items]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def _short(item: object) -> str:
    text = repr(item.item() if isinstance(item, np.generic) else item)
    return text if len(text) <= 50 else text[:47] + "..."


def rows_of(mask: np.ndarray) -> str:
    """The rows where `mask` holds, in words."""
    rows = np.flatnonzero(mask)
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return f"row{'s' * (len(rows) > 1)} {listed(rows[:5])}{more} (counting from 0)"


def lines_of(lines: Iterable[int]) -> str:
    """Line numbers in words, with runs joined: "lines 1-3, 7"."""
    numbers = sorted(lines)
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda p: p[1] - p[0])]
    shown = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:20]]
    more = f" and {sum(map(len, runs[20:]))} more" if len(runs) > 20 else ""
    return f"line{'s' * (len(numbers) > 1)} {', '.join(shown)}{more}"


def refuse(bad: np.ndarray, names: Sequence[str], problem: str, remedy: str) -> None:
    """Raise if any cell of the (N, K) mask `bad` is set."""
    if bad.any():
        places = [f"{n!r}, {rows_of(b)}" for n, b in zip(names, bad.T, strict=True) if b.any()]
        raise DataError(f"Variable {'; variable '.join(places[:4])}: {problem}. {remedy}.")


class DataWarning(UserWarning):
    """A table that was read, but perhaps not as its author meant."""


class NoSuchFile(DataError, FileNotFoundError):
    """A path that leads nowhere."""


def warn(message: str) -> None:
    """Issue a DataWarning that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("copulalik."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def install_hint(module: str) -> str:
    """The command that installs an optional dependency. copulalik itself is not on PyPI."""
    package = module.partition(".")[0]
    return f'pip install "{REQUIREMENTS.get(package, package)}"'


def extra(module: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"{purpose} needs {module.partition('.')[0]}. Install it with: {install_hint(module)}"
        ) from None
