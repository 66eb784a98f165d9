"""Decode a text file and split it into cells, whatever separates them."""

import codecs
import csv
import json
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice

from copulalik.data.io.cells.notation import is_number
from copulalik.data.io.raw_table import RECIPE, RawTable
from copulalik.data.io.sources.aligned import split_aligned
from copulalik.data.io.sources.footnotes import is_footnote
from copulalik.data.io.sources.grid import Ragged, tabulate
from copulalik.data.io.sources.header import SAMPLE, TextRow, find_header, holds_number
from copulalik.data.problems import DataError

Line = tuple[int, str]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
# Byte by byte, so that one pasted character does not spoil the rest of a UTF-8 file.
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a]")
# Two ways to split besides a separator: at spaces except in "< 2" or "1 ± 2", and not at all.
_LOOSE_SPACES, _ONE_COLUMN = "spaces", "\0"
# On a tie the first wins: commas and spaces also occur inside cells.
_SEPARATORS = ("\t", ";", "|", ",", " ", _LOOSE_SPACES, _ONE_COLUMN)
_INSIDE_CELL = re.compile(r"(?<=[<>≤≥±])\s+|(?<=\+/-)\s+|(?<=\+or-)\s+|\s+(?=±|\+/-|\+or-)")
_DECORATION = re.compile(r"\s*(```\w*|[-=_+]{5,})?\s*")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|[A-Z/0]+[!?]|#+\s*[,;\t]\s*[-\d,;\t])")


def decode(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note if the encoding had to be assumed."""
    stated = encoding is not None
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:200]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    notes = []
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as cause:
        if encoding and (stated or encoding != "utf-8"):
            raise DataError(f"The file is not {encoding} text ({cause}). Set encoding=.") from None
        # Digits and signs are the same in all code pages, so only names can come out wrong.
        text = content.decode(errors="surrogateescape").translate(_WINDOWS)
        notes = ["The file is not UTF-8 and was read as Windows-1252; encoding= changes that."]
    head_text = text.rstrip("\0\x1a")[:4000]
    if len(_CONTROL.findall(head_text)) > max(1, len(head_text) / 50):
        raise DataError(
            "The file is neither text nor FITS, Parquet or xlsx. Save it in one of these forms."
        )
    return text.lstrip("\ufeff").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n"), notes


def from_text(
    text: str,
    delimiter: str | None,
    header: int | Sequence[str] | None,
    skip_lines: Collection[int],
    comment: str | None,
) -> RawTable:
    """The table in delimited text."""
    lines: list[Line] = []
    comments: list[Line] = []
    recipe = None
    for number, line in enumerate(text.split("\n"), 1):
        if number in skip_lines or _DECORATION.fullmatch(line):
            continue
        if number == 1 and (declared := re.fullmatch(r'"?sep=(.)"?', line)):
            delimiter = delimiter or declared[1]
        elif number == 1 and line.startswith(f"# {RECIPE}: "):
            recipe = _recipe(line)
        elif comment and line.lstrip(" ").startswith(comment) and not _is_cell(line):
            comments.append((number, line.replace(comment, " " * len(comment), 1)))
        else:
            lines.append((number, line))
    if delimiter in (None, " ", "\t") and (gap := _before_row_names(lines)):
        lines[0] = lines[0][0], f'""{gap}{lines[0][1]}'
    if delimiter is None:
        delimiter = _separator(lines[:SAMPLE], comments, header)
    elif len(delimiter) != 1:
        raise DataError(f'delimiter={delimiter!r} is not one character. Use " " for whitespace.')
    # Editors trim tabs from the end of a line.
    pad = delimiter == "\t"
    try:
        table = tabulate(_split(lines, delimiter), _each(comments, delimiter), header, pad=pad)
    except Ragged as problem:
        top = problem.header_line
        names = [line for line in (*lines, *comments) if line[0] == top]
        rows = None
        if names and delimiter in (" ", _LOOSE_SPACES):
            body = [line for line in lines if line[0] > top]
            end = next((k for k, (_, text) in enumerate(body) if is_footnote(text)), len(body))
            if any(
                holds_number(row) and not is_footnote(" ".join(row.cells))
                for row in _each(body[end:], " ")
            ):
                end = len(body)
            rows = split_aligned(names + body[:end])
        if rows is None:
            raise
        rest = [TextRow(number, [text]) for number, text in lines if number < top] + rows
        rest += [TextRow(number, [text.strip()]) for number, text in body[end:]]
        table = tabulate(rest, _each(comments, delimiter), top, pad=False)
    table.recipe, table.continental = recipe, delimiter == ";"
    return table


def _before_row_names(lines: Sequence[Line]) -> str | None:
    """The separator, if the header has no field above quoted row names, as R writes them."""
    if len(lines) > 1 and all(text.startswith('"') for _, text in lines[:SAMPLE]):
        gap = "\t" if "\t" in lines[0][1] else " "
        widths = [len(row.cells) for row in _each(lines[:SAMPLE], gap)]
        if len(widths) > 1 and set(widths[1:]) == {widths[0] + 1}:
            return gap
    return None


def _is_cell(line: str) -> bool:
    return _SPREADSHEET_ERROR.match(line.lstrip()) is not None


def _recipe(line: str) -> dict:
    try:
        return dict(json.loads(line.partition(": ")[2]))
    except (ValueError, TypeError):
        raise DataError(
            "Line 1 should say how to read the table, but is damaged. Write the file again, or "
            "pass skip_lines=[1] and columns=."
        ) from None


def _split(lines: Sequence[Line], delimiter: str) -> Iterator[TextRow]:
    texts: Iterable[str] = (text for _, text in lines)
    if delimiter == _ONE_COLUMN:
        yield from (TextRow(number, [text.strip().strip('"').strip()]) for number, text in lines)
        return
    if delimiter == _LOOSE_SPACES:
        texts, delimiter = (_INSIDE_CELL.sub("", text) for text in texts), " "
    if delimiter == " ":
        texts = (" ".join(text.split()) for text in texts)
    # Strict, or else an unclosed quote would swallow the rows after it.
    ended = (text.rstrip(" ") + "\n" for text in texts)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=True)
    done = 0
    try:
        for cells in reader:
            yield TextRow(lines[done][0], list(map(str.strip, cells)))
            done = reader.line_num
    except csv.Error as cause:
        raise DataError(
            f"Line {lines[done][0]} cannot be split into fields ({cause}). Close its quotes, or "
            "pass delimiter= or skip_lines=."
        ) from None


def _each(lines: Sequence[Line], delimiter: str) -> list[TextRow]:
    """Lines split one by one, without those that cannot be."""
    rows: list[TextRow] = []
    for line in lines:
        try:
            rows += [row for row in _split([line], delimiter) if any(row.cells)]
        except DataError:
            continue
    return rows


def _separator(
    lines: Sequence[Line], comments: Sequence[Line], header: int | Sequence[str] | None
) -> str:
    """The one that gives a header over numbers, or else the most numbers, for the right error."""
    fits = {mark: _fit(lines, comments, mark, header) for mark in _SEPARATORS}
    if any(map(any, fits.values())):
        return max(fits, key=fits.__getitem__)
    return max(
        "\t;|,", key=lambda mark: sum(is_number(c) for row in _each(lines, mark) for c in row.cells)
    )


def _fit(
    lines: Sequence[Line],
    comments: Sequence[Line],
    delimiter: str,
    given: int | Sequence[str] | None,
) -> tuple[int, bool, bool]:
    """How well a separator explains the top of the file. Larger is better."""
    rows = _each(lines, delimiter)
    last = lines[-1][0] if lines else 0
    nearest = list(islice((line for line in reversed(comments) if line[0] < last), SAMPLE))
    header = find_header(rows, _each(nearest[::-1], delimiter), given)
    if header is None or (len(header.names) < 2 and delimiter != _ONE_COLUMN):
        return 0, False, False
    if delimiter == _ONE_COLUMN and any(
        re.match(r'[^"]*([,;|\t]|\S  +\S)', text) for number, text in lines if number == header.line
    ):
        return 0, False, False
    if delimiter == _ONE_COLUMN and "  " in header.names[0]:  # aligned names in a comment
        return 0, False, False
    if delimiter == _ONE_COLUMN and " " in header.names[0]:
        # Under two words, "1 200" is two numbers.
        rows = [TextRow(line, [re.sub(r"(?<=\d) (?=\d)", "|", cells[0])]) for line, cells in rows]
    width = len(header.names)
    least = 1 if delimiter == "\t" else max((k + 1 for k, n in enumerate(header.names) if n))
    body = rows[header.start :]
    fitting = sum(
        len(row.cells) >= least and not any(row.cells[width:]) and holds_number(row) for row in body
    )
    return fitting, header.complete and fitting > 0, True
