"""A table as its source holds it, before its columns have any meaning."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np

from copulalik.data.io.cells.units import split_unit
from copulalik.data.problems import DataError, listed, rows_of

RECIPE = "copulalik"  # the key under which a written table says how to read it


@dataclass
class RawTable:
    """Named columns of equal length. Each holds numbers, perhaps masked, or else `str` objects."""

    columns: dict[str, np.ndarray]
    repeated: set[str]  # names that the source gave to several columns
    units: dict[str, str] = field(default_factory=dict)
    descriptions: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # choices that the user should be able to see
    lines: np.ndarray | None = None  # the file's line of each row, from 1
    decimal: str | None = None  # the mark that most of the file uses
    continental: bool = False  # semicolons hint that 1.200 may mean 1200
    index: set[str] = field(default_factory=set)  # columns that were a DataFrame's index
    recipe: dict[str, Any] | None = None
    cds: bool = False  # from the CDS or the AAS, whose prefixes have fixed meanings

    @classmethod
    def of(cls, named: Iterable[tuple[str, np.ndarray]], **details: Any) -> "RawTable":
        """Build a table, giving blank and repeated names a number."""
        columns: dict[str, np.ndarray] = {}
        seen: Counter[str] = Counter()
        for position, (given, column) in enumerate(named):
            name = first = given.strip() or f"Unnamed: {position}"
            seen[first] += 1
            copy = 0
            while name in columns:
                copy += 1
                name = f"{first}.{copy}"
            columns[name] = column
        return cls(columns, {name for name, times in seen.items() if times > 1}, **details)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    @cached_property
    def _by_key(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for name in self.columns:
            names.setdefault(key(name), []).append(name)
        return names

    def matches(self, name: str) -> list[str]:
        """The column of exactly this name, or else all that differ only in case and spacing."""
        if name in self.columns:
            return [name]
        loose = self._by_key.get(key(name), [])
        return [column for column in loose if split_unit(column)[0] == name] or loose

    def find(self, name: object) -> str:
        """The one column that the user means by `name`."""
        found = self.matches(str(name))
        if not found and str(name).endswith(".0") and str(name)[:-2] in self.repeated:
            return str(name)[:-2]
        if len(found) > 1:
            raise DataError(f"{name!r} may mean any of the columns {listed(found)}. Name one.")
        if not found:
            close = get_close_matches(str(name), self.columns, 1)
            advice = f"Did you mean {close[0]!r}? " if close else ""
            raise DataError(
                f"There is no column {name!r}. {advice}Choose from {listed(self.columns, 30)}."
                + "".join(f" {note}" for note in self.notes)
            )
        if found[0] in self.repeated:
            raise DataError(
                f"Several columns are named {found[0]!r}. Give each its own name, or call them "
                f"'{found[0]}.0', '{found[0]}.1' and so on."
            )
        return found[0]

    def spelled(self, column: str) -> str:
        """The name by which `find` gives this column."""
        return f"{column}.0" if column in self.repeated else column

    def unit(self, name: str) -> str:
        """The column's unit, or ""."""
        return self.units.get(name) or split_unit(name)[1]

    def place(self, mask: np.ndarray) -> str:
        """The rows where `mask` holds, with the file's line of the first."""
        if self.lines is None:
            return rows_of(mask)
        return f"{rows_of(mask)[:-1]}; line {self.lines[mask][0]} of the file)"


def key(name: str) -> str:
    """A name without its unit, letter case and choice of word separator."""
    return re.sub(r"[\s_]+", "_", split_unit(name.strip())[0].casefold())
