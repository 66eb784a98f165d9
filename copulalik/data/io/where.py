"""`where=`: pick a table's rows by comparisons. The text is parsed here, and never run as code."""

import operator
import re
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, NoReturn

import numpy as np

from copulalik.data.io.cells.parsing import CellReader
from copulalik.data.labels import spelling
from copulalik.data.problems import DataError, listed, warn

_COMPARISONS: dict[str, Callable[..., np.ndarray]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
    "=": operator.eq,
}
_TOKEN = re.compile(
    r"""\s*(?:(?P<text>"[^"]*"|'[^']*')|(?P<column>`[^`]+`)|(?P<sign>[<>=!]=|[<>=()])"""
    r"""|(?P<word>[^\s<>=!()"'`&|]+))"""
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_DEEPEST = 50  # brackets


class _Token(NamedTuple):
    kind: str  # a group of _TOKEN, or "number"
    text: str


def rows_where(condition: str, reader: CellReader) -> np.ndarray:
    """The mask of the rows that meet `condition`. A comparison with a gap fails."""
    if not isinstance(condition, str):
        raise DataError('`where` is text, such as "z < 0.1". To use a mask, index the result.')
    parser = _Parser(condition, reader)
    rows = parser.either(np.ones(len(reader.table), bool), 0)
    if parser.tokens:
        parser.refuse(f"{parser.tokens[-1].text!r} is out of place")
    if not rows.any():
        raise DataError(f"No row meets where={condition!r}.")
    return rows


class _Parser:
    """Each method reads one part, and gives those of the `rows` still in question that meet it."""

    def __init__(self, condition: str, reader: CellReader) -> None:
        self.condition, self.reader, self.tokens, place = condition, reader, list[_Token](), 0
        while condition[place:].strip():
            if (found := _TOKEN.match(condition, place)) is None:
                self.refuse(f"{condition[place:].strip()[:20]!r} is not understood")
            kind, place = found.lastgroup or "", found.end()
            text = found[kind][1:-1] if kind in ("text", "column") else found[kind]
            is_number = kind == "word" and _NUMBER.fullmatch(text)
            self.tokens.append(_Token("number" if is_number else kind, text))
        self.tokens.reverse()

    def refuse(self, problem: str) -> NoReturn:
        raise DataError(
            f"Cannot read where={self.condition[:200]!r}: {problem}. Join comparisons with and/or, "
            "as in \"z < 0.1 and type == 'E'\", and put a name with spaces or brackets in `...`."
        )

    def _take(self, kind: str, *texts: str) -> str | None:
        if self.tokens and self.tokens[-1].kind == kind and self.tokens[-1].text.lower() in texts:
            return self.tokens.pop().text
        return None

    def either(self, rows: np.ndarray, depth: int) -> np.ndarray:
        met = self._both(rows, depth)
        while self._take("word", "or"):
            met = met | self._both(rows & ~met, depth)
        return met

    def _both(self, rows: np.ndarray, depth: int) -> np.ndarray:
        rows = self._term(rows, depth)
        while self._take("word", "and"):
            rows = self._term(rows, depth)
        return rows

    def _term(self, rows: np.ndarray, depth: int) -> np.ndarray:
        if self._take("sign", "("):
            if depth >= _DEEPEST:
                self.refuse("there are too many brackets")
            rows = self.either(rows, depth + 1)
            if not self._take("sign", ")"):
                self.refuse("a bracket is not closed")
            return rows
        operands, signs = [self._operand()], []
        while sign := self._take("sign", *_COMPARISONS):
            signs.append(sign)
            operands.append(self._operand())
        if not signs:
            self.refuse(f"{operands[0].text!r} is compared with nothing")
        for sign, (left, right) in zip(signs, pairwise(operands), strict=True):
            rows = rows & self._compared(left, sign, right, rows)
        return rows

    def _operand(self) -> _Token:
        if not self.tokens or self.tokens[-1].kind == "sign":
            self.refuse("a column, a number or a text is missing")
        return self.tokens.pop()

    def _compared(self, left: _Token, sign: str, right: _Token, rows: np.ndarray) -> np.ndarray:
        table, compare = self.reader.table, _COMPARISONS[sign]
        if left.kind in ("number", "text"):
            if right.kind in ("number", "text"):
                self.refuse(f"{left.text!r} and {right.text!r} name no column")
            left, right, compare = right, left, lambda a, b: _COMPARISONS[sign](b, a)
        column, equality = table.find(left.text), sign in ("==", "=", "!=")
        is_name = right.kind == "word" and (right.text in table.columns or not equality)
        if right.kind == "column" or is_name:
            first, second = (self._numbers(n, rows) for n in (column, table.find(right.text)))
        elif (
            right.kind == "word"
            and right.text.lower() in ("true", "false")
            and (not np.isinf(truth := self.reader.truth(column)).any())
        ):
            first, second = truth, np.array(1.0 * (right.text.lower() == "true"))
        elif right.kind == "number" and not (equality and self._is_text(column)):
            first = self._numbers(column, rows)
            # 0.1 in a float32 column is not the 0.1 of float64.
            kind = np.float32 if table.columns[column].dtype == np.float32 else np.float64
            second = np.array(float(right.text), kind)
        elif equality:
            return self._equals(column, right.text, sign != "!=")
        else:
            self.refuse(f"text such as {right.text!r} has no order")
        return compare(first, second) & ~np.isnan(first) & ~np.isnan(second)

    def _is_text(self, column: str) -> bool:
        cells = self.reader.table.columns[column]
        words = np.isnan(self.reader.cells(column).number) & ~self.reader.blank(column)
        return cells.dtype == object and 2 * words.sum() > len(cells)

    def _numbers(self, column: str, rows: np.ndarray) -> np.ndarray:
        self.reader.check(column, rows)
        cells = self.reader.cells(column)
        if (limits := rows & (cells.sign != 0)).any():
            problem = "is a limit, so `where` cannot tell whether the row meets it"
            self.reader.refuse(column, limits, problem, "Pick the rows by another column")
        return cells.number

    def _equals(self, column: str, text: str, wanted: bool) -> np.ndarray:
        cells = self.reader.table.columns[column]
        cells = np.where(np.ma.getmaskarray(cells), "", np.asarray(cells).astype(str))
        distinct = np.unique(cells).tolist()
        alike = [cell for cell in distinct if spelling(cell) == spelling(text) and cell != text]
        if text not in distinct and (wanted or alike):
            raise DataError(
                f"Column {column!r} never holds {text!r}. It holds {listed(alike or distinct)}."
            )
        if alike:
            warn(
                f"Column {column!r} also holds {listed(alike)}, which `where` does not take for "
                f"{text!r}. If they are the same, spell them alike."
            )
        return cells == text if wanted else (cells != text) & (cells != "")
