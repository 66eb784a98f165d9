"""How numbers, limits and error bars are written inside one cell of text."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from math import nan
from typing import NamedTuple

from copulalik.data.io.cells.typography import plain, spelled, without_mark

GAPS = frozenset(
    {"", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "<na>", "null", "none", "\\nodata"}
    | {".", "...", "…", "⋯", "-", "--", "---", "–", "—", "\\ldots", "\\cdots", "\\dots", "cdots"}
)
BELOW = frozenset({"<", "<=", "≤", "<<", "≲"})
ABOVE = frozenset({">", ">=", "≥", ">>", "≳"})

_LONGEST = 400  # characters, which leaves room for any float written out in full
_POWER = r"[ed][-+]?\d+"
_DECIMAL = r"(?:\d+(?:[.,]\d+)*\.?|[.,]\d+)"
_SIZE = rf"{_DECIMAL}(?:{_POWER})?"
_UNDETECTED = r"(?:n\.?d\.?|n/d|bdl|bld|bql|not detected|non-?detect)"
_PLUS, _MINUS = rf"\^?\{{?\+\s*({_SIZE})\}}?\^?", rf"_?\{{?-\s*({_SIZE})\}}?_?"
_LIMIT = re.compile(rf"(?:(?:{_UNDETECTED}\s*(?=[<≤]))?(<[=<]?|>[=>]?|[≤≥≲≳])\s*)?(.*)", re.DOTALL)
_VALUE = re.compile(
    rf"([-+]?(?:{_SIZE}|inf(?:inity)?))(\s*%)?\s*(?:(?:±\s*({_SIZE})|\(\s*±\s*({_SIZE})\)"
    rf"|{_PLUS}\s*/?\s*{_MINUS}|{_MINUS}\s*/?\s*{_PLUS})(\s*%)?)?"
)
_FACTORED = re.compile(rf"(?:\(\s*([^()]*[\d}}])\s*\)|(.*\}}))\s*({_POWER}|%)")
_CONCISE = re.compile(rf"([-+]?{_DECIMAL})({_POWER})?(\s*)\(({_DECIMAL})\)\s*({_POWER}|%)?")
_NO_LIMIT = re.compile(rf"{_UNDETECTED}|<?\s*(?:lod|loq|lloq|dl|mdl|rl)")
_DIGITS = re.compile(r"\d*(?:[.,]\d+)+")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


class Doubt(NamedTuple):
    """What is unclear about a cell, and what its owner can do."""

    problem: str
    remedy: str


SEPARATOR = Doubt(
    "has a point or comma that may mark decimals or thousands",
    'Use one decimal mark, and pass decimal="." or ","',
)
EXPONENT = Doubt(
    "is ambiguous: the exponent may hold for both the value and the error, or for one of them",
    "Write it as in (1.2 ± 0.3)e-5, or give each number its own exponent, as in 1.2e0 ± 0.3e-5",
)
FOOTNOTE = Doubt(
    "has a footnote mark, which was ignored",
    'Remove the mark, and if it stands for a limit, write that as in "<0.5"',
)
BRACKETS = Doubt(
    "was read as a value and the error of its last digits",
    "Remove the space to confirm that, or the brackets if they hold something else",
)
RELATIVE = Doubt(
    "was read with an error relative to the value",
    "Write it as in (12 ± 3)% if both are percentages, or put the errors in their own column",
)
THOUSANDS = Doubt(
    "was read with a decimal mark, which may group thousands here",
    'Pass decimal="." or "," to say which mark the decimals have',
)


class SheetCell(str):
    """The text of a worksheet's cell, with what the text alone does not tell."""

    __slots__ = ("doubt", "percent", "stored")
    stored: bool  # the sheet holds a number, so the decimal mark is a point in any locale
    percent: bool  # a fraction that is shown as a percentage
    doubt: Doubt | None

    @classmethod
    def of(
        cls, text: str, stored: bool = False, percent: bool = False, doubt: Doubt | None = None
    ) -> "SheetCell":
        cell = cls(text)
        cell.stored, cell.percent, cell.doubt = stored, percent, doubt
        return cell


def is_stored(text: str) -> bool:
    """Whether the cell is a number that a workbook stores as such."""
    return isinstance(text, SheetCell) and text.stored


class Ambiguous(ValueError):
    """A cell with two likely readings. Its argument is the Doubt."""


class ParsedCell(NamedTuple):
    """What one cell says."""

    number: float = nan
    minus: float = nan
    plus: float = nan
    sign: int = 0  # -1 for "<", 1 for ">"
    percent: bool = False  # the numbers were written as percentages
    doubt: Doubt | None = None


class _Parts(NamedTuple):
    sign: str | None
    number: str
    bars: tuple[str, ...]  # none, or below and above
    factor: str  # a power of ten or "%", for the value and the bars alike
    form: str  # "concise" for 1.2(3), "spaced" for 1.2 (3), "relative" for 1.2 ± 3%


def _split(text: str) -> _Parts | None:
    """The parts of a cell that has no footnote mark."""
    sign, text = _LIMIT.findall(spelled(text))[0]
    factor = ""
    if "(" in text and (concise := _CONCISE.fullmatch(text)):
        number, power, space, bar, after = concise.groups()
        form = "spaced" if space else "concise"
        parts = _Parts(sign, number, (bar, bar), power or after or "", form)
        return None if power and after else parts
    if factored := _FACTORED.fullmatch(text):
        text, factor = factored[1] or factored[2], factored[3]
    if (match := _VALUE.fullmatch(text)) is None:
        return None
    number, percent, both, bracketed, plus, minus, minus_first, plus_last, relative = match.groups()
    both = both or bracketed
    bars = tuple(filter(None, (both or minus or minus_first, both or plus or plus_last)))
    if factor and (percent or relative):
        return None
    form = "relative" if relative and not percent else ""
    return _Parts(sign, number, bars, "%" if percent else factor, form)


def is_number(text: str) -> bool:
    """Whether the cell holds a value or a limit, whatever its decimal mark."""
    if len(text) > _LONGEST:  # a whole line, when a wrong separator is tried
        return False
    return _split(text) is not None or _split(without_mark(text)) is not None


def is_bare_number(text: str) -> bool:
    """The same without percentages and footnote marks, since 95% and 2a also head columns."""
    return "%" not in text and len(text) <= _LONGEST and _split(text) is not None


def is_undetected(text: str) -> bool:
    """Whether the cell says "not detected" and gives no limit."""
    return _NO_LIMIT.fullmatch(plain(text)) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of most cells that prove one. 1,234 and 1.234 prove nothing."""
    votes: Counter[str] = Counter()
    for cell in cells:
        if ("," in cell or "." in cell) and is_number(cell):
            for digits in _DIGITS.findall(spelled(cell)):
                marks = re.sub(r"\d", "", digits)
                if marks.count(marks[-1]) == 1 and not _EITHER_WAY.fullmatch(digits):
                    votes[marks[-1]] += 1
    return max(".,", key=votes.__getitem__) if votes else None


def may_be_thousands(cells: Iterable[str], points_proven: bool) -> bool:
    """Whether the cells look like whole numbers written as 987 and 1.200."""
    numbers = [digits for cell in cells for digits in re.findall(r"[\d.]*\d", cell)]
    dotted = [digits for digits in numbers if "." in digits]
    if not dotted or not all(map(_EITHER_WAY.fullmatch, dotted)):
        return False
    bare = [digits for digits in numbers if "." not in digits]
    return all(len(digits) <= 3 for digits in bare) and (bool(bare) or not points_proven)


def beside_hundreds(cells: Sequence[str], decimal: str) -> bool:
    """Whether cells like 1.200 stand among ones like 987, and would be tiny as decimals."""
    marked = [cell.lstrip("-<>") for cell in cells if decimal in cell]
    if not marked or not all(map(_EITHER_WAY.fullmatch, marked)):
        return False
    whole = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 19]
    largest = max(int(cell[:-4]) for cell in marked)
    # 999 is likelier to mark a gap.
    return max(whole, default=0) < 1000 and any(max(99, 10 * largest) < n < 999 for n in whole)


def last_place(text: str) -> float:
    """The value of the last digit of a cell's number: 0.01 for 2.35."""
    parts = _split(without_mark(text))
    if parts is None:
        return 0.0
    digits, _, power = parts.number.replace("d", "e").replace(",", ".").partition("e")
    places = -2 if parts.factor == "%" else int(parts.factor[1:] or 0)
    return _shifted(f"1e{power or 0}", places - _decimals(digits))


def parse(text: str, decimal: str, stated: bool, in_percent: bool = False) -> ParsedCell:
    """What a cell says. Raises ValueError if it is unreadable.

    `stated` says that the user chose the decimal mark, and `in_percent` that the column's unit is
    %. In any other column, 12% is 0.12.
    """
    parts, doubt = _split(text), None
    if parts is None:
        parts, doubt = _split(without_mark(text)), FOOTNOTE
    if parts is None:
        raise ValueError(text)
    value, *bars = (_keyed(part, decimal, stated) for part in (parts.number, *parts.bars))
    if parts.form in ("concise", "spaced") and "." not in bars[0]:
        bars = [f"{bar}e-{_decimals(value)}" for bar in bars]
        doubt = BRACKETS if parts.form == "spaced" else doubt
    elif bars and not parts.factor and parts.form != "relative":
        doubt = _lone_exponent(value, bars) or doubt
    percent = parts.factor == "%" and not in_percent
    places = -2 if percent else int(parts.factor[1:] or 0)
    numbers = [_shifted(number, places) for number in (value, *bars)]
    if parts.form == "relative" and not in_percent:
        numbers[1:], doubt = [bar / 100 * abs(numbers[0]) for bar in numbers[1:]], RELATIVE
    number, minus, plus = (*numbers, nan, nan)[:3]
    sign = (parts.sign in ABOVE) - (parts.sign in BELOW)
    return ParsedCell(number, minus, plus, sign, percent, doubt)


def _shifted(number: str, places: int) -> float:
    """In decimal, so that (1.2 ± 0.3)e-5 gives the very float that 1.2e-5 does."""
    digits, _, power = number.partition("e")
    return float(
        f"{digits}e{int(power or 0) + places}" if places and "inf" not in number else number
    )


def _decimals(number: str) -> int:
    return len(number.partition("e")[0].partition(".")[2])


def _lone_exponent(value: str, bars: list[str]) -> Doubt | None:
    """People round a value and its error alike, so the digits hint at what the exponent covers."""
    bar = bars[-1]
    if ("e" in value) == ("e" in bar) or "inf" in value or not float(value) or not float(bar):
        return None
    alike = _decimals(value) == _decimals(bar)
    if "e" in value:
        return EXPONENT if alike and _decimals(value) else None
    if bar.startswith(("0", ".")) or (alike and _decimals(value)):
        raise Ambiguous(EXPONENT)
    # In 1.00002 ± 3e-5, the value's digits reach the error's, so it reads as it stands.
    reaches = 10.0 ** -_decimals(value) <= 10 * float(bar) <= 100 * abs(float(value))
    return None if reaches else EXPONENT


def _keyed(text: str, decimal: str, stated: bool) -> str:
    """A number as Python spells it."""
    other = "," if decimal == "." else "."
    if other in text:
        proven = stated or decimal in text or text.count(other) > 1
        if not (proven and _GROUPED[decimal].fullmatch(text)):
            raise Ambiguous(SEPARATOR)
        text = text.replace(other, "")
    return text.replace(",", ".").replace("d", "e")
