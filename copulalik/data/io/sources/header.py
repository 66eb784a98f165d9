"""Find the column names among the titles, comments and units at the top of a table."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from copulalik.data.io.cells.notation import GAPS, is_bare_number, is_number, is_undetected, plain
from copulalik.data.io.cells.typography import spelled
from copulalik.data.io.cells.units import is_unit

SAMPLE = 200  # rows that are looked at to find the layout
_POWER = re.compile(r"[x×]?\s*10(\^\{?[-+]?\d+\}?\^?|[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)( +[^\d\s].*)?")


class TextRow(NamedTuple):
    line: int
    cells: list[str]


class Header(NamedTuple):
    line: int
    names: list[str]
    units: list[str]
    start: int  # position of the first data row
    complete: bool  # every column that holds something has a name


def holds_number(row: TextRow) -> bool:
    return any(map(is_number, row.cells))


def find_header(
    rows: Sequence[TextRow], comments: Sequence[TextRow], given: int | Sequence[str] | None
) -> Header | None:
    """The header of non-blank `rows`. `given` is its line or, if there is none, the names."""
    if given is not None and not isinstance(given, int):
        return Header(0, [str(name) for name in given], [], 0, True)
    if given is not None:
        chosen = next((row for row in (*rows, *comments) if row.line == given), None)
        return chosen and _below(chosen, rows, True)
    found = _search(rows, comments, holds_number)
    if found is None or not found.complete:
        found = _search(rows, comments, lambda row: any(map(is_bare_number, row.cells))) or found
    return found


def _search(
    rows: Sequence[TextRow], comments: Sequence[TextRow], is_data: Callable[[TextRow], bool]
) -> Header | None:
    data = [row for row in rows if is_data(row)]
    used = _used_columns(data or rows)
    first_full = next((row for row in data if _filled(row) >= used), data[-1] if data else None)
    end = first_full.line if first_full else float("inf")
    labels = [row for row in rows if not is_data(row) and not _is_rule(row)]
    complete = [row for row in labels if _names_all(row, used)]
    if complete and complete[0].line < end:
        # Text below the last number is a footnote.
        above_data = [row for row in complete if not data or row.line < data[-1].line]
        return _below(_after_title(above_data, rows), rows, True)
    widest = max((len(row.cells) for row in data or rows), default=0)  # aligned rows may be short
    for row in reversed(comments):
        above = not data or row.line < data[0].line
        words = not (is_data(row) or _is_rule(row) or _all_units(row.cells))
        if above and words and _names_all(row, used) and max(_filled(row)) < widest:
            return _below(row, rows, True)
    if partial := [row for row in labels if row.line < end]:
        return _below(max(partial, key=lambda row: len(set(row.cells) - {""})), rows, False)
    return None


def _filled(row: TextRow) -> set[int]:
    return {k for k, cell in enumerate(row.cells) if cell}


def _width(rows: Sequence[TextRow]) -> int:
    return sorted(len(row.cells) for row in rows)[len(rows) // 2] if rows else 0


def _used_columns(rows: Sequence[TextRow]) -> set[int]:
    width = _width(rows)
    return {k for row in rows for k in _filled(row) if k < width}


def _names_all(row: TextRow, used: set[int]) -> bool:
    """The first column may lack a name, as a saved index does, but a title is not a header."""
    names = {cell for cell in row.cells if cell}
    return _filled(row) | {0} >= used and len(names) > len(used) / 2 - (not row.cells[0])


def _after_title(candidates: Sequence[TextRow], rows: Sequence[TextRow]) -> TextRow:
    """A title can be as wide as a narrow table. A blank line then sets it apart."""
    first = candidates[0]
    for before, row in pairwise(rows[:10]):
        if is_number(before.cells[0]):
            break
        if row.line > before.line + 1 and row in candidates[1:] and row.cells != first.cells:
            data_like = any(is_undetected(c) or (c and plain(c) in GAPS) for c in row.cells)
            return first if data_like or _all_units(row.cells) else row
    return first


def _is_rule(row: TextRow) -> bool:
    return all(re.fullmatch(r"[-=:+ ]*", cell) for cell in row.cells)


def _numbers_columns(row: TextRow) -> bool:
    """Whether the row is a journal's (1) (2) (3)."""
    return len(row.cells) > 1 and all(c == f"({k})" for k, c in enumerate(row.cells, 1))


def _all_units(cells: Sequence[str]) -> bool:
    written = [cell for cell in cells if plain(cell) not in GAPS]
    # Single letters, such as m, g and K, are as likely to be names.
    return all(map(is_unit, written)) and any(len(cell) > 1 or cell == "%" for cell in written)


def _is_scale(row: TextRow, rest: Sequence[TextRow]) -> bool:
    """Whether the row gives units such as 10^10, above numbers that are written with no power."""
    powers = [bool(_POWER.fullmatch(plain(cell))) for cell in row.cells]
    others = [cell for cell, is_power in zip(row.cells, powers, strict=True) if not is_power]
    return (
        any(powers)
        and all(plain(cell) in GAPS or is_unit(cell) for cell in others)
        and not any(re.search(r"\de[-+]?\d", spelled(c)) for below in rest for c in below.cells)
    )


def _below(header: TextRow, rows: Sequence[TextRow], complete: bool) -> Header:
    """Step over the units and the rule that may follow the names."""
    start = sum(row.line <= header.line for row in rows)
    after, units = rows[start:], []
    if after and _numbers_columns(after[0]):
        after, start = after[1:], start + 1
    if after and _is_rule(after[0]):
        start += 1
    elif len(after) > 1 and _is_scale(after[0], after[1:]):
        units, start = after[0].cells, start + 1
    elif len(after) > 1 and not holds_number(after[0]):
        if _is_rule(after[1]):
            units, start = after[0].cells, start + 2
        else:
            numeric = {k for row in after[1:20] for k, c in enumerate(row.cells) if is_number(c)}
            over = [c for k, c in enumerate(after[0].cells) if k in numeric]
            over = [cell for cell in over if plain(cell) not in GAPS]
            if over and all(map(is_unit, over)):
                units, start = after[0].cells, start + 1
    if start < len(rows) and _numbers_columns(rows[start]):
        start += 1
    return Header(header.line, header.cells, units, start, complete)
