"""Tell from its cells whether a column holds numbers or text."""

import re

import numpy as np

from copulalik.data.io.cells.codes import usual_meaning
from copulalik.data.io.cells.parsing import READ, UNREADABLE, CellReader
from copulalik.data.io.raw_table import RawTable
from copulalik.data.problems import DataError, listed

_STARTS_AS_NUMBER = re.compile(r"[\W_]{0,3}\d|(?:ca?\.?|approx\.?|about)\s*\d", re.IGNORECASE)
# Dates, times, angles, tuples, bibcodes and names such as 2MASS J0103 or 0957+561 start so too.
_NO_QUANTITY = re.compile(
    r"[-+]?\d+[-/:. hd°]\s?\d+[-/:. m'′]\s?\d.*|\d+:\d+.*|\d{4}-\d\d|\(.*, .*\)|\d+(,\s*\d+)+|"
    r"\d+[-/ ]?[A-Za-z]+[-/ &.]*[-+A-Z]?\d.*|\d{4,}[-+]\d{2,}.*|\d+ [A-Z][A-Za-z]{2}\b.*"
)


def tally(reader: CellReader, column: str) -> tuple[int, np.ndarray]:
    """How many cells are numbers or limits, and the cells that cannot be read."""
    cells = reader.cells(column)
    readable = ~np.isnan(cells.number) | ~np.isin(cells.status, (READ, UNREADABLE))
    return int(readable.sum()), reader.table.columns[column][cells.status == UNREADABLE]


def spoiled_numbers(reader: CellReader, column: str) -> list[str]:
    """The unreadable cells of a column that is meant as numbers. None if it is text or labels."""
    readable, unread = tally(reader, column)
    distinct = list(dict.fromkeys(unread[:2000]))
    if readable and len(distinct) == 1:  # one marker of gaps, however often
        return distinct
    if all(re.fullmatch(r"\d+[A-Za-z]", cell) for cell in distinct):  # names such as 12b
        return []
    numeric = [c for c in distinct if _STARTS_AS_NUMBER.match(c) and not _NO_QUANTITY.fullmatch(c)]
    varied = len(distinct) > min(10, len(unread) / 2)
    return numeric if varied and 2 * len(numeric) > len(distinct) else []


def refuse_text(reader: CellReader, column: str, remedy: str) -> None:
    """Raise if the column holds words, where no marker of gaps or skipped line would help."""
    readable, unread = tally(reader, column)
    if len(unread) > readable and not spoiled_numbers(reader, column):
        raise DataError(
            f"Column {column!r} holds text: each of {listed(dict.fromkeys(unread), 3)} is not a "
            f"number. {remedy}."
        )


def holds_marks(reader: CellReader, column: str) -> bool:
    """Whether a column of text holds marks of limits, such as < or ND. One letter is no proof."""
    cells = reader.table.columns[column]
    if cells.dtype != object or not np.isnan(reader.cells(column).number).all():
        return False
    marks = (c for c in set(cells) if len(c) < 20 and (len(c) > 2 or not c.isalpha() or c == "ND"))
    return any(usual_meaning(mark) in ("upper", "lower") for mark in marks)


def could_be_written(table: RawTable) -> bool:
    """Whether a file may be from `Measurements.write`: only floats, as Python spells them."""
    try:
        return not table.units and all(
            cells.dtype == np.float64
            or (cells.dtype == object and all(c in ("NaN", repr(float(c))) for c in cells[:200]))
            for cells in table.columns.values()
        )
    except ValueError:
        return False
