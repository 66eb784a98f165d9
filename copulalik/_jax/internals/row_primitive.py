"""A JAX primitive that runs one row's function over the chunks of a table.

Being a primitive, it is differentiated as a whole: its derivative is the same primitive on the
row's gradient. No intermediate outlives its chunk, and only the version that is used gets lowered.

Why not `lax.map` with checkpointing: its gradients take 1.5 to 2.2 times as long, and up to twice
as long to compile (`python -m benchmarks stock`). It is the fallback, in `backends`.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import TypedDict, Unpack

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import PyTree

from copulalik._jax.closures import INDEX, with_gradient
from copulalik._jax.fallback import warn_of_fallback
from copulalik._jax.internals.lanes import Lanes, Value
from copulalik._jax.tracing import is_tracer


class Kind(enum.Enum):
    """The axes that an operand has around those of the row function's argument."""

    SHARED = enum.auto()  # (...)
    CHUNK = enum.auto()  # (chunks, ...)
    ROW = enum.auto()  # (chunks, ..., lanes)


class _Parameters(TypedDict):
    row: ClosedJaxpr
    kinds: tuple[Kind, ...]
    lanes: int


_chunked = Primitive("over_chunks")
_chunked.multiple_results = True
# Later JAX would ask for a rule to expand composite operations, such as einsum, within `row`.
# The lowering below expands them anyway.
_chunked.is_high = lambda *_, **__: False  # type: ignore[method-assign]


def prepare(
    function: Callable[[list[Array], Array], Array], one_row: Sequence[ShapeDtypeStruct]
) -> tuple[Callable[[list[Array], Array, int], Array], int]:
    """`Backend.prepare`. Each row keeps a slope in its own leaves and in all that rows share."""
    row, shared = _without_closure(function, list(one_row), INDEX)

    def mapped(leaves: list[Array], levels: Array, lanes: int) -> Array:
        own = Kind.CHUNK if lanes == 1 else Kind.ROW
        kinds = [Kind.SHARED] * len(shared) + [own] * len(leaves) + [Kind.CHUNK]
        return _over_chunks(row, [*shared, *leaves, levels], kinds, lanes)[0]

    width = sum(x.size for x in shared if is_tracer(x))
    return mapped, width + sum(x.size for x in one_row)


def _over_chunks(
    row: ClosedJaxpr, operands: Sequence[Array], kinds: Sequence[Kind], lanes: int
) -> list[Array]:
    """The results of `row`, each (chunks, ..., lanes).

    The last operand holds an integer for each chunk. Where it is negative, the results are 0.
    """
    return _chunked.bind(*map(jnp.asarray, operands), row=row, kinds=tuple(kinds), lanes=lanes)


def _walk(
    chunk: Callable[[list[Array]], list[Array]],
    operands: Sequence[Array],
    row: ClosedJaxpr,
    kinds: tuple,
    lanes: int,
) -> list[Array]:
    def zeros() -> list[Array]:
        return [jnp.zeros((*a.shape, lanes), a.dtype) for a in row.out_avals]

    def step(entries: list[Array]) -> list[Array]:
        taken = iter(entries)
        args = [
            x if k is Kind.SHARED else next(taken) for x, k in zip(operands, kinds, strict=True)
        ]
        return jax.lax.cond(args[-1] < 0, zeros, lambda: chunk(args))

    series = [x for x, kind in zip(operands, kinds, strict=True) if kind is not Kind.SHARED]
    if len(operands[-1]) == 1:
        return [x[None] for x in step([x[0] for x in series])]
    return jax.lax.map(step, series)


def _in_lanes(*operands: Array, row: ClosedJaxpr, kinds: tuple, lanes: int) -> list[Array]:
    needed, _ = partial_eval.dce_jaxpr(row.jaxpr, [True] * len(row.out_avals), instantiate=True)

    def chunk(args: list[Array]) -> list[Array]:
        interpreter = Lanes(lanes)
        values = [Value(x, kind is Kind.ROW) for x, kind in zip(args, kinds, strict=True)]
        return list(map(interpreter.spread, interpreter.run(needed, values)))

    return _walk(chunk, operands, row, kinds, lanes)


def _by_vmap(*operands: Array, row: ClosedJaxpr, kinds: tuple, lanes: int) -> list[Array]:
    """The same, slower, in a form that JAX can transform further."""
    axes = tuple(-1 if kind is Kind.ROW else None for kind in kinds)
    mapped = jax.vmap(jaxpr_as_fun(row), axes, -1, axis_size=lanes)
    return _walk(lambda args: list(mapped(*args)), operands, row, kinds, lanes)


def _lowered(*operands: Array, **params: Unpack[_Parameters]) -> list[Array]:
    try:
        return _in_lanes(*operands, **params)
    except Exception as error:  # as when JAX gives an operation a new parameter
        results = _by_vmap(*operands, **params)
        warn_of_fallback("this model's rows are evaluated in a slower way", error)
        return results


def _shapes(
    *operands: ShapedArray, row: ClosedJaxpr, kinds: tuple, lanes: int
) -> list[ShapedArray]:
    chunks = operands[-1].shape[0]
    return [ShapedArray((chunks, *a.shape, lanes), a.dtype) for a in row.out_avals]


def _without_closure(
    function: Callable[..., PyTree], *examples: PyTree
) -> tuple[ClosedJaxpr, list[Array]]:
    """`function` traced, and the arrays that it closed over, which are now its first arguments.

    Constants among them stay constants, so that a caller can tell what may have a derivative.
    """
    traced = jax.make_jaxpr(function)(*examples)
    used = [True] * len(traced.out_avals)
    jaxpr, kept, _ = partial_eval.dce_jaxpr_consts(traced.jaxpr, used, instantiate=True)
    closed = [c for c, keep in zip(traced.consts, kept, strict=True) if keep]
    opened = jaxpr.replace(
        constvars=[],
        invars=[*jaxpr.constvars, *jaxpr.invars],
        debug_info=jaxpr.debug_info._replace(arg_names=None),
    )
    return ClosedJaxpr(opened, ()), closed


def _jvp(
    primals: tuple, tangents: tuple, **params: Unpack[_Parameters]
) -> tuple[list[Array], list[Array]]:
    row, kinds, lanes = params["row"], params["kinds"], params["lanes"]
    moving = {
        i: t
        for i, t in enumerate(tangents)
        if not isinstance(t, ad.Zero) and t.dtype != jax.dtypes.float0
    }
    if [a.shape for a in row.out_avals] != [()]:

        def of_moving(moved: dict[int, Array]) -> list[Array]:
            return _by_vmap(*(moved.get(i, x) for i, x in enumerate(primals)), **params)

        return jax.jvp(of_moving, ({i: primals[i] for i in moving},), (moving,))

    both = with_gradient(lambda inputs: jaxpr_as_fun(row)(*inputs)[0], moving)
    gradient, closed = _without_closure(both, list(row.in_avals))
    kinds_with = (*[Kind.SHARED] * len(closed), *kinds)
    value, *slopes = _over_chunks(gradient, [*closed, *primals], kinds_with, lanes)
    change = jnp.zeros_like(value)
    for slope, (i, tangent) in zip(slopes, moving.items(), strict=True):
        product = slope * (tangent if kinds[i] is Kind.ROW else tangent[..., None])
        change += product.sum(range(1, product.ndim - 1)).astype(value.dtype)
    return [value], [change]


def _batch(
    _: object, args: tuple, axes: tuple, **params: Unpack[_Parameters]
) -> tuple[list[Array], list[int | None]]:
    mapped = {i: jnp.moveaxis(args[i], axis, 0) for i, axis in enumerate(axes) if axis is not None}
    if not mapped:
        results = _chunked.bind(*args, **params)
        return results, [None] * len(results)
    # On a CPU, one table after another is as fast, and each keeps its own branches.
    on_cpu = jax.default_backend() == "cpu"

    def one(entries: dict[int, Array]) -> list[Array]:
        operands = (entries.get(i, x) for i, x in enumerate(args))
        return (_chunked.bind if on_cpu else _by_vmap)(*operands, **params)

    results = jax.lax.map(one, mapped) if on_cpu else jax.vmap(one)(mapped)
    return results, [0] * len(results)


_chunked.def_impl(lambda *args, **params: jax.jit(functools.partial(_lowered, **params))(*args))
_chunked.def_abstract_eval(_shapes)
ad.primitive_jvps[_chunked] = _jvp
batching.fancy_primitive_batchers[_chunked] = _batch
mlir.register_lowering(_chunked, mlir.lower_fun(_lowered, multiple_results=True))
