"""The types of what users pass for tables."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import IO, TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from astropy.table import Table
    from pandas import DataFrame, Series

Pandas: TypeAlias = "Series | DataFrame"
Numbers: TypeAlias = ArrayLike | Sequence[float | None]  # pandas objects and masked arrays too
File: TypeAlias = str | os.PathLike | IO
# polars and Arrow tables are read as well.
Source: TypeAlias = "File | Pandas | Table | np.ndarray | Mapping | Sequence[Mapping]"

Markers: TypeAlias = str | float | Iterable[str | float]
Missing: TypeAlias = Markers | Mapping[str, Markers]  # for all columns, or by column
ErrorFill: TypeAlias = float | str | Mapping[str, float | str]  # a number, "median" or "max"
ColumnOrNumber: TypeAlias = str | float
ErrorCorr: TypeAlias = ColumnOrNumber | Mapping[tuple[str, str], ColumnOrNumber]
