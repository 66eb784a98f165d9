"""Labels and shared errors as columns: those that a user names, and those that `write` stores."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from copulalik.data import labels, shared_errors
from copulalik.data.fields import Table
from copulalik.data.io.cells import notation
from copulalik.data.io.cells.parsing import CellReader
from copulalik.data.problems import DataError

_WHOLE = re.compile(r"0|-?[1-9]\d{0,17}")  # 007 is a name
_WORDS = ("none", "unknown")  # gaps among numbers, but categories among labels
_FORMULA = ("=", "+", "-", "@")


def read_ties(reader: CellReader, wanted: Iterable[str]) -> tuple[dict[str, Any], list[str]]:
    """The arguments `labels` and `systematics` of a table, and the columns that they took."""
    table, recipe = reader.table, reader.table.recipe or {}
    named = {name: {"column": name} for name in wanted} | recipe.get("labels", {})
    taken = [table.find(spec["column"]) for spec in named.values()]
    found = {
        name: _label(reader, column, spec)
        for (name, spec), column in zip(named.items(), taken, strict=True)
    }
    shifts = {}
    for name, headings in recipe.get("systematics", {}).items():
        taken += map(table.find, headings)
        shifts[name] = np.column_stack([reader.numbers(table.find(h)) for h in headings])
    return {"labels": found, "systematics": shifts}, taken


def _label(reader: CellReader, column: str, spec: Mapping[str, Any]) -> object:
    cells, gaps = reader.table.columns[column], reader.blank(column)
    if "levels" in spec:
        codes = reader.numbers(column)
        if (bad := ~np.isin(codes, range(len(spec["levels"])))).any():
            reader.refuse(column, bad, "is not the number of a label", "Restore the file")
        return np.array(spec["levels"], object)[codes.astype(int)]
    if cells.dtype == object:
        gaps = gaps & [notation.plain(cell) not in _WORDS for cell in cells]
    if gaps.any():
        raise DataError(
            f"Label {column!r} is missing in {reader.table.place(gaps)}. Give those rows a label "
            "of their own, or leave them out with where=."
        )
    if cells.dtype != object or spec.get("text"):
        return np.asarray(cells)
    if all(map(_WHOLE.fullmatch, set(cells))):
        return cells.astype(np.int64)
    return cells


def columns_of(
    data: Table, headings: Sequence[str], spelled_out: bool
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The columns that hold a table's ties, and the part of the recipe that reads them.

    Labels that are not `spelled_out` are stored as numbers, with their text in the recipe.
    """
    columns: dict[str, np.ndarray] = {}
    recipe: dict[str, dict[str, Any]] = {"labels": {}, "systematics": {}}
    for k, (name, label) in enumerate(labels.labels_of(data).items()):
        text = isinstance(label.levels[0], str)
        # A spreadsheet would run text that starts like a formula.
        risky = any(str(x).lstrip().startswith(_FORMULA) for x in (name, *label.levels * text))
        if spelled_out and not risky:
            heading, columns[name], spec = name, label.entries(), {"text": text}
        else:
            heading, spec = f"label{k + 1}", {"levels": list(label.levels)}  # type: ignore[dict-item]
            columns[heading] = np.asarray(label.codes)
        recipe["labels"][name] = {"column": heading, **spec}
    for name, shifts in shared_errors.by_variable(data).items():
        own = [f"sys{r + 1}_{headings[data.names.index(name)]}" for r in range(shifts.shape[1])]
        columns |= zip(own, shifts.T.astype(np.float64), strict=True)
        recipe["systematics"][name] = own
    return columns, {key: part for key, part in recipe.items() if part}


def same_ties(a: Table, b: Table) -> bool:
    """Whether two tables' rows have the same labels and the same shared errors."""

    def entries(data: Table) -> dict[str, list]:
        return {name: own.entries().tolist() for name, own in labels.labels_of(data).items()}

    def shifts(data: Table) -> list:
        whole = np.zeros((0, 0, 0)) if data.systematics is None else np.asarray(data.systematics)
        return whole[..., whole.any((0, 1))].ravel().tolist()

    return entries(a) == entries(b) and shifts(a) == shifts(b)
