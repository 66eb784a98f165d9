"""Keep the filler under a mask from being taken for a number, as NumPy and JAX would take it."""

from typing import Any

import numpy as np


def is_masked(given: object) -> bool:
    """Whether `given` is a masked array of NumPy or astropy, or a list that holds one."""
    if isinstance(given, list | tuple):
        return any(map(is_masked, given))
    return isinstance(given, np.ndarray | np.generic) and hasattr(given, "mask")


def unmasked(given: Any) -> Any:
    """`given` with NaN in its masked cells. Anything that has no mask is returned as it is."""
    if not is_masked(given):
        return given
    if isinstance(given, list | tuple):
        return [unmasked(part) for part in given]
    array, mask = np.asarray(given), np.asarray(given.mask)
    if not mask.any():
        return array
    return np.where(mask, np.nan, array if array.dtype.kind in "biuf" else array.astype(object))


def as_numpy_masked(given: Any) -> Any:
    """astropy's masked array, whose mask JAX would drop, as NumPy's, which JAX refuses."""
    if is_masked(given) and hasattr(given, "unmasked") and np.any(given.mask):
        return np.ma.array(np.asarray(given), mask=given.mask)
    return given
