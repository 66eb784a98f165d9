"""Cells as ranges of ranks. Two cells have an order only if their ranges do not overlap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from copulalik.data import DataError, Measurements, read
from copulalik.data.inputs import Source
from copulalik.data.problems import listed
from copulalik.data.shared_errors import require_independent


class Bounds(NamedTuple):
    """One variable. A value has equal bounds."""

    lower: np.ndarray
    upper: np.ndarray

    @property
    def measured(self) -> np.ndarray:
        return self.lower == self.upper

    @property
    def side(self) -> int:
        """1 with no limits or only lower ones, -1 with only upper ones, and otherwise 0."""
        limits = ~self.measured
        return 1 if np.isinf(self.upper[limits]).all() else -int(np.isinf(self.lower[limits]).all())

    def at(self, rows: np.ndarray) -> "Bounds":
        return Bounds(self.lower[rows], self.upper[rows])

    def ranked(self) -> "Bounds":
        """The first and last position that each cell may take, as whole numbers.

        An upper limit lies below an equal value, and a lower limit above one. An interval holds
        its upper end, and not its lower.
        """
        lower, upper = 3 * np.unique(self, return_inverse=True)[1].reshape(2, -1) + 1
        return Bounds(lower + ~self.measured, upper - (self.lower == -np.inf))

    def below_and_above(self) -> tuple[np.ndarray, np.ndarray]:
        """For ranked cells, how many others lie wholly below each, and wholly above."""
        size = int(self.upper.max()) + 2
        ended = np.bincount(self.upper + 1, minlength=size).cumsum()
        begun = np.bincount(self.lower, minlength=size).cumsum()
        return ended[self.lower], len(self.lower) - begun[self.upper]

    def signs(self) -> np.ndarray:
        """For ranked cells (..., N), the order of each pair: (..., N, N) of 1, -1 or 0."""
        above = (self.lower[..., :, None] > self.upper[..., None, :]).astype(np.int8)
        return above - above.swapaxes(-1, -2)


class Rows(NamedTuple):
    """The rows with no gap in the variables wanted."""

    data: Measurements
    variables: list[Bounds]
    notes: tuple[str, ...]


def rows_of(
    source: "Measurements | Source",
    names: Sequence[str],
    what: str,
    least: int,
    by: str | None = None,
) -> Rows:
    """`what` names the statistic, which needs at least `least` rows."""
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ValueError(f"{what} takes the names of different variables, not {listed(names)}.")
    if not isinstance(source, Measurements):
        source = read(source, names, labels=filter(None, [by]))
    data = source.select(*names)
    require_independent(data, what)
    used = ~data.missing.any(1)
    if data.weight is not None:
        if not np.isin(data.weight, (0, 1)).all():
            raise DataError(f"{what} takes no weights. Pass data.replace(weight=None).")
        used &= data.weight > 0
    if used.sum() < least:
        raise DataError(
            f"{what} needs {least} rows with no gap in {listed(names)}, and has {used.sum()}."
        )
    left_out = int((~used).sum())
    notes = (f"Rows left out for a gap or a weight of 0: {left_out}.",) * bool(left_out)
    data = data[used] if left_out else data
    ends = (np.where(data.measured, data.value, end).T for end in (data.lower, data.upper))
    return Rows(data, [Bounds(*pair) for pair in zip(*ends, strict=True)], notes)
