"""Find the cells of a table that float32 cannot hold."""

import jax
import numpy as np

from copulalik.data.fields import Table
from copulalik.data.problems import rows_of, warn

_FLOAT32 = np.finfo(np.float32)
_SMALLEST, _LARGEST = 1e-15, 1e15  # widths whose squares leave float32 some room


@np.errstate(all="ignore")
def _spread(values: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, without its NaNs. It is 0 for a constant."""
    known = np.isfinite(values)
    values, count = np.where(known, values, 0.0).astype(float), np.maximum(known.sum(0), 1)
    spread = np.sqrt((known * (values - values.sum(0) / count) ** 2).sum(0) / count)
    return np.where(spread > 1e-12 * np.abs(values).max(0), spread, 0.0)


def unresolved(values: np.ndarray, error: np.ndarray | float = 0.0) -> np.ndarray:
    """Where float32 cannot tell a column's numbers apart, or cannot square their differences."""
    size, width = np.abs(values), np.maximum(error, _spread(values))
    lost = (_FLOAT32.eps * size > 0.01 * width) | (width < _SMALLEST) | (width > _LARGEST)
    return np.isfinite(values) & (width > 0) & lost


def locations(data: Table) -> np.ndarray:
    """(N, K) values, or limits in a column with too few. A loose limit must not set the scale."""
    bound = np.where(np.isfinite(data.upper), data.upper, data.lower)
    few = data.measured.sum(0) < 2
    return np.where(data.censored & few & np.isfinite(bound), bound, data.value)


def beyond_float32(data: Table) -> np.ndarray:
    """An (N, K) mask: the unresolved cells, and those that rounding moves by much of an error."""
    values = locations(data)
    size, error = np.abs(values), np.asarray(data.error)
    # Far from its origin, a wide column may still meet a narrow population, as in an ephemeris.
    blurred = (error > 0) & (_FLOAT32.eps * size > 0.1 * error) & (size > 100 * _spread(values))
    # An error may be a fraction, and then says nothing of the units.
    tiny = (size > 0) & (np.nan_to_num(size).max(0) < _SMALLEST)
    return unresolved(values, error) | blurred | tiny | (size > _FLOAT32.max)


def check_precision(data: Table) -> None:
    """Warn if JAX is about to compute in float32, and that cannot hold the table."""
    if not any(data.layout.beyond_float32) or jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    flagged = np.flatnonzero(data.layout.beyond_float32)
    places = [repr(data.names[k]) for k in flagged]
    if isinstance(data.value, np.ndarray) and len(data):  # else it is rounded already, or traced
        cells = beyond_float32(data).T[flagged]
        places = [
            f"{p}, {rows_of(c)}" if c.any() else p for p, c in zip(places, cells, strict=True)
        ]
    warn(
        f"Variable {'; variable '.join(places[:4])}: JAX is computing in float32, which cannot "
        "hold these values to the precision that they need, so the result may be wrong. Call "
        'jax.config.update("jax_enable_x64", True) first, or subtract a typical value and divide '
        "by a typical spread."
    )
