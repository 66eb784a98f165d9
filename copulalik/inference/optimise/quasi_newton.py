"""Descent for losses with nearly flat directions, or with a lasso penalty."""

import numpy as np

from copulalik.inference.objective import Loss, Point
from copulalik.inference.optimise import curvature
from copulalik.inference.optimise.descent import line_search


def slot_widths(loss: Loss, point: Point, guesses: np.ndarray, spans: list[slice]) -> np.ndarray:
    """Rough standard errors of all coordinates, from a probe of one in each span."""
    widths = guesses.copy()
    chosen = np.array([(span.start + span.stop) // 2 for span in spans], int)

    def along(values: np.ndarray) -> Point:
        z = point.z.copy()
        z[chosen] = values
        found = loss(z)
        return found._replace(z=found.z[chosen], grad=found.grad[chosen])

    start = point._replace(z=point.z[chosen], grad=point.grad[chosen])
    for span, width in zip(spans, curvature.widths(along, start, guesses[chosen]), strict=True):
        widths[span] = width
    return widths


def bfgs(
    loss: Loss,
    point: Point,
    inverse: np.ndarray,
    steps: int,
    gain: float,
    rival: float = np.inf,
) -> tuple[Point, bool]:
    """Descend until a step promises less than `gain`, and say whether that came within `steps`.

    `inverse` estimates the inverse Hessian, and is improved in place. Unlike L-BFGS, it remembers
    every flat direction, of which a mixture has many. The descent also ends once it has no
    prospect of passing the value `rival`.
    """
    for _ in range(steps):
        step = -inverse @ point.grad
        if not -(point.grad @ step) > max(gain, (point.value - rival) / 10):
            return point, True
        new = line_search(loss, point, step)
        if not new.value < point.value:
            return point, True
        move, change = new.z - point.z, new.grad - point.grad
        if (bend := move @ change) > 0:
            image = inverse @ change / bend
            half = np.outer(move, move * (1 + change @ image) / (2 * bend) - image)
            inverse += half + half.T
        point = new
    return point, False


def cautious(inverse: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """An inverse Hessian for use elsewhere: steep directions stay steep, but flat ones may not."""
    unit = np.outer(widths, widths)
    values, vectors = np.linalg.eigh(inverse / unit)
    return (vectors * np.clip(values, 1e-6, 1.0)) @ vectors.T * unit


def lasso_descent(
    loss: Loss, point: Point, widths: np.ndarray, costs: np.ndarray, steps: int
) -> tuple[Point, bool]:
    """Minimise the loss plus Σ costs·|z|. The result's value includes that sum.

    Each penalised coordinate is the difference of two bounded ones, so zeros are exact.
    """
    from scipy.optimize import Bounds, minimize

    size, split = len(costs), costs > 0
    prices = np.r_[costs * widths, (costs * widths)[split]]
    bounds = Bounds(np.where(prices > 0, 0.0, -np.inf), np.inf)

    def joined(x: np.ndarray) -> np.ndarray:
        z = x[:size].copy()
        z[split] -= x[size:]
        return z * widths

    def total(x: np.ndarray) -> tuple[float, np.ndarray]:
        found = loss(joined(x))
        if not found.value < np.inf:  # a finite rise lets the line search back off
            return best + 1e3 * (1 + abs(best)), np.zeros(len(x))
        grad = found.grad * widths
        return found.value + prices @ x, np.r_[grad, -grad[split]] + prices

    scaled = point.z / widths
    x = np.r_[np.where(split, np.maximum(scaled, 0), scaled), np.maximum(-scaled[split], 0)]
    best, settled = point.value + prices @ x, False
    while steps > 0 and not settled:
        options = {"maxiter": steps, "maxcor": 50, "ftol": 1e-14, "gtol": 1e-6}
        found = minimize(total, x, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        steps -= max(found.nit, 1)
        x, best, settled = found.x, found.fun, found.fun > best - 1e-6
    slack = x - np.maximum(x - total(x)[1], bounds.lb)
    return loss(joined(x))._replace(value=best), settled and np.abs(slack).max() < 0.05
