"""What a column that no settled convention claims may say about a variable."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from copulalik.data.io.cells.parsing import CellReader
from copulalik.data.io.columns.headings import Heading
from copulalik.data.io.columns.roles import ERRORS, FLAGS, Roles


class Clue(NamedTuple):
    """A reading of some columns. A sure one is applied, and any other is put to the user."""

    roles: Roles  # to add to the variable's mapping
    meaning: str  # completes "The column seems to ..."
    sure: bool = False
    caveat: str = ""  # an assumption behind a sure reading, to warn of


@dataclass
class Case:
    """A variable's mapping so far, and the free columns that may be about it, likeliest first."""

    reader: CellReader
    roles: Roles
    headings: list[Heading]

    @property
    def column(self) -> str:
        return self.roles["value"]

    @cached_property
    def value(self) -> np.ndarray:
        return self.numbers(self.column)

    @cached_property
    def given(self) -> np.ndarray:
        return ~np.isnan(self.value)

    @property
    def has_errors(self) -> bool:
        inline = np.isfinite(self.reader.cells(self.column).plus).any()
        return bool(inline or set(self.roles) & set(ERRORS))

    @property
    def has_flags(self) -> bool:
        return bool(set(self.roles) & set(FLAGS) or self.reader.cells(self.column).sign.any())

    def numbers(self, column: str) -> np.ndarray:
        """A column's finite numbers, and NaN for every other cell."""
        numbers = self.reader.cells(column).number
        return np.where(np.isfinite(numbers), numbers, np.nan)


def mostly(holds: np.ndarray, among: np.ndarray) -> bool:
    """Whether nine in ten of some rows pass, so that a few markers of gaps decide nothing."""
    return bool(among.any() and holds[among].mean() >= 0.9)


def standing(values: np.ndarray, marked: np.ndarray) -> float:
    """The chance that a marked value exceeds an unmarked one. It is a half if marks say nothing."""
    known = ~np.isnan(values)
    ours, others = values[known & marked], np.sort(values[known & ~marked])
    if not (ours.size and others.size):
        return 0.5
    ranks = np.searchsorted(others, ours, "left") + np.searchsorted(others, ours, "right")
    return float(ranks.mean() / (2 * others.size))
