"""Read CDS and FITS tables through astropy, with the null values that their standards define."""

import io
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from copulalik.data.io.raw_table import RawTable
from copulalik.data.io.sources.frames import from_memory
from copulalik.data.problems import DataError, listed

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU, HDUList, TableHDU

SEVERAL_TABLES = "The first of several tables was read; sheet= picks another."
# A note's star, a range and an order may come first.
_CDS_NULL = re.compile(r"[*\s]*(?:[\[\]]\S*[\[\]])?[-+=*\s]*\?=(\S+)")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_VIZIER_COLUMN = re.compile(r"(?m)^#Column\t(\S+)\t\([^aA]\S*\)\t(.*)")


def from_cds(source: str | list[str], readme: str | None) -> RawTable:
    """A machine-readable table. astropy compares `?=0` as text, but it is the number 0."""
    from astropy.io import ascii

    reader = ascii.get_reader(reader_cls=ascii.Cds, fill_values=[("", "0")])
    reader.header.readme = readme
    table = from_memory(reader.read(source))
    table.cds = True
    for column in reader.header.cols:
        stated = _CDS_NULL.match(column.description)
        null = _number(getattr(column, "null", None) or (stated[1] if stated else ""))
        values = table.columns[column.name]
        if values.dtype != object and (is_null := np.ma.getdata(values) == null).any():
            table.columns[column.name] = np.ma.masked_where(is_null, values)
    return table


def blank_vizier_nulls(table: RawTable, head: str) -> None:
    """Empty the cells that the `#Column` lines of a VizieR download declare to be null."""
    table.descriptions = dict(_VIZIER_COLUMN.findall(head))
    for name, description in table.descriptions.items():
        if name in table.columns and (stated := _CDS_NULL.match(description)):
            column, null = table.columns[name], _number(stated[1])
            table.columns[name] = np.where([_number(cell) == null for cell in column], "", column)


def _number(text: str) -> float:
    match = _NUMBER.fullmatch(text.strip().rstrip("+-="))
    return float(match[0]) if match else np.nan


def from_fits(content: bytes, extension: int | str | None) -> RawTable:
    """A binary or ASCII table."""
    from astropy.io import fits
    from astropy.table import Table as AstropyTable

    with fits.open(io.BytesIO(content), character_as_bytes=True) as file:
        kinds = fits.TableHDU | fits.BinTableHDU | fits.GroupsHDU
        tables = [k for k, hdu in enumerate(file) if isinstance(hdu, kinds)]
        hdu = file[_chosen(file, tables, extension)]
        masks = dict(_fits_nulls(hdu, isinstance(hdu, fits.TableHDU)))
        for column in hdu.columns:
            column.null = None
        table = from_memory(AstropyTable.read(hdu))
    for name, mask in masks.items():
        if name in table.columns and mask.size == len(table) and mask.any():
            values, mask = table.columns[name], mask.ravel()
            is_text = values.dtype == object
            table.columns[name] = (
                np.where(mask, "", values) if is_text else np.ma.masked_where(mask, values)
            )
    table.notes += [SEVERAL_TABLES] * (extension is None and len(tables) > 1)
    return table


def _chosen(file: "HDUList", tables: list[int], extension: int | str | None) -> int:
    if not tables:
        raise ValueError("it holds no table")
    if extension is None or len(tables) == 1:
        return tables[0]
    with suppress(KeyError, IndexError):
        if (index := file.index_of(extension)) in tables:
            return index
    names = [file[k].name or k for k in tables]
    raise DataError(f"There is no table in sheet={extension!r}. Choose from {listed(names)}.")


def _fits_nulls(hdu: "BinTableHDU | TableHDU", is_ascii: bool) -> Iterable[tuple[str, np.ndarray]]:
    """TNULL holds for the stored field: its text in an ASCII table, and before any scaling."""
    for position, column in enumerate(hdu.columns):
        stored = hdu.data.view(np.ndarray)[column.name].copy()
        values, null = hdu.data[column.name], hdu.header.get(f"TNULL{position + 1}")
        if is_ascii:
            mask = np.isin(np.char.strip(stored), [b"", str(null or "").strip().encode()])
            if values.dtype.kind in "if" and not (column.bscale or column.bzero):
                mask |= values == _number(str(null))
        elif values.dtype == bool and column.format.format == "L":
            mask = stored == 0  # neither T nor F
        elif null is not None and stored.dtype.kind in "iuf":
            mask = stored == _number(str(null)) if isinstance(null, str) else stored == null
            if values.dtype.kind == "u":  # astropy writes these nulls after scaling
                mask |= values == null
        else:
            continue
        yield column.name, mask
