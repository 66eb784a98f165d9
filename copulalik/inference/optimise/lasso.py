"""Minimise a smooth loss plus a lasso penalty, by SciPy's L-BFGS-B (Byrd et al. 1995)."""

import numpy as np

from copulalik.inference.objective import Loss, Point, Vector


def lasso_descent(
    loss: Loss, point: Point, widths: Vector, costs: Vector, steps: int
) -> tuple[Point, bool]:
    """Minimise the loss plus Σ costs·|z|. The result's value includes that sum.

    Each penalised coordinate is the difference of two bounded ones, so zeros are exact.
    """
    from scipy.optimize import Bounds, minimize  # slow to import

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
