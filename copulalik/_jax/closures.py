"""Make what a function closes over explicit, so that a custom derivative can see it."""

from collections.abc import Callable, Iterable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

INDEX = ShapeDtypeStruct((), jnp.int32)


def hoist(
    function: Callable[..., Array], *examples: Array | ShapeDtypeStruct
) -> tuple[Callable[..., Array], list[Array], ShapeDtypeStruct]:
    """Closure conversion: `function` with no closure, the arrays it closed over, its result's type.

    The new function takes a list of those arrays, and then arguments like the `examples`.
    """
    types = [ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in examples]
    # Equinox does not trace a function that has no closure; the lambda always has one.
    converted: PyTree = eqx.filter_closure_convert(
        lambda *args: jnp.asarray(function(*args)), *types
    )
    arrays, static = eqx.partition(converted, eqx.is_array_like)
    leaves, structure = jax.tree.flatten(arrays)

    def evaluate(closed: Sequence[Array], *args: Array) -> Array:
        filled = eqx.combine(jax.tree.unflatten(structure, closed), static)
        return filled(*(jnp.asarray(x, like.dtype) for x, like in zip(args, types, strict=True)))

    return evaluate, list(map(jnp.asarray, leaves)), converted.out_struct


def moving_inputs(tangents: Sequence[Array | SymbolicZero]) -> dict[int, Array]:
    """The tangents that are not zero, by position."""
    return {
        i: tangent
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def with_gradient(
    evaluate: Callable[..., Array], moving: Iterable[int]
) -> Callable[..., tuple[Array, dict[int, Array]]]:
    """A hoisted function that also returns its gradient in the inputs at the `moving` positions."""
    positions = tuple(moving)

    def both(inputs: Sequence[Array], *rest: Array) -> tuple[Array, dict[int, Array]]:
        def of_moving(moved: dict[int, Array]) -> Array:
            return evaluate([moved.get(i, x) for i, x in enumerate(inputs)], *rest)

        return jax.value_and_grad(of_moving)({i: jnp.asarray(inputs[i]) for i in positions})

    return both
