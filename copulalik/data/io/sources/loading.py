"""Load any source as a raw table."""

import os
import re
from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from copulalik.data.inputs import Missing, Source
from copulalik.data.io.cells.parsing import CellReader
from copulalik.data.io.raw_table import RECIPE, RawTable
from copulalik.data.io.sources.files import FileOptions, from_file
from copulalik.data.io.sources.frames import from_memory
from copulalik.data.io.sources.stray_rows import check_stray_rows
from copulalik.data.io.sources.summary_rows import check_summary_rows
from copulalik.data.problems import DataError, listed

if TYPE_CHECKING:
    from pandas import DataFrame
    from pandas.api.extensions import ExtensionArray

_INTEGER = re.compile(r"[-+]?\d{1,18}")
_CODE = re.compile(r"0\d+|\d{19,}")  # would change if it became a number


def open_table(source: Any, options: Mapping[str, Any]) -> RawTable:
    """The source's columns. It has at least one row."""
    known = [field.name for field in fields(FileOptions)]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"Unknown option {listed(unknown)}. See help(copulalik.read).")
    is_file = isinstance(source, str | os.PathLike) or (
        hasattr(source, "read") and hasattr(source, "close")
    )
    table = from_file(source, FileOptions(**options)) if is_file else from_memory(source)
    if len(table) == 0:
        raise DataError(
            f"The table has no rows of data (columns: {listed(table.columns) or 'none'}). "
            + " ".join(["Give it at least one.", *table.notes])
        )
    check_summary_rows(table)
    check_stray_rows(table)
    return table


def load_table(
    source: Source, *, missing: Missing = (), decimal: str | None = None, **options: object
) -> "DataFrame":
    """Every column of `source` as a pandas DataFrame, row for row with `read(source)`.

    A DataFrame is copied as it is. From any other source, columns of plain numbers become numeric
    and the rest stay text. Units go in `.attrs["units"]`.

    Args:
        source: anything that `read` takes.
        missing: a marker of missing values such as -999, a list of them, or a dict by column.
        decimal: "." or ",", where the file leaves it open.
        **options: those of `read` that describe a file, such as `delimiter` or `sheet`.
    """
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        return source.copy()
    table = open_table(source, options)
    reader = CellReader(table, missing, decimal)
    frame = pd.DataFrame({name: _typed(reader, name) for name in table.columns})
    details = {"units": table.units, RECIPE: table.recipe}
    frame.attrs.update({name: detail for name, detail in details.items() if detail})
    return frame


def _typed(reader: CellReader, name: str) -> "np.ndarray | ExtensionArray":
    import pandas as pd

    column, cells, blank = reader.table.columns[name], reader.cells(name), reader.blank(name)
    if column.dtype.kind == "f":
        return cells.number
    if column.dtype == object:
        written = column[~blank]
        if len(written) and all(cell.lower() in ("true", "false") for cell in written):
            column = reader.truth(name) == 1
        elif not reader.is_plain(name):
            return np.where(column == "", np.nan, column)
        elif any(map(_CODE.fullmatch, written)):
            return np.where(blank, np.nan, column)
        elif blank.any() and not (np.abs(cells.number) >= 2**53).any():
            return cells.number
        elif all(map(_INTEGER.fullmatch, written)):
            column = np.where(blank, "0", column).astype(np.int64)
        else:
            return cells.number
    if not blank.any():
        return column
    nullable = pd.array(np.array(column))
    nullable[blank] = pd.NA
    return nullable
