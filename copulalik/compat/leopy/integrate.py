"""Gauss-Legendre rules for many intervals at once, with LEO-Py's arguments."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.integrate
from numpy.typing import ArrayLike

from copulalik.compat.leopy.misc import AccuracyWarning

__all__ = ["fixed_quad", "quadrature"]


def fixed_quad(
    func: Callable[..., ArrayLike], a: ArrayLike, b: ArrayLike, args: tuple = (), n: int = 5
) -> tuple[np.ndarray, None]:
    """The integral from each `a` to its `b`, and None.

    Args:
        func: the integrand, which gets (intervals, n) nodes and then `args`.
        a, b: the finite ends of the intervals.
        args: further arguments of `func`.
        n: the nodes in each interval.
    """
    start, end = (np.asarray(limit, float).reshape(-1, 1) for limit in (a, b))
    if not (np.isfinite(start) & np.isfinite(end)).all():
        raise ValueError("a and b must be finite. scipy.integrate.quad takes infinite limits.")
    width = end - start
    return scipy.integrate.fixed_quad(lambda u: width * func(start + width * u, *args), 0, 1, n=n)


def quadrature(
    func: Callable[..., ArrayLike],
    a: ArrayLike,
    b: ArrayLike,
    args: object = (),
    tol: float = 1.49e-8,
    rtol: float = 1.49e-8,
    maxiter: int = 10,
    n_iter: int = 4,
) -> tuple[np.ndarray, np.ndarray]:
    """The integrals and their errors. An interval whose `b` is not above its `a` gives 0.

    Args:
        func, a, b, args: as in `fixed_quad`. `func` always gets the nodes of all intervals.
        tol, rtol: the absolute and the relative error, both of which every integral must meet.
        maxiter: how often the rule may double.
        n_iter: the first rule has 2^n_iter nodes.
    """
    extra, empty = args if isinstance(args, tuple) else (args,), np.less_equal(b, a).ravel()

    def estimate(power: int) -> np.ndarray:
        return np.where(empty, 0.0, fixed_quad(func, a, b, extra, 2**power)[0])

    value = estimate(n_iter - 1)
    for power in range(n_iter, n_iter + max(maxiter, 0) + 1):
        coarse, value = value, estimate(power)
        error = np.abs(value - coarse)
        if (error <= np.minimum(tol, rtol * np.abs(value))).all():
            return value, error
    message = f"With {2**power} nodes an integral still errs by {error.max():.1e}. Raise maxiter."
    warnings.warn(message, AccuracyWarning, stacklevel=2)
    return value, error
