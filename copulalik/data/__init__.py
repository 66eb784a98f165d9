"""Tables of measurements: their meaning, reading and writing."""

from copulalik.data.fields import Layout
from copulalik.data.io.sources.loading import load_table
from copulalik.data.measurements import Measurements
from copulalik.data.problems import DataError, DataWarning
from copulalik.data.reading import read

__all__ = ["DataError", "DataWarning", "Layout", "Measurements", "load_table", "read"]
