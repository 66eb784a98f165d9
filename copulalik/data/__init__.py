"""Tables of measurements: their meaning, reading and writing."""

from copulalik.data.io.reading import read
from copulalik.data.io.sources.loading import load_table
from copulalik.data.measurements import Layout, Measurements
from copulalik.data.problems import DataError, DataWarning

__all__ = ["DataError", "DataWarning", "Layout", "Measurements", "load_table", "read"]
