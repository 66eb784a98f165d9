"""Adapt the mass matrix to the draws of a warm-up window, and to the gradients at them."""

import numpy as np
from jaxtyping import Float

Root = Float[np.ndarray, "parameters ..."]  # of the inverse mass matrix, or of its diagonal
PerDraw = Float[np.ndarray, "draws parameters"]


def adapted_root(root: Root, z: PerDraw, grad: PerDraw) -> Root:
    """A root of the geometric mean of the draws' covariance and the gradients' inverse one.

    That mean Σ solves Σ Cov(grad) Σ = Cov(z). For a normal posterior it is the covariance, from few
    draws and in any units.
    """
    z, grad = z - z.mean(0), grad - grad.mean(0)
    if len(np.unique(z[:, 0])) < 5:  # a chain that has hardly moved shows nothing
        return root
    if root.ndim == 2:
        z, grad = np.linalg.solve(root, z.T).T, grad @ root
    with np.errstate(all="ignore"):
        scale = np.sqrt(z.std(0) / grad.std(0))
    if not (np.isfinite(scale) & (scale > 0)).all():
        return root
    if root.ndim == 1:
        return scale

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * np.maximum(values, 1e-12 * values[-1]) ** exponent) @ vectors.T

    ridge = np.eye(len(root)) * len(root) / len(z) * 0.1
    spread, stiffness = (a.T @ a / len(a) + ridge for a in (z / scale, grad * scale))
    half = power(stiffness, 0.5)
    return (root * scale) @ power(stiffness, -0.5) @ power(half @ spread @ half, 0.25)
