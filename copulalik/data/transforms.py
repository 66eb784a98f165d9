"""Take logarithms of measurements, and fill in their absent errors."""

from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np

from copulalik.data import shared_errors
from copulalik.data.fields import Table
from copulalik.data.inputs import ErrorFill
from copulalik.data.problems import DataError, listed, refuse, rows_of, warn

# At this relative error, the two sides of a bar differ by a factor of 1.7 in the logarithm.
_LINEAR_UP_TO = 0.5


def logarithm(data: Table, names: Sequence[str], base: float, errors: str) -> dict[str, object]:
    """The constructor arguments that change when the named variables become logarithms."""
    if errors not in ("linear", "asymmetric"):
        raise DataError(f'errors={errors!r} is unknown. Choose "linear" or "asymmetric".')
    chosen = np.isin(np.arange(len(data.names)), data._positions(tuple(names)))
    value, lower, upper = (np.asarray(a, np.float64) for a in (data.value, data.lower, data.upper))
    minus, plus = _sides(data)
    refuse(
        ((value <= 0) | (upper <= 0)) & chosen,
        data.names,
        "a value or upper limit is not positive, so it has no logarithm",
        "Fit the variable as it is, with a family such as the lognormal, which allows this",
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        log = np.log10 if base == 10 else np.log
        # A limit's error matters near its bound, and an interval's near its middle.
        bound = np.where(lower > 0, np.sqrt(lower) * np.sqrt(upper), upper)
        size = np.where(np.isnan(value), np.where(np.isinf(upper), lower, bound), value)
        down, up = (np.where(size > 0, side / size, 0.0) for side in (minus, plus))
        measured = ~np.isnan(value) & chosen
        if errors == "asymmetric":
            refuse(
                (down >= 1) & measured,
                data.names,
                "the error bar reaches zero, which has no logarithm",
                "Fit the variable as it is, with a family such as the lognormal",
            )
            down, up = (
                np.where(measured, -np.log1p(-down), down),
                np.where(measured, np.log1p(up), up),
            )
        elif (rough := (np.maximum(down, up) > _LINEAR_UP_TO) & measured).any():
            k = rough.any(0).argmax()
            warn(
                f"Variable {data.names[k]!r}, {rows_of(rough[:, k])}: the error exceeds half the "
                'value, so that of the logarithm is rough. Pass errors="asymmetric", or better, '
                "fit the variable as it is with a family such as the lognormal."
            )
        slopes = np.where(chosen, np.where(size > 0, 1 / (size * np.log(base)), 0.0), 1.0)
        shared = shared_errors.by_variable(data).items()
        return {
            "systematics": {n: s * slopes[:, [data.names.index(n)]] for n, s in shared},
            "value": np.where(chosen, log(value), value),
            "lower": np.where(chosen, log(np.maximum(lower, 0)), lower),
            "upper": np.where(chosen, log(upper), upper),
            **_bars(
                np.where(chosen, down / np.log(base), minus),
                np.where(chosen, up / np.log(base), plus),
            ),
        }


def with_errors(data: Table, fill: ErrorFill, limits: bool) -> dict[str, np.ndarray]:
    """The constructor arguments that change when exact cells get an error."""
    minus, plus = _sides(data)
    measured = np.asarray(data.measured)
    absent = (minus == 0) & (plus == 0) & (~np.asarray(data.missing) if limits else measured)
    for name, rule in per_variable(fill, data.names).items():
        k = data.names.index(name)
        for side in (minus, plus):
            side[:, k] = filled(side[:, k], absent[:, k], measured[:, k], rule, name)
    return _bars(minus, plus)


def per_variable(fill: ErrorFill | None, names: Sequence[str]) -> dict[str, float | str]:
    """The rule for absent errors of each variable that has one."""
    if not isinstance(fill, Mapping):
        return {} if fill is None else dict.fromkeys(names, fill)
    if unknown := [name for name in fill if name not in names]:
        raise DataError(
            f"There is no variable {listed(unknown)} to fill in. Choose from {listed(names)}."
        )
    return dict(fill)


def filled(
    errors: np.ndarray, absent: np.ndarray, measured: np.ndarray, rule: object, name: str
) -> np.ndarray:
    """One variable's errors, with the `absent` ones set by `rule`."""
    if isinstance(rule, str) and rule in ("median", "max"):
        known = errors[measured & (errors > 0)]
        # A variable with no errors at all is exact, and stays so.
        rule = getattr(np, rule)(known) if known.size else 0.0
    if isinstance(rule, bool) or not isinstance(rule, Real) or not 0 <= float(rule) < np.inf:
        raise DataError(
            f'Cannot fill the errors of {name!r} with {rule!r}. Give "median", "max" or a number '
            "that is not negative."
        )
    return np.where(absent, float(rule), errors)


def _sides(data: Table) -> tuple[np.ndarray, np.ndarray]:
    two = data.error_minus is not None
    minus, plus = (data.error_minus, data.error_plus) if two else (data.error, data.error)
    return np.array(minus, np.float64), np.array(plus, np.float64)


def _bars(minus: np.ndarray, plus: np.ndarray) -> dict[str, np.ndarray]:
    if np.array_equal(minus, plus):
        return {"error": minus}
    return {"error_minus": minus, "error_plus": plus}
