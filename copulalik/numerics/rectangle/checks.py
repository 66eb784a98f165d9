"""Checks of the arguments of `mvn_logcdf`."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from copulalik._jax.tracing import is_tracer


def batch_shape(
    lower: ArrayLike, upper: ArrayLike, mean: ArrayLike, cov: ArrayLike
) -> tuple[int, ...]:
    """The broadcast shape of the leading axes."""
    square = np.shape(cov)
    if len(square) < 2 or square[-1] != square[-2] or square[-1] == 0:
        raise ValueError(
            f"cov must have shape (..., K, K), not {square}. For one variable pass [[variance]]."
        )
    shapes = {"lower": np.shape(lower), "upper": np.shape(upper), "mean": np.shape(mean)}
    for name, shape in shapes.items():
        if shape and shape[-1] != square[-1]:
            raise ValueError(
                f"{name} has shape {shape}, but cov describes {square[-1]} variable(s). "
                f"Pass a scalar or shape (..., {square[-1]}), with the variables on the last axis."
            )
    try:
        return np.broadcast_shapes(square[:-2], *(shape[:-1] for shape in shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"The leading axes of {listed} and cov {square} must broadcast.") from None


def check_labels(*arguments: object) -> None:
    """Refuse pandas arguments that list the same variables in different orders."""
    axes = [getattr(given, "axes", ()) for given in arguments]
    labels = [list(own[-1]) for own in axes if own] + [list(axis) for axis in axes[-1]]
    if any(a != b and set(a) == set(b) for a in labels for b in labels):
        raise ValueError(
            "The bounds, mean and cov are labelled in different orders. Put the variables in one "
            "order, or pass .to_numpy() to pair them by position."
        )


def _refuse(bad: np.ndarray, problem: str, remedy: str) -> None:
    if bad.any():
        places = [str(at[0] if len(at) == 1 else tuple(at)) for at in np.argwhere(bad)[:5].tolist()]
        more = f" and {bad.sum() - 5} more" if bad.sum() > 5 else ""
        where = f" at index {', '.join(places)}{more}" if bad.ndim else ""
        raise ValueError(f"{problem}{where}. {remedy}")


def _is_known(x: ArrayLike) -> bool:
    return not is_tracer(x)


def check_values(lower: ArrayLike, upper: ArrayLike, mean: ArrayLike, cov: ArrayLike) -> None:
    """Refuse impossible values among the arguments that are not being traced."""
    if _is_known(lower) and _is_known(upper):
        crossed = np.asarray(np.asarray(lower) > np.asarray(upper))
        _refuse(crossed, "lower exceeds upper", "Swap them, or use NaN for no bound.")
    if _is_known(mean):
        _refuse(~np.isfinite(np.asarray(mean)), "mean is not finite", "Only a bound may be absent.")
    if _is_known(cov):
        _check_covariance(np.asarray(cov))


def _check_covariance(cov: np.ndarray) -> None:
    eps = float(jnp.finfo(cov.dtype if cov.dtype.kind == "f" else float).eps)
    cov = cov.astype(float)
    _refuse(~np.isfinite(cov).all((-2, -1)), "cov is not finite", "Only a bound may be absent.")
    variance = np.diagonal(cov, axis1=-2, axis2=-1)
    _refuse(variance <= 0, "cov has a variance that is not positive", "Leave constants out.")
    scale = np.sqrt(variance)
    corr = cov / scale[..., None] / scale[..., None, :]
    _refuse(
        (np.abs(corr - np.swapaxes(corr, -1, -2)) > 1e-4).any((-2, -1)),
        "cov is not symmetric",
        "Pass the covariance itself, not its Cholesky factor.",
    )
    _refuse(
        np.linalg.eigvalsh(corr)[..., 0] < -8 * eps * cov.shape[-1],
        "cov is not positive semidefinite",
        "Check that the correlations lie within ±1 and are consistent with each other.",
    )
