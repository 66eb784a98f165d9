"""From rows of text, out of a file or a worksheet, to named columns."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain, islice

import numpy as np

from copulalik.data.io.cells.notation import decimal_mark
from copulalik.data.io.cells.typography import spelled
from copulalik.data.io.cells.units import without_decoration
from copulalik.data.io.raw_table import RawTable
from copulalik.data.io.sources.footnotes import without_footnotes
from copulalik.data.io.sources.header import SAMPLE, TextRow, find_header, holds_number
from copulalik.data.problems import DataError, lines_of

_VIZIER = re.compile(r"^RESOURCE=|VizieR")


class Ragged(DataError):
    """Rows whose fields do not match the names on line `header_line`."""

    header_line = 0


def tabulate(
    rows: Iterable[TextRow],
    comments: Sequence[TextRow],
    header: int | Sequence[str] | None,
    *,
    pad: bool,
) -> RawTable:
    """The table in `rows`. `pad` accepts rows that have lost their empty cells at the end."""
    rows = (row for row in rows if any(row.cells))
    top = list(islice(rows, SAMPLE))
    if not top:
        raise DataError("The table is empty. Check that the file was saved in full.")
    found = find_header(top, comments, header)
    if found is None:
        raise DataError(
            "No row of column names was found above the numbers. Add one, or pass header= with "
            "its line number or with a list of names."
        )
    names = found.names
    named = max((k + 1 for k, name in enumerate(names) if name), default=0)
    width = len(names)
    lines, cells = [], []
    footnotes: list[TextRow] = []
    body = without_footnotes(chain(top[found.start :], rows), top[found.start :], width, footnotes)
    for line, row in body:
        if len(row) != width:
            # A short row may also have a space where a tab should be.
            trimmed = pad and sum(len(cell.split()) or 1 for cell in row) != named
            if any(row[width:]) or (len(row) < named and not trimmed):
                problem = Ragged(
                    f"Line {line} has {len(row)} field(s), but the header"
                    f"{f' on line {found.line}' * (found.line > 0)} has {named}. Give every row "
                    "one field per column, with NaN for a gap and quotes around text that holds "
                    f"the separator. Or pass delimiter=, or skip_lines=[{line}] if it is not data."
                )
                problem.header_line = found.line
                raise problem
            row = (row + [""] * width)[:width]
        lines.append(line)
        cells += row
    grid = np.array(cells, object).reshape(len(lines), width)
    if width == 1 and cells and _holds_whole_rows(names[0], cells[:SAMPLE]):
        # Otherwise 1,2 would pass for a number with a decimal comma.
        raise DataError(
            f"Whole rows seem to stand in the one column {names[0]!r}. Split them into columns, "
            "with no quotes around a row."
        )
    _join_errors(grid, names)
    is_vizier = any(_VIZIER.search(" ".join(row.cells)) for row in comments)
    units = found.units if is_vizier else without_decoration(found.units)
    table = RawTable.of(
        ((name, grid[:, k]) for k, name in enumerate(names) if name or any(grid[:, k])),
        units={name: unit for name, unit in zip(names, units, strict=False) if unit},
        lines=np.array(lines, int),
        decimal=decimal_mark(cells[:20_000]),
    )
    under = [row for row in top[: found.start] if row.line > found.line]
    skipped = {
        "text above the column names": [row.line for row in top if row.line < found.line],
        "units or rules": [row.line for row in under],
        "footnotes": [row.line for row in footnotes],
        "commented out; comment=None keeps such rows": [
            row.line
            for row in comments
            if row.line > found.line and (len(row.cells) == width > 1 or holds_number(row))
        ],
    }
    table.notes += [f"Skipped {lines_of(each)}: {why}." for why, each in skipped.items() if each]
    return table


def _holds_whole_rows(name: str, cells: Sequence[str]) -> bool:
    return bool(re.search(r"\S,\S", name)) and all("," in cell for cell in cells)


def _join_errors(grid: np.ndarray, names: Sequence[str]) -> None:
    """Move "± 0.1" from the one or two nameless columns that follow a value into its cell."""
    for k in (k for k in range(1, len(names)) if names[k - 1] and not names[k]):
        signs = {spelled(cell) for cell in grid[:, k]} - {""}
        if not signs or not all(sign.startswith("±") for sign in signs):
            continue
        end = k + 2 if signs == {"±"} else k + 1
        if end <= len(names) and not names[end - 1]:
            for row in grid:
                row[k - 1] = " ".join(row[k - 1 : end]) if row[end - 1] else row[k - 1]
            grid[:, k:end] = ""
