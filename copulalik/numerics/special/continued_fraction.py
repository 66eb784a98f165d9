"""Tail probabilities written as a density over a continued fraction.

The fraction is summed from the bottom up, to a depth set by the shape parameters alone. So all
elements take the same steps, the loop carries one array, and derivatives converge with the value.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from copulalik._jax.dynamic_loops import largest
from copulalik.numerics.special import elementary

_STRIDE = 2
_MAX_DEPTH = 10_000


def continued_fraction(
    term: Callable[[Array], tuple[Array, Array]], depth: Array, like: Array
) -> Array:
    """1/(d₁ + n₁/(d₂ + ...)) with (nₘ, dₘ) = term(m); NaN where `depth` is out of reach."""
    feasible = depth <= _MAX_DEPTH
    strides = largest(jnp.ceil(jnp.where(feasible, depth, 0) / _STRIDE))

    def climb(state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, rest = state
        for offset in range(_STRIDE):
            numerator, denominator = term((left * _STRIDE - offset).astype(like.dtype))
            rest = elementary.reciprocal(denominator + numerator * rest)
        return left - 1, rest

    _, value = jax.lax.while_loop(lambda s: s[0] > 0, climb, (strides, jnp.zeros_like(like)))
    return jnp.where(feasible, value, jnp.nan)


def reversible(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """An elementwise function with a `while_loop`, made differentiable in reverse, to any order.

    Partial derivatives are carried forward through the loop, so nothing is stored per step.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple[Array, ...], tangents: tuple) -> tuple[PyTree, PyTree]:
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]

        def with_partials(*args: Array) -> tuple[PyTree, list[PyTree]]:
            def along(i: int) -> tuple[PyTree, PyTree]:
                moved = lambda x: function(*args[:i], x, *args[i + 1 :])  # noqa: E731
                return jax.jvp(moved, (args[i],), (jnp.ones_like(args[i]),))

            values, partials = zip(*map(along, moving), strict=True)
            return values[0], list(partials)

        def combine(*partials: Array) -> Array:
            first, *others = (p * tangents[i] for i, p in zip(moving, partials, strict=True))
            return sum(others, first)

        value, partials = reversible(with_partials)(*primals)
        return value, jax.tree.map(combine, *partials)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def log_tail(
    log_density: Callable[..., Array], hazard: Callable[..., Array]
) -> Callable[..., Array]:
    """The function (side, v, *shapes) -> log(density / hazard).

    `side` is 1 for the tail below v and -1 for the one above. The slope in v is side * hazard,
    which costs nothing and does not cancel in the far tail.
    """
    hazard = reversible(hazard)

    def with_hazard(side: Array, v: Array, *shapes: Array) -> tuple[Array, Array]:
        rate = hazard(side, v, *shapes)
        return log_density(*shapes, v) - elementary.log(rate), rate

    tail = jax.custom_jvp(lambda *args: with_hazard(*args)[0])

    def rule(primals: tuple[Array, ...], tangents: tuple) -> tuple[Array, Array]:
        moving = {i: t for i, t in enumerate(tangents) if i > 1 and not isinstance(t, SymbolicZero)}

        def of_shapes(moved: dict[int, Array]) -> tuple[Array, Array]:
            return with_hazard(*(moved.get(i, x) for i, x in enumerate(primals)))

        value, change, rate = jax.jvp(
            of_shapes, ({i: primals[i] for i in moving},), (moving,), has_aux=True
        )
        if not isinstance(tangents[1], SymbolicZero):
            change += primals[0] * rate * tangents[1]
        return value, change

    tail.defjvp(rule, symbolic_zeros=True)
    return tail


def digits(x: Array) -> float:
    """The accuracy to aim for in x's precision, as a natural logarithm."""
    return 32.0 if x.dtype == jnp.float64 else 16.0


def gamma_depths(a: Array) -> tuple[Array, Array]:
    """Terms needed at the switch by a small shape and by a large one, fitted to measured counts."""
    small = 3 + digits(a) ** 2 / 13.5 / (a + overlap(a))
    return small, 0.85 * digits(a) ** (2 / 3) * jnp.exp(jnp.log(a.astype(jnp.float32)) / 3) - 3


def overlap(shape: Array) -> Array:
    """How far past the mean the fraction for the near tail is used.

    Going further shortens the other fraction, but for a tiny shape the complement would cancel.
    """
    return 1 + jnp.minimum(15 * shape, 1.5)
