"""Columns of text or whole numbers that sort a table's rows into categories or groups."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from copulalik.data import indexes
from copulalik.data.fields import Level, Table
from copulalik.data.problems import DataError, listed, rows_of, warn

if TYPE_CHECKING:
    from pandas import Index


class Label(NamedTuple):
    """One column: its distinct entries in order, and each row's position among them."""

    levels: tuple[Level, ...]
    codes: np.ndarray

    def entries(self) -> np.ndarray:
        """Each row's own label."""
        return np.array(self.levels)[np.asarray(self.codes)]

    def present(self) -> "Label":
        """Without the levels that no row has."""
        used, codes = np.unique(self.codes, return_inverse=True)
        return Label(tuple(self.levels[k] for k in used), codes)


LabelColumns = Mapping[str, Iterable[Level] | Label]


def labels_of(data: Table) -> dict[str, Label]:
    """A table's labels, by name."""
    named = enumerate(data.ties.labels)
    return {name: Label(levels, data.label_codes[..., k]) for k, (name, levels) in named}


def label_of(data: Table, name: str) -> Label:
    """One label, or an error that says how to get it."""
    if name in (found := labels_of(data)):
        return found[name]
    known = f"The table has {listed(found)}" if found else "The table has none"
    raise DataError(
        f"There is no label {name!r}. {known}. Pass labels=[{name!r}] to read, or "
        f"labels={{{name!r}: ...}} to Measurements."
    )


def position(levels: tuple[Level, ...], level: object, name: str) -> int:
    """Where `level` stands among a label's levels. 308 and "308" are the same."""
    spelled = list(map(str, levels))
    if str(level) not in spelled:
        raise ValueError(f"{name!r} has no {level!r}. Choose from {listed(levels)}.")
    return spelled.index(str(level))


def checked(given: LabelColumns | None, count: int, index: "Index | None") -> dict[str, Label]:
    """The `labels=` of a table with `count` rows."""
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise DataError('`labels` is a dict of columns, such as {"type": ["E", "S", "E"]}.')
    found = {}
    for name, column in given.items():
        if not isinstance(name, str) or not name.strip():
            raise DataError(f"A label's name must be text, not {name!r}.")
        if not isinstance(column, Label):
            column = _coded(name, indexes.by_row(column, index, f"labels[{name!r}]"))
        if len(column.codes) != count:
            raise DataError(f"Label {name!r} has {len(column.codes)} entries for {count} rows.")
        found[name] = column
    return found


def _level(entry: object) -> Level | None:
    """Text or a whole number; None for a gap. Any other number stays as it is."""
    entry = entry.item() if isinstance(entry, np.generic) else entry
    entry = entry.decode(errors="replace") if isinstance(entry, bytes) else entry
    if isinstance(entry, str):
        return entry if entry.strip() else None
    if isinstance(entry, bool):
        return str(entry)
    if isinstance(entry, float):
        return None if entry != entry else int(entry) if entry.is_integer() else entry  # type: ignore[return-value]
    absent = entry is None or entry is np.ma.masked or type(entry).__name__ in ("NAType", "NaTType")
    return None if absent else entry if isinstance(entry, int) else str(entry)


def _coded(name: str, column: object) -> Label:
    if isinstance(column, str) or np.ndim(column) != 1:  # type: ignore[arg-type]
        raise DataError(f"Label {name!r} needs one entry for each row.")
    given = list(map(_level, column.tolist() if hasattr(column, "tolist") else column))  # type: ignore[arg-type]
    if None in given:
        raise DataError(
            f"Label {name!r} is missing in {rows_of(np.array([e is None for e in given]))}. "
            "Give those rows a label of their own, or leave them out."
        )
    entries = [entry for entry in given if entry is not None]
    distinct = set(entries)
    if odd := sorted(e for e in distinct if isinstance(e, float)):
        raise DataError(
            f"Label {name!r} holds {listed(odd, 3)}, but labels are text or whole numbers. Make "
            "it a variable, or give its ranges names."
        )
    if any(isinstance(entry, str) for entry in distinct):
        entries = list(map(str, entries))
        _doubt_spelling(name, set(map(str, distinct)))
    levels = tuple(sorted(set(entries)))
    places = {level: k for k, level in enumerate(levels)}
    return Label(levels, np.array([places[entry] for entry in entries]))


def spelling(text: str) -> str:
    """Text without its case and spaces."""
    return "".join(text.casefold().split())


def _doubt_spelling(name: str, levels: set[str]) -> None:
    alike: dict[str, list[str]] = {}
    for level in sorted(levels):
        alike.setdefault(spelling(level), []).append(level)
    if doubtful := [listed(own) for own in alike.values() if len(own) > 1]:
        warn(
            f"Label {name!r} has entries that differ only in case or spaces: "
            f"{'; '.join(doubtful[:4])}. They count as different. If they are the same, spell "
            "them alike."
        )


def joined(tables: Iterable[Table]) -> dict[str, np.ndarray]:
    """The labels of the rows of several tables."""
    each = [labels_of(table) for table in tables]
    if odd := [labels for labels in each if labels.keys() != each[0].keys()]:
        raise DataError(
            f"One table has the labels {listed(each[0]) or 'none'} and another "
            f"{listed(odd[0]) or 'none'}. Give them the same ones, with .replace(labels=...)."
        )
    return {n: np.concatenate([own[n].entries().astype(object) for own in each]) for n in each[0]}
