"""Read a table that is to be imputed, and put values back into a copy of it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from copulalik.data import DataError, Measurements, read
from copulalik.data.fields import bars_of, blanked
from copulalik.data.io.raw_table import RECIPE, RawTable
from copulalik.data.io.sources.files import FileOptions
from copulalik.data.io.sources.loading import load_table
from copulalik.data.problems import listed

if TYPE_CHECKING:
    from pandas import DataFrame, Series
    from pandas.api.extensions import ExtensionArray


Filled: TypeAlias = "Measurements | DataFrame | np.ndarray"


class SourceTable:
    """A user's table. `data` holds its variables `names`, and `wanted` marks cells to fill."""

    def __init__(self, table: Any, names: tuple[str, ...], options: Mapping[str, Any]) -> None:
        self.names, self.options = names, options
        if isinstance(table, Measurements):
            self.data = table.select(*names)
        elif isinstance(table, np.ndarray) and not table.dtype.names:
            if table.ndim not in (1, 2) or table.size != len(table) * len(names):
                raise DataError(
                    f"The array has shape {table.shape}. Give it one column for each of "
                    f"{listed(names)}, in this order."
                )
            columns = table.reshape(len(table), -1).T
            self.data = read(dict(zip(names, columns, strict=True)), names, **options)
        else:
            start = table.tell() if hasattr(table, "seek") else None
            self.data = read(table, names, **options)
            if start is not None:
                table.seek(start)
            about_file = {*FileOptions.__annotations__, "missing", "decimal"}
            table = load_table(table, **{k: options[k] for k in about_file & options.keys()})
        self.table, self.wanted = table, ~self.data.measured

    def filled(self, values: np.ndarray) -> Filled:
        """A copy of the table, with the `wanted` cells taken from the (N, K) `values`."""
        if isinstance(self.table, Measurements):
            return self._measurements(values)
        if isinstance(self.table, np.ndarray):
            whole = np.where(self.wanted, values, self.data.value).reshape(self.table.shape)
            return whole.astype(self._float(self.table.dtype))
        frame = self.table.copy()
        labels = RawTable.of(("_".join(_parts(label)), np.zeros(1)) for label in frame.columns)
        mapping = self.options.get("columns") or frame.attrs.get(RECIPE, {}).get("columns")
        for k, name in enumerate(self.names):
            wanted, whole = self.wanted[:, k], np.where(self.wanted, values, self.data.value)[:, k]
            if not wanted.any():
                continue
            if (label := value_column(labels, name, mapping)) is None:
                frame[name] = whole
                continue
            position = list(labels.columns).index(label)
            frame.isetitem(position, self._column(frame.iloc[:, position], wanted, whole))
        return frame

    def _float(self, dtype: DTypeLike) -> DTypeLike:
        """Single precision stays, unless rounding to it could carry a value across its limit."""
        return dtype if dtype == np.float32 and not self.data.censored.any() else np.float64

    def _column(
        self, column: "Series", wanted: np.ndarray, whole: np.ndarray
    ) -> "np.ndarray | ExtensionArray":
        import pandas as pd

        kept = column[~wanted]
        numbers = pd.to_numeric(kept.astype(object), errors="coerce")
        if numbers.isna().any() or (numbers.dtype.kind in "iu" and (numbers.abs() > 2**53).any()):
            # Cells such as "1.2±0.1" and very long integers would not survive as floats.
            return np.where(wanted, whole.astype(object), column.to_numpy(object))
        if (
            isinstance(column.dtype, pd.api.extensions.ExtensionDtype)
            and column.dtype.kind in "iuf"
        ):
            return pd.array(whole, "Float64")
        return whole.astype(self._float(column.dtype))

    def _measurements(self, values: np.ndarray) -> Measurements:
        table = self.table
        positions = [table.names.index(name) for name in self.names]
        wanted, value = np.zeros(table.value.shape, bool), np.array(table.value)
        wanted[:, positions] = self.wanted
        value[:, positions] = np.where(self.wanted, values, self.data.value)
        gaps = wanted & table.missing
        bars = {name: np.where(gaps, 0.0, bar) for name, bar in bars_of(table).items()}
        return table.replace(**blanked(table, ~wanted) | {"value": value}, **bars)


def _parts(label: object) -> list[str]:
    return [part for part in map(str, label if isinstance(label, tuple) else [label]) if part]


def value_column(
    table: RawTable, name: str, mapping: Mapping[str, str | Mapping[str, str]] | None
) -> str | None:
    """The column with a variable's values, given the `columns` of `read`; None if it has none."""
    spec = (mapping or {}).get(name, name)
    label = spec if isinstance(spec, str) else spec.get("value")
    return None if label is None else table.find(label)
