"""A sum over panels whose number depends on the data, differentiable in any mode and order."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

# (parameters, constants, start of a panel) -> (the panel's term, its end)
Term = Callable[[Array, PyTree, Array], tuple[Array, Array]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def march(
    term: Term,
    shape: tuple[int, ...],
    theta: Float[Array, " parameters"],
    constants: PyTree,
    start: Array,
) -> Array:
    """Add up terms of the given shape, from `start` until a panel ends at 1.

    Only the short vector `theta` carries a gradient. A `while_loop` cannot be run backwards, so the
    derivative is a second march, over the terms' own derivatives.
    """

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        value, end = term(theta, constants, state[1])
        return state[0] + value, end

    return jax.lax.while_loop(lambda s: s[1] < 1, add, (jnp.zeros(shape, theta.dtype), start))[0]


@march.defjvp
def _march_jvp(
    term: Term, shape: tuple[int, ...], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    def with_slopes(theta: Array, constants: PyTree, start: Array) -> tuple[Array, Array]:
        def twice(theta: Array) -> tuple[Array, tuple[Array, Array]]:
            value, end = term(theta, constants, start)
            return value, (value, end)

        differentiate = jax.jacfwd if shape else jax.grad
        slopes, (value, end) = differentiate(twice, has_aux=True)(theta)
        return jnp.concatenate([value[..., None], slopes], -1), end

    both = march(with_slopes, (*shape, 1 + len(primals[0])), *primals)
    return both[..., 0], (both[..., 1:] * tangents[0]).sum(-1)
