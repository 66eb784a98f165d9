"""Expectation propagation (Minka 2001) for standard normal factors behind K variables."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Float, PyTree

_STEP = 0.7  # all sites move at once, and would overshoot together


class Sites(NamedTuple):
    """Normal stand-ins for the K factors of the likelihood, in natural parameters."""

    precision: Float[Array, "variables d d"]  # d is 1 or 2
    shift: Float[Array, "variables d"]


def precision_root(loading: Array, precisions: Array) -> Array:
    """The Cholesky factor of the factors' precision, under sites with these precisions."""
    precision = jnp.einsum("kif,kij,kjg->fg", loading, precisions, loading)
    return jnp.linalg.cholesky(precision + jnp.eye(len(precision), dtype=precision.dtype))


def posterior(loading: Array, sites: Sites) -> tuple[Array, Array]:
    """The factors' mean, and the Cholesky factor of their precision."""
    root = precision_root(loading, sites.precision)
    return cho_solve((root, True), jnp.einsum("kif,ki->f", loading, sites.shift)), root


def weakened(loading: Array, sites: Sites, share: float) -> Sites:
    """Sites with a `share` of the precision, which leave the factors' mean where it is."""
    pull = jnp.einsum("kij,kj->ki", sites.precision, loading @ posterior(loading, sites)[0])
    return Sites(share * sites.precision, sites.shift - (1 - share) * pull)


def _determinant(a: Array) -> Array:
    return a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]


def _inverse_of_one_plus(a: Array) -> Array:
    eye = jnp.eye(len(a), dtype=a.dtype)
    a += eye
    return 1 / a if len(a) == 1 else (jnp.trace(a) * eye - a) / _determinant(a)


def _positive_part(a: Array, softness: Array) -> Array:
    """A symmetric matrix with its negative eigenvalues taken smoothly to 0."""
    eye = jnp.eye(len(a), dtype=a.dtype)
    square = a @ a + softness**2 * eye
    if len(a) == 1:
        return (a + jnp.sqrt(square)) / 2
    root = jnp.sqrt(_determinant(a) ** 2 + softness**2 * (jnp.sum(a * a) + softness**2))
    return (a + (square + root * eye) / jnp.sqrt(jnp.trace(square) + 2 * root)) / 2


def cavities(loading: Array, sites: Sites) -> tuple[Array, Array]:
    """Each group's mean and covariance, given every site but its own."""
    centre, root = posterior(loading, sites)
    whitened = solve_triangular(root, loading.reshape(-1, len(root)).T, lower=True)

    def without(mean: Array, half: Array, site: Sites) -> tuple[Array, Array]:
        cov = half @ half.T
        undo = _inverse_of_one_plus(-cov @ site.precision)
        return undo @ (mean - cov @ site.shift), undo @ cov

    return jax.vmap(without)(loading @ centre, whitened.T.reshape(loading.shape), sites)


def refine(
    log_factor: Callable[[Array, Array, PyTree], Array],
    each: PyTree,
    loading: Array,
    sites: Sites,
    steps: int,
) -> Sites:
    """Match moments `steps` times.

    `log_factor(mean, cov, each[k])` is the log expectation of factor k under a normal law.
    """

    def match(mean: Array, cov: Array, own: PyTree, site: Sites) -> Sites:
        def slope(mean: Array) -> tuple[Array, Array]:
            return (jax.grad(log_factor)(mean, cov, own),) * 2

        curvature, gradient = jax.jacfwd(slope, has_aux=True)(mean)
        precision = -_inverse_of_one_plus(curvature @ cov) @ curvature
        precision = _positive_part((precision + precision.T) / 2, 0.02 / jnp.trace(cov))
        matched = Sites(precision, gradient + precision @ (mean + cov @ gradient))
        usable = jnp.isfinite(matched.shift).all()
        return jax.tree.map(
            lambda old, new: old + _STEP * (jnp.where(usable, new, old) - old), site, matched
        )

    def step(sites: Sites, _: None) -> tuple[Sites, None]:
        return jax.vmap(match)(*cavities(loading, sites), each, sites), None

    return jax.lax.scan(step, sites, length=steps)[0]
