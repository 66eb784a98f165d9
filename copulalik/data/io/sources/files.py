"""Open a file, tell its format from its content and hand it to the right reader."""

import bz2
import gzip
import io
import lzma
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from copulalik.data.inputs import File
from copulalik.data.io.raw_table import RawTable
from copulalik.data.io.sources.frames import from_memory
from copulalik.data.io.sources.nulls import SEVERAL_TABLES, blank_vizier_nulls, from_cds, from_fits
from copulalik.data.io.sources.text import decode, from_text
from copulalik.data.io.sources.workbook import from_workbook
from copulalik.data.problems import DataError, DataWarning, NoSuchFile, extra, lines_of, warn

MAX_BYTES = 500_000_000
_COMPRESSED: dict[bytes, ModuleType] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_ASTROPY_TEXT = {
    "ascii.ecsv": r"\A\s*# %ECSV",
    "ascii.cds": r"(?im)^\s*Byte-by-byte Description",
    "ascii.ipac": r"\A(?:\\.*\n|\s*\n)*(?:\|.*\n)+(?:[ \t]*\n)*[ \t]+[^|\s][^|\n]*(?:\n|\Z)",
    "votable": r"\A\s*<(?s:.*?)\bVOTABLE\b",
}


@dataclass(frozen=True)
class FileOptions:
    """What the user may say about a file. `read` documents the fields."""

    delimiter: str | None = None
    encoding: str | None = None
    header: int | Sequence[str] | None = None
    skip_lines: Collection[int] = ()
    comment: str | None = "#"
    sheet: int | str | None = None
    format: str | None = None
    readme: str | os.PathLike | None = None
    max_bytes: int = MAX_BYTES


def from_file(source: File, options: FileOptions) -> RawTable:
    """The table in a path or an open file."""
    table = _from_content(source, options)
    if table.lines is not None and len(options.skip_lines):
        table.notes.append(f"Skipped {lines_of(set(options.skip_lines))}: skip_lines=.")
    return table


def _from_content(source: File, options: FileOptions) -> RawTable:
    content = _content(source, options.max_bytes)
    if content.startswith(b"PAR1"):
        return _from_parquet(content, options.max_bytes)
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(content, options)
    if content.startswith(b"SIMPLE  ="):
        return _from_astropy(content, "fits", sheet=options.sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("This is an old or encrypted Excel file. Save it as xlsx or CSV.")
    encoding = "utf-8" if isinstance(source, io.TextIOBase) else options.encoding
    text, notes = decode(content, encoding)
    if options.readme is not None:
        # astropy looks the table up in the ReadMe by its file name.
        return _from_astropy(str(source), "ascii.cds", readme=str(options.readme))
    head = text[:100_000]
    known = (name for name, pattern in _ASTROPY_TEXT.items() if re.search(pattern, head))
    format = options.format or next(known, None)
    if format == "votable":
        table = _from_astropy(io.BytesIO(content), format, table_id=options.sheet)
    elif format:
        table = _from_astropy(text.strip("\n").split("\n"), format, guess=False)
    else:
        table = from_text(
            text, options.delimiter, options.header, set(options.skip_lines), options.comment
        )
        blank_vizier_nulls(table, head)
    table.cds |= "vizier" in head.lower()
    table.notes += notes
    return table


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise DataError(
            f"The table is larger than the limit of {limit:,} bytes, uncompressed. Keep only the "
            "rows and columns that you need, or raise max_bytes= if you have the memory."
        )


def _content(source: File, limit: int) -> bytes:
    try:
        if hasattr(source, "read"):
            content = _up_to(source, limit)
        else:
            path = Path(source).expanduser()
            _check_size(path.stat().st_size, limit)
            with path.open("rb") as file:
                content = _up_to(file, limit)
        for magic, module in _COMPRESSED.items():
            if content.startswith(magic):
                content = _up_to(module.open(io.BytesIO(content)), limit)
    except FileNotFoundError:
        advice = "Download it first" if "://" in str(source) else "Check the path"
        raise NoSuchFile(f"There is no file {str(source)[:200]!r}. {advice}.") from None
    except (OSError, EOFError, UnicodeError, lzma.LZMAError, zlib.error) as cause:
        raise DataError(f"Cannot read the file ({cause}). Give the path of one table.") from None
    return content


def _up_to(file: Any, limit: int) -> bytes:
    parts, size = [], 0
    while part := file.read(1 << 22):
        parts.append(part.encode() if isinstance(part, str) else part)
        size += len(parts[-1])
        _check_size(size, limit)
    return b"".join(parts)


@contextmanager
def _reading(format: str) -> Iterator[list[warnings.WarningMessage]]:
    """Other libraries warn about metadata that we ignore, and fail in many ways on damage."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield caught
        except (DataError, MemoryError):
            raise
        except Exception as cause:
            reason = " ".join(str(cause).split())[:300]
            raise DataError(
                f"Cannot read the file as {format} ({reason}). Check that it is complete, or save "
                "it as CSV."
            ) from cause
    for own in (warning for warning in caught if warning.category is DataWarning):
        warn(str(own.message))


def _from_astropy(source: Any, format: str, **options: Any) -> RawTable:
    astropy = extra("astropy.table", f"Reading the format {format!r}")
    given = {name: value for name, value in options.items() if value is not None}
    with _reading(format) as caught:
        if format == "fits":
            return from_fits(source, given.get("sheet"))
        if format in ("ascii.cds", "ascii.mrt"):
            return from_cds(source, given.get("readme"))
        table = from_memory(astropy.Table.read(source, format=format, **given))
    if any("multiple tables" in str(warning.message) for warning in caught):
        table.notes.append(SEVERAL_TABLES)
    return table


def _from_parquet(content: bytes, limit: int) -> RawTable:
    parquet = extra("pyarrow.parquet", "Reading Parquet")
    import pandas as pd

    with _reading("Parquet"):
        about = parquet.read_metadata(io.BytesIO(content))
        _check_size(8 * about.num_rows * about.num_columns, limit)
        return from_memory(pd.read_parquet(io.BytesIO(content)))


def _from_workbook(content: bytes, options: FileOptions) -> RawTable:
    with _reading("xlsx"):
        parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if not any(part.filename.startswith("xl/") for part in parts):
            raise DataError("This archive is not an xlsx workbook. Unpack it, or save it as xlsx.")
        _check_size(sum(part.file_size for part in parts), options.max_bytes)
        return from_workbook(content, options.sheet, options.header, options.skip_lines)
