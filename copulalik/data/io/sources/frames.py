"""Tables that are already in memory: frames, astropy tables, dicts and arrays."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from copulalik.data.indexes import shared_index
from copulalik.data.io.raw_table import RECIPE, RawTable
from copulalik.data.problems import DataError

if TYPE_CHECKING:
    from pandas import DataFrame


def from_memory(source: Any) -> RawTable:
    """The columns of any supported object. Optional libraries are recognised, never imported."""
    import pandas as pd

    if isinstance(source, pd.Series):
        source = source.to_frame("x1" if source.name is None else source.name)
    if isinstance(source, list | tuple) and source and isinstance(source[0], Mapping):
        source = pd.DataFrame(list(source))
    if isinstance(source, pd.DataFrame):
        return _from_pandas(source)
    if hasattr(source, "collect_schema"):  # polars, eager or lazy
        return _from_pairs((column.name, column.to_numpy()) for column in source.lazy().collect())
    if hasattr(source, "colnames"):
        return _from_pairs((name, source[name]) for name in source.colnames)
    if hasattr(source, "column_names") and hasattr(source, "to_pandas"):  # Arrow
        return _from_pandas(source.to_pandas())
    if isinstance(source, Mapping):
        return _from_pairs(source.items())
    if isinstance(source, np.ndarray) and source.dtype.names:
        return _from_pairs((name, source[name]) for name in source.dtype.names)
    if isinstance(source, np.ndarray) and source.ndim in (1, 2):
        columns = [source] if source.ndim == 1 else source.T
        return _from_pairs((f"x{k + 1}", column) for k, column in enumerate(columns))
    raise DataError(
        f"Cannot read a table from an object of type {type(source).__name__}. Give a path, an "
        "open file, a DataFrame, an astropy Table, a dict of columns or a NumPy array."
    )


def _from_pandas(frame: "DataFrame") -> RawTable:
    named = [(_label(name), column) for name, column in frame.items()]
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    table = _from_pairs(named + [(name, frame.index.get_level_values(name)) for name in levels])
    table.index = {str(name) for name in levels}
    if isinstance(units := frame.attrs.get("units"), Mapping):
        table.units = {str(name): str(unit) for name, unit in units.items() if unit is not None}
    table.recipe = frame.attrs.get(RECIPE)
    return table


def _label(name: Hashable) -> str:
    return "_".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name)


def _from_pairs(pairs: Iterable[tuple[Hashable, object]]) -> RawTable:
    given = [(str(name), values) for name, values in pairs]
    shared_index(dict(given))
    columns = [(name, _column(values)) for name, values in given]
    lengths = {name: len(column) for name, column in columns if column.ndim}
    if len(set(lengths.values())) > 1:
        first = next(iter(lengths))
        other = next(name for name in lengths if lengths[name] != lengths[first])
        raise DataError(
            f"The columns differ in length: {first!r} has {lengths[first]} rows and {other!r} has "
            f"{lengths[other]}. Give every column the same length, with NaN for a gap."
        )
    n = max(lengths.values(), default=1)
    units = {name.strip(): getattr(values, "unit", None) for name, values in given}
    about = {name.strip(): getattr(values, "description", None) for name, values in given}
    return RawTable.of(
        ((name, column if column.ndim else np.repeat(column, n)) for name, column in columns),
        units={name: str(unit) for name, unit in units.items() if unit is not None},
        descriptions={name: text for name, text in about.items() if isinstance(text, str)},
    )


def _column(values: Any) -> np.ndarray:
    """Numbers in native byte order with their mask, or else text with "" for a gap."""
    if isinstance(values, list | tuple | range):
        array = np.fromiter(values, object, len(values))
        if {type(cell) for cell in array} <= {float, int, np.float64}:
            array = np.array(array.tolist())
        mask = np.zeros(len(array), bool)
    elif hasattr(values, "isna"):
        mask = np.asarray(values.isna())
        kind = getattr(values.dtype, "numpy_dtype", values.dtype)
        if kind.kind in "biuf" and kind is not values.dtype:
            array = values.to_numpy(kind, na_value=kind.type(0))
        else:
            array = values.to_numpy()
    else:
        array = np.asarray(getattr(values, "unmasked", values))
        mask = np.asarray(getattr(values, "mask", False))
    if array.ndim > 1 and array.size == len(array):
        array, mask = array.reshape(-1), np.reshape(mask, -1)
    if array.ndim > 1:
        return np.full(len(array), f"an array of shape {array.shape[1:]}", object)
    mask = np.broadcast_to(mask, array.shape)
    if array.dtype.kind in "biuf":
        array = array.astype(array.dtype.newbyteorder("="))
        return np.ma.array(array, mask=mask) if mask.any() else array
    cells = ["" if gap else _text(cell) for cell, gap in zip(array.flat, mask.flat, strict=True)]
    return np.array(cells, object).reshape(array.shape)


def _text(cell: object) -> str:
    if cell is None or cell is np.ma.masked:
        return ""
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()
