"""Conditioning a multivariate normal on a subset that differs from row to row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from copulalik.numerics.special import normal


class Conditioned(NamedTuple):
    """The known entries' log density, and the law of the rest. Known entries are inert."""

    log_density: Array
    mean: Array
    cov: Array


def condition(mean: Array, cov: Array, value: Array, known: Array) -> Conditioned:
    """Condition N(mean, cov) on `value` where `known`, by masked Gaussian elimination.

    It is plain arithmetic, so it fuses and vectorises over rows where a LAPACK call would not.
    """

    def eliminate(j: Array, state: Conditioned) -> Conditioned:
        variance = jnp.where(known[j], state.cov[j, j], 1.0)
        inverse_root = jax.lax.rsqrt(variance)
        column = jnp.where(known[j], state.cov[j], 0.0) * inverse_root
        z = jnp.where(known[j], value[j] - state.mean[j], 0.0) * inverse_root
        log_density = jnp.where(known[j], normal.log_pdf(z) - 0.5 * jnp.log(variance), 0.0)
        return Conditioned(
            state.log_density + log_density,
            state.mean + column * z,
            state.cov - column[:, None] * column,
        )

    value = jnp.where(known, value, 0.0)
    state = Conditioned(jnp.zeros((), cov.dtype), mean, cov)
    if len(mean) > 6:
        state = jax.lax.fori_loop(0, len(mean), eliminate, state)
    else:
        for j in range(len(mean)):
            state = eliminate(j, state)  # type: ignore[arg-type]
    return Conditioned(
        state.log_density, jnp.where(known, 0.0, state.mean), inert(state.cov, known)
    )


def inert(cov: Array, which: Array) -> Array:
    """`cov` with the chosen variables made independent, with unit variance."""
    return jnp.where(which[:, None] | which, jnp.eye(len(which), dtype=cov.dtype), cov)
