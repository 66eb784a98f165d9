"""Catch numbers such as -999 that stand for "no value"."""

import numpy as np

from copulalik.data.io.raw_table import RawTable
from copulalik.data.problems import DataError, warn

_NOTORIOUS = np.array([-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999, -999999, -1234])
# These are also ordinary values, so only distance from the rest betrays them.
_LARGE = np.array([99, 99.9, 99.99, 99.999, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999])
_HUGE = np.array([999999, 1e20, 1e30, 1e99])
_POSSIBLE = np.r_[_LARGE, -_LARGE, _HUGE, -_HUGE, -9, -9.9, -9.99, -9.999, -(2**15), -(2**31)]
_ENOUGH = 5  # other values needed to call one far from the rest


def check_sentinels(numbers: np.ndarray, column: str, table: RawTable) -> None:
    """Refuse a suspect that lies beyond the other numbers, and warn of one among them."""
    notorious, possible = _among(numbers, _NOTORIOUS), _among(numbers, _POSSIBLE)
    if not (notorious | possible).any():
        return
    rest = numbers[np.isfinite(numbers) & ~notorious & ~possible]
    low, high = (rest.min(), rest.max()) if rest.size else (np.inf, -np.inf)
    bad = notorious & ((numbers < low) | (numbers > high))
    if rest.size >= _ENOUGH:
        reach = 2 * max(high - low, abs(high) / 4, abs(low) / 4)
        bad |= possible & ((numbers < low - reach) | (numbers > high + reach))
    if (suspect := bad if bad.any() else notorious).any():
        markers = [float(f"{number:.7g}") for number in np.unique(numbers[suspect])]
        shown = markers[0] if len(markers) == 1 else markers
        message = (
            f"Column {column!r}, {table.place(suspect)}: {shown} looks like a marker for a missing "
            f"value. Pass missing={shown} if it is one, or check_sentinels=False if it is real."
        )
        if bad.any():
            raise DataError(message)
        warn(message)


def _among(numbers: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    single = suspects[np.abs(suspects) < 1e38].astype(np.float32)
    return np.isin(numbers, np.concatenate([suspects, single]))
