"""Make what a function closes over explicit, so that a custom derivative can see it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

INDEX = jax.ShapeDtypeStruct((), jnp.int32)


def hoist(
    function: Callable[..., Array], *examples: Any
) -> tuple[Callable[..., Array], list[Array], Any]:
    """`function` with no closure, the arrays that it closed over, and its result's type.

    The new function takes a list that starts with those arrays, and any further flat arguments.
    """
    traced = jax.make_jaxpr(function)(*examples)
    jaxpr, closed = traced.jaxpr, len(traced.consts)

    def evaluate(inputs: Sequence[Array], *rest: Array) -> Array:
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, inputs[:closed]))(*inputs[closed:], *rest)[0]

    return evaluate, list(map(jnp.asarray, traced.consts)), traced.out_avals[0]


def moving_inputs(tangents: Sequence[Any]) -> dict[int, Array]:
    """The tangents that are not zero, by position."""
    return {
        i: tangent
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def with_gradient(
    evaluate: Callable[..., Array], moving: dict[int, Array]
) -> Callable[..., tuple[Array, dict[int, Array]]]:
    """A hoisted function that also returns its gradient in the moving inputs."""
    positions = tuple(moving)

    def both(inputs: Sequence[Array], *rest: Array) -> tuple[Array, dict[int, Array]]:
        def of_moving(moved: dict[int, Array]) -> Array:
            return evaluate([moved.get(i, x) for i, x in enumerate(inputs)], *rest)

        return jax.value_and_grad(of_moving)({i: jnp.asarray(inputs[i]) for i in positions})

    return both
