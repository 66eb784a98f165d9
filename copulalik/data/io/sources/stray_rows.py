"""Warn of rows at a table's edges that may not be objects, though no label proves it."""

import re

import numpy as np

from copulalik.data.io.cells.notation import is_number
from copulalik.data.io.cells.parsing import CellReader
from copulalik.data.io.raw_table import RawTable
from copulalik.data.io.sources.summary_rows import Statistic, agreement
from copulalik.data.problems import warn

_EDGE = 6  # rows at either end that are looked at
_NOT_AN_OBJECT = re.compile(
    r"l?lo[dq]|mdl|(detection|reporting|quanti\w+) limits?|limits? of (detection|quanti\w+)"
    r"|slope|intercept|r\^?[2²]|r.squared|correlation|p.value|chi.?(2|²|squared?)|χ[2²]"
)
_STATISTICS: dict[str, Statistic] = {"total": np.sum, "mean": np.mean}


def check_stray_rows(table: RawTable) -> None:
    """The rows stay, since each may be an object after all."""
    if len(table) < 3 or table.recipe:  # a table that `write` made holds objects alone
        return
    texts = [column for column in table.columns.values() if column.dtype == object]
    labels = next((c for c in texts[:2] if any(t and not is_number(t) for t in c[:_EDGE])), None)
    found = {**_numbering(texts), **_labelled(labels), **_unlabelled(table, labels)}
    if not found:
        return
    row = min(found)
    if table.lines is None:
        place, remedy = f"Row {row} (counting from 0)", "Leave it out of the table"
    else:
        lines = table.lines[sorted(found)].tolist()
        place, remedy = f"Line {lines[0]}", f"Pass skip_lines={lines}"
    warn(f"{place} {found[row]}, but was read as data. {remedy} if it is not an object.")


def _numbering(texts: list[np.ndarray]) -> dict[int, str]:
    """A journal's 1, 2, 3, 4 under the names, above rows that are not whole numbers."""
    counts = len(texts) > 3 and all(column[0] == str(k) for k, column in enumerate(texts, 1))
    whole = sum(column[1].isdigit() for column in texts)
    return {0: "seems to number the columns"} if counts and whole < len(texts) / 2 else {}


def _labelled(labels: np.ndarray | None) -> dict[int, str]:
    """Detection limits, or the results of a fit. A label that recurs is a category."""
    if labels is None:
        return {}
    rows = 0, 1, *range(max(len(labels) - _EDGE, 2), len(labels))
    odd = [row for row in rows if _NOT_AN_OBJECT.fullmatch(labels[row].lower().rstrip(":= "))]
    return {row: f"is labelled {labels[row]!r}" for row in odd if sum(labels == labels[row]) == 1}


def _unlabelled(table: RawTable, labels: np.ndarray | None) -> dict[int, str]:
    """The total or mean of the rows above, in the first of the last rows that lack a label."""
    candidates = range(max(len(table) - _EDGE, 3), len(table))
    apart = [row for row in candidates if _stands_apart(table, labels, row)]
    row, reader = apart[0] if apart else len(table) - 1, CellReader(table)
    if row < 3:
        return {}
    for word, statistic in _STATISTICS.items():
        # Any row may lie at the mean by chance, but hardly at the total of several columns.
        if apart or (word == "total" and labels is None and table.lines is not None):
            checks = agreement(row, statistic, np.arange(row), reader)
            # Lazily, so that an ordinary last row costs one column.
            if all(next(checks, False) for _ in range(1 if apart else 2)) and all(checks):
                return {row: f"holds the {word} of the rows above it"}
    return {}


def _stands_apart(table: RawTable, labels: np.ndarray | None, row: int) -> bool:
    if labels is not None:
        return not labels[row] and all(labels[:row])
    lines = table.lines
    return lines is not None and lines[row] - 1 > lines[row - 1] == lines[0] + row - 1
