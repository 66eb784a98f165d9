"""Read a sheet of an xlsx workbook, with what its formats show beside the stored numbers."""

import io
import operator
import re
import zipfile
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Any

from copulalik.data.grid import tabulate
from copulalik.data.header import SAMPLE, Row
from copulalik.data.notation import is_number, is_undetected
from copulalik.data.problems import DataError, extra, listed, warn
from copulalik.data.table import Table
from copulalik.data.units import FRACTION

_TOKEN = re.compile(r'"[^"]*"|\\.|[_*].|\[[^\]]*\]|General|.', re.IGNORECASE)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=)\s*([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)\]")
_COMPARISONS = {
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
    "<>": operator.ne,
    "=": operator.eq,
}
_RAISED = str.maketrans("0123456789+-−", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁻")


class _Percentage(str):
    """The text of a fraction that the sheet shows as a percentage."""


def from_workbook(
    content: bytes,
    sheet: int | str | None,
    header: int | Sequence[str] | None,
    skip_lines: Collection[int],
) -> Table:
    """The table in the given sheet, or else in the first that is shown and not empty."""
    book = _open(content, computed=True)
    titles = [each.title for each in book.worksheets]
    if sheet is not None and sheet not in (*titles, *range(len(titles))):
        raise DataError(f"There is no sheet {sheet!r}. Choose from {listed(titles)}.")
    shown = [each.title for each in book.worksheets if each.sheet_state == "visible"]
    for title in shown if sheet is None else [titles[sheet] if isinstance(sheet, int) else sheet]:
        cells = _cells(book[title])
        if any(map(any, cells)):
            break
    if any("" in row for row in cells):
        written = _cells(_open(content, computed=False)[title])
        pairs = (p for a, b in zip(cells, written, strict=True) for p in zip(a, b, strict=True))
        if all(not value for value, formula in pairs if value != formula):
            # Formulas that no spreadsheet has computed are not gaps.
            cells = written
    width = max(map(len, cells), default=0)
    rows = [Row(line, row + [""] * (width - len(row))) for line, row in enumerate(cells, 1)]
    choice = f"Sheet {title!r} of {listed(titles)} was read; sheet= picks another."
    notes = [choice] if sheet is None and len(titles) > 1 else []
    try:
        table = tabulate((row for row in rows if row.line not in skip_lines), [], header, pad=True)
    except DataError as cause:
        raise DataError(" ".join([str(cause), *notes])) from None
    table.decimal = "."
    table.notes += notes
    for name, column in table.columns.items():
        if any(isinstance(cell, _Percentage) for cell in column) and all(
            isinstance(cell, _Percentage) or not is_number(cell) for cell in column
        ):
            table.units[name] = FRACTION
    if notes and 0 < (count := _numbers(cells)) < sum(map(bool, _first(cells))) / 2:
        others = (other for other in shown if other != title)
        if fuller := next((t for t in others if _numbers(_cells(book[t], SAMPLE)) > count), None):
            warn(
                f"Sheet {title!r} was read, but holds mostly text. Pass sheet={fuller!r} if the "
                f"table is there, or sheet={title!r} to confirm it."
            )
    return table


def _first(cells: list[list[str]]) -> list[str]:
    return [cell for row in cells[:SAMPLE] for cell in row]


def _numbers(cells: list[list[str]]) -> int:
    return sum(map(is_number, _first(cells)))


def _open(content: bytes, computed: bool) -> Any:
    """Through openpyxl itself, since pandas turns cells such as #DIV/0! into gaps."""
    openpyxl = extra("openpyxl", "Reading xlsx")
    archive = zipfile.ZipFile(io.BytesIO(content))
    sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
    # The quick reader drops the superscripts of text that is stored inside a sheet.
    quick = not any(b'"superscript"' in archive.read(name) for name in sheets)
    return openpyxl.load_workbook(
        io.BytesIO(content), read_only=quick, data_only=computed, rich_text=True
    )


def _cells(sheet: Any, most: int | None = None) -> list[list[str]]:
    if sheet.parent.read_only:
        sheet.reset_dimensions()  # some programs write a wrong size
    return [[_text(cell) for cell in row] for row in sheet.iter_rows(max_row=most)]


def _text(cell: Any) -> str:
    value = cell.value
    if type(value) in (int, float):
        return _formatted(value, cell.number_format or "General")
    if isinstance(value, list):  # runs of text, each with its font
        text = "".join(map(_run, value)).strip()
        if is_number(text) or is_number(str(value)):
            return text
    return "" if value is None else str(value).strip()


def _run(run: Any) -> str:
    """A superscript must not join the digits before it."""
    raised = getattr(getattr(run, "font", None), "vertAlign", None) == "superscript"
    return str(run).translate(_RAISED) if raised else str(run)


def _formatted(number: float, format: str) -> str:
    """The number in full, with the sign of a limit if its format shows one."""
    sections = _sections(format)
    if any(condition for condition, _ in sections):
        chosen = (s for c, s in sections if not c or _COMPARISONS[c[1]](number, float(c[2])))
        tokens, unsigned = next(chosen, ["General"]), False
    else:
        position = 1 if number < 0 else 2 if number == 0 else 0
        position = position if position < len(sections) else 0
        tokens, unsigned = sections[position][1], position == 1
    words = "".join(t.strip('"\\') for t in tokens if t[0] in '"\\<>=≤≥-').strip()
    has_digits = any(token.lower() in ("0", "#", "?", "@", "general") for token in tokens)
    sign = re.search(r"[<>]=?|[≤≥]", words)
    if not has_digits and (sign or is_undetected(words)):
        return words
    if sign:
        return f"{sign[0]}{abs(number) if unsigned and '-' not in words else number}"
    if words == "U" or is_undetected(words):  # refused, like the same text
        return f"{number} {words}"
    return _Percentage(number) if "%" in tokens else str(number)


@lru_cache(maxsize=256)
def _sections(format: str) -> list[tuple[re.Match[str] | None, list[str]]]:
    """A format's parts for positive, negative and zero numbers, or for stated conditions."""
    sections: list[list[str]] = [[]]
    for token in _TOKEN.findall(format):
        if token == ";":
            sections.append([])
        else:
            sections[-1].append(token)
    return [(next(filter(None, map(_CONDITION.fullmatch, s)), None), s) for s in sections[:3]]
