"""Correlation matrices described by the off-diagonal entries of their inverse."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

_MAX_STEPS = 200


def complete_precision(off_diagonal: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The one positive definite matrix with these entries whose inverse has a unit diagonal.

    Any symmetric matrix with a zero diagonal will do, so a sampler or an optimiser meets no wall,
    and zeros stay exactly zero whatever their pattern.
    """
    return off_diagonal + jnp.diag(_diagonal(off_diagonal))


@jax.custom_jvp
def _diagonal(matrix: Array) -> Array:
    """Minimise Σd - log det(matrix + diag d). Damped Newton steps never leave its domain."""
    eps = float(jnp.finfo(matrix.dtype).eps)

    def advance(state: tuple) -> tuple:
        count, diagonal, _ = state
        corr = jnp.linalg.inv(matrix + jnp.diag(diagonal))
        excess = jnp.diagonal(corr) - 1
        step = jnp.linalg.solve(corr**2, excess)
        size = jnp.sqrt(jnp.abs(excess @ step))
        return count + 1, diagonal + step / (1 + size), size

    start = 0, 1 + jnp.abs(matrix).sum(-1), jnp.ones((), matrix.dtype)
    _, diagonal, size = jax.lax.while_loop(
        lambda state: (state[0] < _MAX_STEPS) & (state[2] > eps**0.5), advance, start
    )
    return jnp.where(size < eps**0.3, diagonal, jnp.nan)


@_diagonal.defjvp
def _diagonal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    diagonal = _diagonal(*primals)
    corr = jnp.linalg.inv(primals[0] + jnp.diag(diagonal))
    return diagonal, -jnp.linalg.inv(corr**2) @ ((corr @ tangents[0]) * corr).sum(-1)
