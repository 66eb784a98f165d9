"""Write measurements so that `read` gives them back unchanged."""

import io
import json
import os
import stat
import uuid
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from copulalik.data.fields import FIELDS, OF_ROWS, PER_CELL, Table, arguments_of
from copulalik.data.io import ties
from copulalik.data.io.columns.conventions import WEIGHT
from copulalik.data.io.interpreting import Request, interpret
from copulalik.data.io.raw_table import RECIPE
from copulalik.data.problems import DataError, DataWarning, extra

if TYPE_CHECKING:
    from pandas import DataFrame

Stored = TypeVar("Stored")
_SEPARATORS = {".csv": ",", ".tsv": "\t"}


def to_frame(data: Table, build: Callable[..., Table]) -> "DataFrame":
    """A pandas DataFrame that reads back as `data`."""
    return _faithful(data, build, lambda frame: frame)


def write(data: Table, path: str | os.PathLike, build: Callable[..., Table]) -> None:
    """Replace the file at `path` in one step, so that a failure leaves no half-written table."""
    path = Path(path).expanduser()
    suffix = path.suffix.lower()
    if suffix == ".parquet":
        extra("pyarrow", "Writing Parquet")
        content = _faithful(data, build, lambda frame: io.BytesIO(frame.to_parquet()))
    elif suffix in _SEPARATORS:
        content = _faithful(data, build, lambda frame: _as_text(frame, _SEPARATORS[suffix]))
    else:
        raise DataError(f"Cannot write {path.name!r}. End the name in .csv, .tsv or .parquet.")
    replace_file(path, content.getvalue())


def replace_file(path: Path, content: bytes) -> None:
    """Replace the file that `path` leads to in one step, keeping its mode and owner."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        try:
            old = path.stat()
        except FileNotFoundError:
            old = None
        if old and not stat.S_ISREG(old.st_mode):  # a pipe or a device must stay one
            path.write_bytes(content)
            return
        draft.touch(0o600 if old else 0o666)
        draft.write_bytes(content)
        if old:
            _copy_access(old, draft)
        draft.replace(target)
    except OSError as cause:
        raise DataError(f"Cannot write {str(path)!r} ({cause.strerror}). Check the path.") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _copy_access(old: os.stat_result, path: Path) -> None:
    """As far as the user's rights and the file system allow."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, owner, group)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


def csv_text(frame: "DataFrame", **options: object) -> str:
    """`frame.to_csv`, with line feeds between rows and quotes around any line break in a cell."""
    # Before Python 3.13, only the characters of the line ending are quoted.
    parts = frame.to_csv(lineterminator="\r\n", **options).split('"')
    parts[::2] = [unquoted.replace("\r\n", "\n") for unquoted in parts[::2]]
    return '"'.join(parts)


def _faithful(
    data: Table, build: Callable[..., Table], store: Callable[["DataFrame"], Stored]
) -> Stored:
    """The plainest form that reads back unchanged, with `build` as the table's constructor.

    Usual names need nothing but the column conventions. Names such as "x" beside "e_x", or a real
    value of -999, also need a recipe, as do labels and shared errors. The oddest names get neutral
    headings.
    """
    if len(data) == 0:
        raise DataError("There are no rows to write.")
    if data.draws is not None:
        raise DataError(
            "A table of columns cannot hold posterior samples. Keep .draws and .log_prior with "
            "numpy.savez, or take only their means and spreads with .replace(draws=None, "
            "log_prior=None). A saved fit holds them whole."
        )
    neutral = [f"v{k + 1}" for k in range(len(data.names))]
    # A spreadsheet would run a heading that starts like a formula.
    if not any(name.lstrip()[0] in "=+-@" for name in data.names):
        for with_recipe in (True,) if data.ties.labels or data.ties.shared else (False, True):
            with warnings.catch_warnings(), suppress(DataError, DataWarning, UnicodeError):
                warnings.simplefilter("error", DataWarning)
                warnings.filterwarnings("ignore", "Label .* differ only in case")
                stored = store(_frame(data, data.names, with_recipe))
                if _same(interpret(stored, Request(), {"max_bytes": 2**62}, build), data):
                    return stored
    return store(_frame(data, neutral, True))


def _frame(data: Table, labels: Sequence[str], with_recipe: bool) -> "DataFrame":
    import pandas as pd

    columns: dict[str, np.ndarray] = {}
    recipe: dict[str, Any] = {"columns": {name: {} for name in data.names}, "error_corr": []}
    for k, (name, label) in enumerate(zip(data.names, labels, strict=True)):
        for role, cells in arguments_of(data).items():
            if role not in PER_CELL:
                continue
            column, heading = np.asarray(cells, np.float64)[:, k], FIELDS[role].heading
            if not ((role == "error" and not column.any()) or np.isinf(column).all()):
                columns[heading.format(label)] = np.where(np.isinf(column), np.nan, column)
                recipe["columns"][name][role] = heading.format(label)
    if data.error_corr is not None:
        for i, j in combinations(range(len(labels)), 2):
            heading = f"r_{labels[i]}_{labels[j]}"
            columns[heading] = np.asarray(data.error_corr, np.float64)[:, i, j]
            recipe["error_corr"].append([data.names[i], data.names[j], heading])
    if data.weight is not None:
        columns[WEIGHT], recipe["weight"] = np.asarray(data.weight, np.float64), WEIGHT
    tied, about = ties.columns_of(data, labels, spelled_out=labels is data.names)
    frame, recipe = pd.DataFrame(columns | tied), recipe | about
    if with_recipe:
        frame.attrs[RECIPE] = recipe
    return frame


def _as_text(frame: "DataFrame", separator: str) -> io.BytesIO:
    top = f"# {RECIPE}: {json.dumps(frame.attrs[RECIPE])}\n" if frame.attrs else ""
    # Gaps are spelled out, or a row of nothing but gaps would be a blank line.
    body = csv_text(frame, sep=separator, index=False, na_rep="NaN")
    return io.BytesIO((top + body).encode())


def _same(a: Table, b: Table) -> bool:
    for field in {*OF_ROWS} - ({"error_corr"} if len(b.names) == 1 else set()):
        first, second = getattr(a, field), getattr(b, field)
        if first is None or second is None:
            if first is not second:
                return False
        elif not np.array_equal(first, second, equal_nan=True):
            return False
    return a.names == b.names and ties.same_ties(a, b)
