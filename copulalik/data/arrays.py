"""Turn whatever a user passes into float64 arrays of the table's shape."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from copulalik._jax.tracing import is_tracer
from copulalik.data.indexes import is_pandas, shared_index
from copulalik.data.problems import DataError, listed
from copulalik.numerics.masks import unmasked


def floats(given: object, what: str, *, none: float = np.nan, unit: object = None) -> np.ndarray:
    """A float64 copy, in `unit` if both have one. Masked cells become NaN and None `none`."""
    if any(map(is_tracer, _parts(given))):
        raise DataError(
            f"`{what}` is traced by JAX, so it cannot be checked. Build the Measurements outside "
            "jit, vmap and grad, and pass it in as an argument."
        )
    shared_index({f"{what}[{k}]": p for k, p in enumerate(_parts(given)) if hasattr(p, "iloc")})
    try:
        array = _as_floats(given, none)
        own = getattr(given, "unit", None)
        if unit is not None and own is not None and own != unit:
            array = np.array(own.to(unit, array), dtype=np.float64)
    except (TypeError, ValueError) as cause:
        raise DataError(
            f"`{what}` is not a rectangular array of real numbers ({cause}). Give every column the "
            "same length, or use copulalik.read for tables that hold text."
        ) from None
    return array


def _parts(given: object) -> Iterable[object]:
    return given if isinstance(given, list | tuple) else [given]


def _as_floats(given: object, none: float) -> np.ndarray:
    if is_pandas(given):
        # In pandas, None and NA are gaps, like NaN.
        given = np.where(given.isna(), np.nan, given.to_numpy(dtype=object))
    elif isinstance(given, list | tuple) and any(hasattr(part, "iloc") for part in given):
        given = [_as_floats(part, none) for part in given]
    _require_real(getattr(given, "dtype", None))
    array = np.asarray(unmasked(given))
    _require_real(array.dtype)
    if array.dtype == object:
        array = np.where(np.equal(array, np.array(None)), none, array)
    return np.array(array, dtype=np.float64, order="C")


def _require_real(dtype: object) -> None:
    if isinstance(dtype, np.dtype) and (dtype.kind in "cmM" or dtype.names):
        raise TypeError(f"its type is {dtype}")


def cells(
    given: object, what: str, shape: tuple[int, ...], *, none: float = np.nan, unit: object = None
) -> np.ndarray:
    """An (N, K) array from one number, one per variable, or one per cell."""
    n, k = shape
    array = floats(given, what, none=none, unit=unit)
    if k == 1 and array.shape == (n,):
        array = array[:, None]
    if array.shape not in {(), (k,), (1, k), (n, 1), shape}:
        raise DataError(
            f"`{what}` has shape {array.shape}, but `value` has {n} rows of {k} variable(s). Give "
            f"one number, one per variable {(k,)}, one per row {(n, 1)} or one per cell {shape}."
        )
    return np.broadcast_to(array, shape).copy()


def variable_names(names: str | Iterable[str] | None, count: int) -> tuple[str, ...]:
    """Distinct names for `count` variables; x1, x2, ... by default."""
    if names is None:
        return tuple(f"x{i + 1}" for i in range(count))
    given = (names,) if isinstance(names, str) else tuple(names)
    if len(given) != count:
        raise DataError(
            f"There are {len(given)} names ({listed(given)}) for {count} variable(s). `value` "
            "needs one row per object and one column per name; transpose it if need be."
        )
    if not all(isinstance(name, str) and name.strip() for name in given):
        raise DataError(f"Names must be text and not blank, but they are {listed(given)}.")
    if repeated := [name for name, times in Counter(given).items() if times > 1]:
        raise DataError(f"Duplicate names: {listed(repeated)}. Give each variable its own name.")
    return tuple(str(name) for name in given)
