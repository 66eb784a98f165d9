"""Read whole columns as numbers or as flags, keeping track of what could not be read."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

import numpy as np

from copulalik.data.inputs import Missing
from copulalik.data.io.cells import notation
from copulalik.data.io.cells.typography import ends_in_letter
from copulalik.data.io.cells.units import FRACTION
from copulalik.data.io.raw_table import RawTable
from copulalik.data.problems import DataError, listed, warn

READ, UNREADABLE, UNDETECTED, AMBIGUOUS = range(4)
_TRUE = {"true", "t", "yes", "y", "wahr", "vrai", "verdadero", "vero"}
_FALSE = {"false", "f", "no", "n", "falsch", "faux", "falso"}
_TRUTH = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
_SIGNS = (
    dict.fromkeys((*notation.BELOW, "nd", "ul"), -1.0)
    | dict.fromkeys((*notation.ABOVE, "ll"), 1.0)
    | dict.fromkeys(("=", "~", "≈", ":"), 0.0)
)
_SOME_PERCENT = notation.Doubt(
    "is a percentage among numbers that are not", "Write the whole column in one way"
)


class ParsedColumn(NamedTuple):
    """One entry per row. `number` is NaN for a gap, and wherever `status` is not READ."""

    number: np.ndarray
    minus: np.ndarray
    plus: np.ndarray
    sign: np.ndarray  # -1 for "<", 1 for ">"
    status: np.ndarray

    @classmethod
    def of(cls, number: np.ndarray) -> "ParsedColumn":
        none, zero = (np.broadcast_to(fill, number.shape) for fill in (np.nan, 0))
        return cls(number, none, none, zero, zero)


class CellReader:
    """A table, with the user's decimal mark and markers of missing values."""

    def __init__(self, table: RawTable, missing: Missing = (), decimal: str | None = None) -> None:
        if decimal not in (None, ".", ","):
            raise DataError(f'decimal={decimal!r} is not a decimal mark. Give "." or ",".')
        if isinstance(missing, Mapping):
            missing = {table.find(name): markers for name, markers in missing.items()}
        self.table, self._decimal = table, decimal
        self._missing: Any = missing
        self._parsed: dict[str, ParsedColumn] = {}
        self._doubts: dict[str, dict[notation.Doubt, np.ndarray]] = {}  # by column, their rows
        self._voiced: set[tuple[str, notation.Doubt]] = set()

    def cells(self, name: str) -> ParsedColumn:
        """The column's numbers, with any limits and bars written in its cells."""
        if name not in self._parsed:
            column = self.table.columns[name]
            words, numbers = self._markers(name)
            if column.dtype == object:
                cells = self._from_text(name, words, numbers)
            else:
                cells = ParsedColumn.of(np.ma.filled(column.astype(np.float64), np.nan))
                if column.dtype == np.float32:
                    with np.errstate(over="ignore"):
                        numbers = np.array(numbers, np.float32).tolist()
            marked = np.isin(cells.number, numbers)
            self._parsed[name] = cells._replace(
                number=np.where(marked, np.nan, cells.number), sign=np.where(marked, 0, cells.sign)
            )
        return self._parsed[name]

    def numbers(self, name: str, needed: np.ndarray | bool = True) -> np.ndarray:
        """A column of plain numbers. Only the `needed` rows have to be readable."""
        cells = self.cells(name)
        # An error in % is relative, so here the two ways cannot be mixed.
        mixed = self._doubts.get(name, {}).get(_SOME_PERCENT)
        if mixed is not None and (bad := mixed & needed).any():
            self.refuse(name, bad, *_SOME_PERCENT)
        self.check(name, needed)
        if (bad := ((cells.sign != 0) | ~np.isnan(cells.plus)) & needed).any():
            self.refuse(name, bad, "is not a plain number", "Give one number in this column")
        return cells.number

    def check(self, name: str, needed: np.ndarray | bool) -> None:
        """Raise if a needed cell could not be read, and warn once if its reading is in doubt."""
        status = np.where(needed, self.cells(name).status, READ)
        doubts = self._doubts.get(name, {}) | self._remarks(name)
        for doubt, rows in self._doubts.get(name, {}).items():
            if (bad := rows & (status == AMBIGUOUS)).any():
                self.refuse(name, bad, *doubt)
        if (bad := status == UNREADABLE).any():
            remedy = f"Correct it, or pass missing={self._shown(name, bad)[0]!r} if it marks a gap"
            if self.table.lines is not None:
                remedy += f", or skip_lines=[{self.table.lines[bad][0]}] if the row is not data"
            self.refuse(name, bad, "is not a number", remedy)
        if (bad := status == UNDETECTED).any():
            remedy = f'Write it as in "<0.5", or pass columns={{{name!r}: {{"upper": ...}}}} '
            remedy += "with the limit or the column that holds it"
            self.refuse(name, bad, "gives no detection limit", remedy)
        note = f"The percentages in {name!r} were read as fractions: 12% is 0.12."
        if self.table.units.get(name) == FRACTION and note not in self.table.notes:
            self.table.notes.append(note)
        for doubt, rows in doubts.items():
            if (rows & needed).any() and (name, doubt) not in self._voiced:
                self._voiced.add((name, doubt))
                warn(self._message(name, rows & needed, *doubt))

    def _remarks(self, name: str) -> dict[notation.Doubt, np.ndarray]:
        """Doubts about cells whose own text is clear, with their rows."""
        column, found = self.table.columns[name], {}
        if column.dtype != object:
            return {}
        if notation.SheetCell in set(map(type, column)):
            own = [getattr(cell, "doubt", None) for cell in column]
            found = {d: np.array([o == d for o in own]) for d in dict.fromkeys(own) if d}
        mark = self.table.decimal or "."
        typed = [cell for cell in column[:2000] if mark not in cell or not notation.is_stored(cell)]
        if self._decimal:
            found.pop(notation.THOUSANDS, None)
        elif notation.beside_hundreds(typed, mark):
            found[notation.THOUSANDS] = np.array([mark in cell for cell in column])
        return found

    def is_plain(self, name: str) -> bool:
        """Whether the column's numbers alone say all that its cells do."""
        cells = self.cells(name)
        written = (cells.status != READ) | (cells.sign != 0) | np.isfinite(cells.plus)
        column = self.table.columns[name]
        percent = column.dtype == object and "%" in "".join(column[~self.blank(name)])
        return not (written.any() or self._doubts.get(name) or percent)

    def truth(self, name: str) -> np.ndarray:
        """1 for true, 0 for false, NaN for a blank and infinity for anything else."""
        cells, worded = self.cells(name), self._lookup(name, _TRUTH)
        odd = (cells.status != READ) | (cells.sign != 0)
        odd |= ~np.isin(cells.number, (0, 1)) & ~np.isnan(cells.number)
        return np.where(np.isnan(worded), np.where(odd, np.inf, cells.number), worded)

    def signs(self, name: str) -> np.ndarray:
        """-1 for "<", 1 for ">", 0 for "=" or a blank and infinity for anything else."""
        worded = self._lookup(name, _SIGNS)
        return np.where(np.isnan(worded), np.where(self.blank(name), 0, np.inf), worded)

    def blank(self, name: str) -> np.ndarray:
        """Mask of the gaps."""
        cells = self.cells(name)
        return np.isnan(cells.number) & (cells.status == READ)

    def refuse(self, name: str, bad: np.ndarray, problem: str, remedy: str) -> NoReturn:
        """Raise an error that quotes the bad cells."""
        raise DataError(self._message(name, bad, problem, remedy))

    def _message(self, name: str, bad: np.ndarray, problem: str, remedy: str) -> str:
        shown = listed(self._shown(name, bad), 3)
        return f"Column {name!r}, {self.table.place(bad)}: {shown} {problem}. {remedy}."

    def _shown(self, name: str, rows: np.ndarray) -> list[str | float]:
        return list(dict.fromkeys(self.table.columns[name][rows].tolist()))

    def _lookup(self, name: str, meanings: Mapping[str, float]) -> np.ndarray:
        column = self.table.columns[name]
        if column.dtype != object:
            return np.full(len(column), np.nan)
        known = {text: meanings.get(notation.plain(text), np.nan) for text in set(column)}
        return np.array([known[text] for text in column], float)

    def _markers(self, name: str) -> tuple[frozenset[str], list[float]]:
        given = self._missing.get(name, ()) if isinstance(self._missing, dict) else self._missing
        given = [given] if given is None or np.isscalar(given) else given
        words, numbers = [notation.plain(str(marker)) for marker in given], []
        for word in words:
            with suppress(ValueError):
                numbers.append(float(word))
        return notation.GAPS.union(words), numbers

    def _from_text(self, name: str, gaps: frozenset[str], markers: list[float]) -> ParsedColumn:
        column, usual = self.table.columns[name], self.table.decimal
        if self.table.continental and notation.may_be_thousands(column[:2000], usual == "."):
            usual = ","
        if (self._decimal or usual) != "," and "_" not in "".join(column):
            # Plain numbers need no patterns. Python alone would also accept 1_000.
            with suppress(ValueError):
                return ParsedColumn.of(np.where(column == "", "nan", column).astype(np.float64))
        distinct = list(dict.fromkeys(column))
        typed = [text for text in distinct[:2000] if not notation.is_stored(text)]
        decimal = self._decimal or notation.decimal_mark(typed) or usual
        if decimal == "," and notation.SheetCell in set(map(type, column)):
            local = [c.replace(".", ",") if notation.is_stored(c) else c for c in column]
            column, distinct = np.array(local, object), list(dict.fromkeys(local))
        style = decimal or ".", self._decimal is not None, self.table.unit(name) == "%"
        found = [_one(text, gaps, *style) for text in distinct]
        position = {text: k for k, text in enumerate(distinct)}
        rows = np.array([position[text] for text in column], int)
        *parts, percent, status = np.array([(*r[:5], s) for r, s in found]).reshape(-1, 6)[rows].T
        cells = ParsedColumn(*parts, status)  # type: ignore[call-arg]
        numbers = [
            text for text, (r, _) in zip(distinct, found, strict=True) if r.number == r.number
        ]
        if numbers and all(map(ends_in_letter, numbers)):
            unread = np.where(np.isnan(cells.number), status, UNREADABLE)
            return ParsedColumn.of(np.full(len(column), np.nan))._replace(status=unread)
        doubts = dict.fromkeys(reading.doubt for reading, _ in found if reading.doubt)
        self._doubts[name] = {d: np.array([r.doubt == d for r, _ in found])[rows] for d in doubts}
        if percent.any():
            if (
                (percent == 0) & (np.abs(cells.number) > 0) & ~np.isin(cells.number, markers)
            ).any():
                self._doubts[name][_SOME_PERCENT] = percent == 1
            else:
                self.table.units[name] = FRACTION
        return cells


def _one(
    text: str, gaps: frozenset[str], decimal: str, stated: bool, in_percent: bool
) -> tuple[notation.ParsedCell, int]:
    if notation.plain(text) in gaps:
        return notation.ParsedCell(), READ
    try:
        return notation.parse(text, decimal, stated, in_percent), READ
    except notation.Ambiguous as cause:
        return notation.ParsedCell(doubt=cause.args[0]), AMBIGUOUS
    except ValueError:
        return notation.ParsedCell(), UNDETECTED if notation.is_undetected(text) else UNREADABLE
