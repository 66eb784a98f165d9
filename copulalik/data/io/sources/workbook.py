"""Read a sheet of an xlsx workbook, with what its formats show beside the stored numbers."""

import io
import operator
import re
import zipfile
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

from copulalik.data.io.cells.notation import (
    THOUSANDS,
    Doubt,
    SheetCell,
    decimal_mark,
    is_number,
    is_stored,
    is_undetected,
    may_be_thousands,
)
from copulalik.data.io.cells.units import FRACTION
from copulalik.data.io.raw_table import RawTable
from copulalik.data.io.sources.grid import tabulate
from copulalik.data.io.sources.header import SAMPLE, TextRow
from copulalik.data.problems import DataError, extra, lines_of, listed, warn

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.cell.rich_text import TextBlock
    from openpyxl.worksheet.worksheet import Worksheet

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
# The quick reader drops superscripts inside a sheet, hidden rows, merged cells and comments.
_NEEDS_FULL_READER = re.compile(rb'"superscript"|hidden="(?:1|true)"|mergeCell |legacyDrawing ')
_STRUCK = Doubt("is struck through, but was read", "Delete it, or remove the line through it")
_COMMENTED = Doubt(
    "has a comment, which was ignored",
    'Remove the comment, and if it tells of a limit, write that as in "<0.5"',
)
_MERGED = Doubt(
    "is merged over several rows, and was read for the first alone",
    "Unmerge it, and repeat the number in each row that it holds for",
)


def from_workbook(
    content: bytes,
    sheet: int | str | None,
    header: int | Sequence[str] | None,
    skip_lines: Collection[int],
) -> RawTable:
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
    rows = [TextRow(line, row + [""] * (width - len(row))) for line, row in enumerate(cells, 1)]
    choice = f"Sheet {title!r} of {listed(titles)} was read; sheet= picks another."
    notes = [choice] if sheet is None and len(titles) > 1 else []
    if notes:
        _check_choice(book, title, cells)
    try:
        table = tabulate((row for row in rows if row.line not in skip_lines), [], header, pad=True)
    except DataError as cause:
        raise DataError(" ".join([str(cause), *notes])) from None
    table.decimal = "."
    table.notes += notes
    _mark_columns(table)
    _check_hidden_rows(book[title], table)
    return table


def _check_choice(book: "Workbook", title: str, cells: list[list[str]]) -> None:
    """Refuse a sheet with no number, and doubt one of mostly text, if another has more."""
    if (count := _numbers(cells)) >= sum(map(bool, _first(cells))) / 2:
        return
    others = (s for s in book.worksheets if s.sheet_state == "visible" and s.title != title)
    if fuller := next((s.title for s in others if _numbers(_cells(s, SAMPLE)) > count), None):
        advice = f"Pass sheet={fuller!r} if the table is there, or sheet={title!r} to confirm it."
        if not count:
            raise DataError(f"Sheet {title!r} has no numbers, but {fuller!r} has. {advice}")
        warn(f"Sheet {title!r} was read, but holds mostly text. {advice}")


def _mark_columns(table: RawTable) -> None:
    """Find the columns of percentages, and those of text whose points may group thousands."""
    columns = table.columns.values()
    proven = decimal_mark(c for each in columns for c in each[:SAMPLE] if not is_stored(c)) == "."
    for name, column in table.columns.items():
        percent = [getattr(cell, "percent", False) for cell in column]
        if any(percent) and all(
            p or not is_number(c) for p, c in zip(percent, column, strict=True)
        ):
            table.units[name] = FRACTION
        typed = [k for k, cell in enumerate(column) if "." in cell and not is_stored(cell)]
        pointed = sum("." in cell for cell in column)
        if typed and len(typed) == pointed and may_be_thousands(column[:2000], proven):
            for k in typed:
                column[k] = SheetCell.of(column[k], doubt=THOUSANDS)


def _check_hidden_rows(sheet: "Worksheet", table: RawTable) -> None:
    sizes = getattr(sheet, "row_dimensions", {})
    lines = set() if table.lines is None else set(table.lines.tolist())
    if hidden := sorted(line for line, size in sizes.items() if size.hidden and line in lines):
        warn(
            f"The sheet hides or filters out {lines_of(hidden)}, but every row was read. Show "
            "them to confirm that, or pass their numbers in skip_lines=."
        )


def _first(cells: list[list[str]]) -> list[str]:
    return [cell for row in cells[:SAMPLE] for cell in row]


def _numbers(cells: list[list[str]]) -> int:
    return sum(map(is_number, _first(cells)))


def _open(content: bytes, computed: bool) -> "Workbook":
    """Through openpyxl itself, since pandas turns cells such as #DIV/0! into gaps."""
    openpyxl = extra("openpyxl", "Reading xlsx")
    archive = zipfile.ZipFile(io.BytesIO(content))
    sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
    quick = not any(_NEEDS_FULL_READER.search(archive.read(name)) for name in sheets)
    return openpyxl.load_workbook(
        io.BytesIO(content), read_only=quick, data_only=computed, rich_text=True
    )


def _cells(sheet: "Worksheet", most: int | None = None) -> list[list[str]]:
    if sheet.parent.read_only:
        sheet.reset_dimensions()  # some programs write a wrong size
    spans = getattr(getattr(sheet, "merged_cells", None), "ranges", ())
    merged = {(span.min_row, span.min_col) for span in spans if span.max_row > span.min_row}
    return [[_with_doubt(cell, merged) for cell in row] for row in sheet.iter_rows(max_row=most)]


def _with_doubt(cell: "Cell", merged: set[tuple[int, int]]) -> str:
    """The cell's text, marked if the sheet shows something that may change its meaning."""
    if not (text := _text(cell)):
        return text
    if cell.font is not None and cell.font.strike:
        doubt = _STRUCK
    elif (cell.row, cell.column) in merged:
        doubt = _MERGED
    elif getattr(cell, "comment", None):
        doubt = _COMMENTED
    else:
        return text
    return SheetCell.of(text, is_stored(text), getattr(text, "percent", False), doubt)


def _text(cell: "Cell") -> str:
    value = cell.value
    if type(value) in (int, float):
        return _formatted(value, cell.number_format or "General")
    if isinstance(value, list):  # runs of text, each with its font
        text = "".join(map(_run, value)).strip()
        if is_number(text) or is_number(str(value)):
            return text
    return "" if value is None else str(value).strip()


def _run(run: "str | TextBlock") -> str:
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
        bound = abs(number) if unsigned and "-" not in words else number
        return SheetCell.of(f"{sign[0]}{bound}", stored=True)
    if words == "U" or is_undetected(words):  # refused, like the same text
        return f"{number} {words}"
    return SheetCell.of(str(number), stored=True, percent="%" in tokens)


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
