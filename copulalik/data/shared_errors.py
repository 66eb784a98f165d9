"""Errors that rows share, held as the shift of each cell by each standard normal source.

With the (N, R) shifts S of one variable, its shared covariance is S Sᵀ. A full matrix is factored
into that form, so picking rows needs nothing special.
"""

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from copulalik.data import indexes, labels
from copulalik.data.arrays import floats
from copulalik.data.fields import Level, Table
from copulalik.data.inputs import Numbers
from copulalik.data.problems import DataError, listed

if TYPE_CHECKING:
    from pandas import Index

MOST_SOURCES = 2000  # and so the rows of a full matrix, whose cost grows as their cube
_ROUNDING = 1e-4  # of a matrix as printed, relative to its largest variance
ByVariable = Mapping[str, Numbers]


def checked(
    systematics: ByVariable | None,
    shared_cov: ByVariable | None,
    names: tuple[str, ...],
    count: int,
    index: "Index | None",
) -> np.ndarray | None:
    """The (N, K, R) shifts that the two arguments of `Measurements` stand for."""
    parts = []
    if own := _by_position(systematics, "systematics", names):
        shifts = {k: _shifts(indexes.by_row(s, index, "systematics"), count) for k, s in own}
        if len({s.shape for s in shifts.values()}) > 1:
            raise DataError(
                "Each column of `systematics` is one source, which may move several variables. "
                "Give every variable the same columns, with zeros where a source has no effect."
            )
        parts.append(_placed(shifts, len(names)))
    for k, matrix in _by_position(shared_cov, "shared_cov", names):
        parts.append(_placed({k: _factor(matrix, names[k], count, index)}, len(names)))
    whole = np.concatenate([np.zeros((count, len(names), 0)), *parts], -1)
    whole = whole[..., whole.any((0, 1))]
    if whole.shape[-1] > MOST_SOURCES:
        raise DataError(
            f"The shared errors have {whole.shape[-1]:,} sources, and the limit is "
            f"{MOST_SOURCES:,}. Keep the largest, or fit offsets of a common size with groups=."
        )
    return whole if whole.size else None


def _by_position(
    given: ByVariable | None, what: str, names: tuple[str, ...]
) -> list[tuple[int, Numbers]]:
    if given is None:
        return []
    if not isinstance(given, Mapping) or not set(given) <= set(names):
        raise DataError(f"`{what}` is a dict of arrays by variable. Choose from {listed(names)}.")
    return [(names.index(name), entry) for name, entry in given.items()]


def _placed(shifts: Mapping[int, np.ndarray], size: int) -> np.ndarray:
    zeros = np.zeros_like(next(iter(shifts.values())))
    return np.stack([shifts.get(k, zeros) for k in range(size)], 1)


def _shifts(given: Numbers, count: int) -> np.ndarray:
    shifts = floats(given, "systematics")
    shifts = np.full(count, shifts) if not shifts.ndim else shifts
    if len(shifts) != count or shifts.ndim > 2 or not np.isfinite(shifts).all():
        raise DataError(
            f"`systematics` needs finite numbers of shape ({count},) or ({count}, sources), but "
            f"has shape {shifts.shape}{'' if np.isfinite(shifts).all() else ' and gaps'}."
        )
    return shifts.reshape(count, -1)


def _factor(given: Numbers, name: str, count: int, index: "Index | None") -> np.ndarray:
    """S with S Sᵀ equal to the matrix. Rows that it leaves unrelated get separate sources."""
    what = f"shared_cov[{name!r}]"
    if count > MOST_SOURCES:
        raise DataError(
            f"{what} is a full matrix, which serves up to {MOST_SOURCES:,} rows, not {count:,}. "
            "Bin the rows, or give its largest eigenvectors as systematics=."
        )
    if indexes.is_pandas(given) and given.ndim == 2 and index is not None:
        given = indexes.by_row(indexes.by_row(given, index, what).T, index, what)
    matrix = floats(given, what)
    if matrix.shape != (count, count) or not np.isfinite(matrix).all():
        raise DataError(
            f"{what} must be a ({count}, {count}) matrix of finite numbers, with a row and a "
            f"column for each row of the table. It has shape {matrix.shape}."
        )
    slack = _ROUNDING * np.abs(np.diagonal(matrix)).max()
    if np.abs(matrix - matrix.T).max() > slack:
        raise DataError(f"{what} is not symmetric, so it is no covariance matrix.")
    sets, columns = _connected(matrix != 0), [np.zeros((count, 0))]
    for own in (np.flatnonzero(sets == k) for k in range(sets.max() + 1)):
        block = matrix[np.ix_(own, own)]
        strengths, directions = np.linalg.eigh((block + block.T) / 2)
        if strengths[0] < -slack:
            raise DataError(
                f"{what} has the negative eigenvalue {strengths[0]:.3g}, so it is no covariance "
                "matrix. Move some of the rows' own variance from `error` to its diagonal."
            )
        kept = strengths > len(own) * np.finfo(float).eps * max(strengths[-1], 0.0)
        columns.append(np.zeros((count, kept.sum())))
        columns[-1][own] = directions[:, kept] * np.sqrt(strengths[kept])
    return np.hstack(columns)


def _connected(related: np.ndarray) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components  # slow to import

    return connected_components(related, directed=False)[1]


def source_sets(shifts: np.ndarray) -> tuple[int, ...]:
    """A number for each source. Sources with different numbers move no row in common."""
    moved = np.asarray(shifts.any(1), np.float32)
    return tuple(_connected(moved.T @ moved > 0).tolist())


def by_variable(data: Table) -> dict[str, np.ndarray]:
    """The `systematics=` that give a table's shared errors again."""
    moved = [(k, name) for k, name in enumerate(data.names) if name in data.ties.shared]
    return {name: np.asarray(data.systematics)[:, k] for k, name in moved}


def with_zero_points(
    data: Table, name: str, error: float | Mapping[Level, float], by: str | None
) -> dict[str, np.ndarray]:
    """The `systematics=` of a table with one more source for each level of a label."""
    (k,), everything = data._positions((name,)), labels.Label(("",), np.zeros(len(data), int))
    levels, codes = everything if by is None else labels.label_of(data, by)
    sizes = np.zeros(len(levels))
    if isinstance(error, Mapping) and by is None:
        raise DataError("A dict of errors needs by=, the label whose entries are its keys.")
    for level, size in error.items() if isinstance(error, Mapping) else [(None, error)]:
        if not (isinstance(size, Real) and 0 <= float(size) < np.inf):
            raise DataError(f"A zero point's error is {size!r}. Give a number, 0 or more.")
        sizes[slice(None) if level is None else labels.position(levels, level, by or "")] = size
    added = _placed({k: (codes[:, None] == np.arange(len(levels))) * sizes}, len(data.names))
    whole = added if data.systematics is None else np.concatenate([data.systematics, added], -1)
    return dict(zip(data.names, np.moveaxis(whole, 1, 0), strict=True))


def require_independent(data: Table, what: str) -> None:
    """Refuse shared errors where each row is treated by itself."""
    if data.ties.shared:
        raise ValueError(
            f"The errors of {listed(data.ties.shared)} are shared between rows, and {what} takes "
            "each row by itself. To leave them out, pass data.replace(systematics=None)."
        )
