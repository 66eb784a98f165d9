"""Work whose amount is known only at run time, with derivatives that store nothing."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, Shaped

from copulalik._jax import backends
from copulalik._jax.closures import INDEX, hoist, moving_inputs, with_gradient

T = TypeVar("T")
_Sloped = tuple[Array, dict[int, Array]]  # a value, and its gradient in some inputs by position


def largest(counts: Shaped[Array, "..."]) -> Int[Array, ""]:
    """The largest of some whole numbers, over mapped rows too: all then take one loop or branch."""
    return backends.active().largest(jnp.asarray(counts, "int32"))


def where_needed(needed: Array, costly: Callable[[], Array], otherwise: Array) -> Array:
    """`costly()` where `needed`. Rows that are mapped together skip it if none of them needs it."""
    return jax.lax.cond(
        largest(needed) > 0, lambda: jnp.where(needed, costly(), otherwise), lambda: otherwise
    )


def rarely(needed: Array, costly: Callable[[], Array], otherwise: Array) -> Array:
    """`where_needed` for a scalar. When it is skipped, its gradient costs nothing either."""
    evaluate, closed, _ = hoist(costly)

    def unless_idle(function: Callable[..., T], inputs: list[Array], count: Array, idle: T) -> T:
        return jax.lax.cond(count > 0, function, lambda _: idle, inputs)

    zero = jnp.zeros(otherwise.shape, otherwise.dtype)

    @jax.custom_jvp
    def found(inputs: list[Array], count: Array, zero: Array) -> Array:
        return unless_idle(evaluate, inputs, count, zero)

    def found_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        (inputs, count, zero), moving = primals, moving_inputs(tangents[0])
        idle = zero, {i: jnp.zeros_like(inputs[i]) for i in moving}
        value, gradients = unless_idle(with_gradient(evaluate, moving), inputs, count, idle)
        return value, _directional_derivative(gradients, moving, value)

    found.defjvp(found_jvp, symbolic_zeros=True)
    return jnp.where(needed, found(closed, largest(needed), zero), otherwise)


def _directional_derivative(
    gradients: dict[int, Array], moving: dict[int, Array], value: Array
) -> Array:
    changes = ((gradients[i] * tangent).sum() for i, tangent in moving.items())
    return sum(changes, jnp.zeros_like(value)).astype(value.dtype)


def _repeat(step: Callable[[Array, T], T], state: T, count: Array, most: int) -> T:
    """A loop to `count`. Unlike `while_loop`, it has a reverse derivative."""

    def maybe(state: T, index: Array) -> tuple[T, None]:
        return jax.lax.cond(index < count, step, lambda _, state: state, index, state), None

    return jax.lax.scan(maybe, state, jnp.arange(most, dtype=jnp.int32))[0]


def log_sum_blocks(
    function: Callable[[Array, Array], Array], counts: Int[Array, " 2"], most: int
) -> Float[Array, ""]:
    """log Σ exp(function(i, j)) over i < counts[0] and j < counts[1], each at most `most`.

    Gradients are summed as the loop runs, so no block is stored or computed twice.
    """
    evaluate, closed, result = hoist(function, INDEX, INDEX)

    def accumulate(
        block: Callable[..., _Sloped], zeros: dict[int, Array], inputs: list[Array], counts: Array
    ) -> _Sloped:
        def add(i: Array, j: Array, state: _Sloped) -> _Sloped:
            value, gradient = block(inputs, *jnp.minimum(jnp.stack([i, j]), counts - 1))
            counted = (i < counts[0]) & (j < counts[1]) & ~jnp.isneginf(value)
            value = jnp.where(counted, value, 0.0)
            empty = jnp.isneginf(state[0])
            gap = value - jnp.where(empty, 0.0, state[0])
            total = jnp.where(empty, value, value + jax.nn.softplus(-gap))
            share = jnp.where(empty, 1.0, jax.nn.sigmoid(gap))
            mixed = jax.tree.map(
                lambda old, new: (old + share * (new - old)).astype(old.dtype), state[1], gradient
            )
            return jax.tree.map(lambda *pair: jnp.where(counted, *pair), (total, mixed), state)

        rows, columns = map(largest, counts)
        return _repeat(
            lambda i, state: _repeat(lambda j, state: add(i, j, state), state, columns, most),
            (jnp.full((), -jnp.inf, result.dtype), zeros),
            rows,
            most,
        )

    @jax.custom_jvp
    def summed(inputs: list[Array], counts: Array) -> Array:
        return accumulate(lambda *args: (evaluate(*args), {}), {}, inputs, counts)[0]

    def summed_jvp(primals: tuple[list[Array], Array], tangents: tuple) -> tuple[Array, Array]:
        moving = moving_inputs(tangents[0])
        zeros = {i: jnp.zeros_like(primals[0][i]) for i in moving}
        value, gradients = accumulate(with_gradient(evaluate, moving), zeros, *primals)
        return value, _directional_derivative(gradients, moving, value)

    summed.defjvp(summed_jvp, symbolic_zeros=True)
    return summed(closed, counts.astype(jnp.int32))
