"""How JAX's common operations act on arrays with rows along an extra last axis.

These only save time. An operation with no rule, or whose rule returns None, goes through `vmap`.
"""

from collections.abc import Callable

from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, Primitive, Var
from jax.interpreters import batching, mlir
from jax.typing import DTypeLike

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg nextafter not or pow
    rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh
    sqrt square sub tan tanh xor""".split()  # noqa: SIM905
)

# XLA fuses these into each of their uses, and so computes them again for each.
CHEAP = frozenset(
    """abs add add_any and concatenate eq ge gt integer_pow is_finite le lt max min mul ne neg not
    or pad select_n sign square stack sub""".split()  # noqa: SIM905
)
MOVES = frozenset(
    """broadcast_in_dim convert_element_type reshape slice split squeeze transpose
    unstack""".split()  # noqa: SIM905
)

# A maximum that also runs over the rows: see `dynamic_loops.largest`.
largest_p = Primitive("largest")
largest_p.def_impl(lambda counts: counts.max(initial=0))
largest_p.def_abstract_eval(lambda counts: counts.update(shape=(), weak_type=False))
batching.fancy_primitive_batchers[largest_p] = lambda _, args, __: (largest_p.bind(*args), None)
mlir.register_lowering(largest_p, mlir.lower_fun(largest_p.impl, multiple_results=False))


def shape_of(variable: Var | Literal) -> tuple[int, ...]:
    """The shape that a jaxpr's variable has for one row."""
    return variable.aval.shape  # type: ignore[union-attr, attr-defined]


# (equation, operands, which of them vary, operand i with a lane axis, the operation as it stands)
Rule = Callable[
    [JaxprEqn, list[Array], list[bool], Callable[[int], Array], Callable], list[Array] | None
]


def _unchanged(
    eqn: JaxprEqn, arrays: list, flags: list[bool], spread: Callable, bind: Callable
) -> list[Array]:
    """Operations that count their axes from the front."""
    return bind(*map(spread, range(len(arrays))))


def _unary(function: Callable[..., Array | None]) -> Rule:
    """A rule from a function of (the only operand that varies, the result's shape, the rest)."""

    def rule(eqn: JaxprEqn, arrays: list, flags: list[bool], *_: Callable) -> list[Array] | None:
        if any(flags[1:]):
            return None
        shape = (*shape_of(eqn.outvars[0]), arrays[0].shape[-1])
        result = function(arrays[0], shape, *arrays[1:], **eqn.params)
        return None if result is None else [result]

    return rule


def _broadcast(x: Array, full: tuple, /, broadcast_dimensions: tuple, **_: object) -> Array:
    return lax.broadcast_in_dim(x, full, (*broadcast_dimensions, len(full) - 1))


def _reshape(x: Array, full: tuple, /, dimensions: tuple | None, **_: object) -> Array | None:
    return lax.reshape(x, full) if dimensions is None else None


def _slice(
    x: Array, full: tuple, start_indices: tuple, limit_indices: tuple, strides: tuple | None
) -> Array:
    return lax.slice(x, (*start_indices, 0), (*limit_indices, full[-1]), strides and (*strides, 1))


def _transpose(x: Array, _: tuple, permutation: tuple) -> Array:
    return lax.transpose(x, (*permutation, len(permutation)))


def _pad(x: Array, _: tuple, fill: Array, padding_config: tuple) -> Array:
    return lax.pad(x, fill, (*padding_config, (0, 0, 0)))


def _bitcast(x: Array, full: tuple, new_dtype: DTypeLike) -> Array | None:
    return lax.bitcast_convert_type(x, new_dtype) if x.shape == full else None


def _dynamic_slice(x: Array, full: tuple, *starts: Array, **_: object) -> Array | None:
    return lax.dynamic_slice(x, (*starts, lax.full_like(starts[0], 0)), full) if starts else None


RULES: dict[str, Rule] = {
    "bitcast_convert_type": _unary(_bitcast),
    "broadcast_in_dim": _unary(_broadcast),
    "dynamic_slice": _unary(_dynamic_slice),
    "pad": _unary(_pad),
    "reshape": _unary(_reshape),
    "slice": _unary(_slice),
    "transpose": _unary(_transpose),
} | dict.fromkeys(
    """argmax argmin concatenate cumsum reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rev split squeeze stack unstack""".split(),  # noqa: SIM905
    _unchanged,
)
