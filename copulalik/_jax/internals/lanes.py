"""Run a traced function of one row on many rows at once, with the rows along the last axis.

This is `vmap`, but for the position of the axis. `vmap` puts rows first, which leaves a CPU with
inner loops over two variables or a dozen nodes: too short to vectorise. Custom derivatives are
dropped, so differentiate first.

Why not `vmap`: with it, a gradient takes about a quarter longer under the S construction, and a
tenth longer for adaptive integrals (`python -m benchmarks stock`). That is all the gain. To do
without it, delete this file and the rules: `row_primitive` falls back on `vmap` already.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from copulalik._jax.internals.lane_rules import (
    CHEAP,
    ELEMENTWISE,
    MOVES,
    RULES,
    largest_p,
    shape_of,
)

T = TypeVar("T")
_CALLS = frozenset(
    ["jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"]
)


class Value(NamedTuple):
    """An array, which has an extra last axis if it `varies` from row to row."""

    array: Array
    varies: bool
    work: frozenset[int] = frozenset()  # the cheap steps that XLA would repeat in each use


def _body(jaxpr: Jaxpr | ClosedJaxpr) -> tuple[Jaxpr, Sequence[Array]]:
    return (jaxpr.jaxpr, jaxpr.consts) if isinstance(jaxpr, ClosedJaxpr) else (jaxpr, ())


def _callee(eqn: JaxprEqn) -> Jaxpr | ClosedJaxpr:
    return eqn.params["call_jaxpr" if "call_jaxpr" in eqn.params else "jaxpr"]


def _scan_sizes(eqn: JaxprEqn) -> tuple[int, int]:
    """How many constants and carries a scan has. Its parameters differ between JAX versions."""
    body, _ = _body(eqn.params["jaxpr"])
    whole, carries = (
        sum(shape_of(a) == shape_of(b) for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((eqn.invars, body.invars), (eqn.outvars, body.outvars))
    )
    return whole - carries, carries


def _while_parts(eqn: JaxprEqn, items: Sequence[T]) -> tuple[list[T], list[T], list[T]]:
    test, step = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    return list(items[:test]), list(items[test : test + step]), list(items[test + step :])


def _elementwise_or(*flags: Sequence[bool]) -> list[bool]:
    return list(map(any, zip(*flags, strict=True)))


def _varying(jaxpr: Jaxpr | ClosedJaxpr, flags: Sequence[bool]) -> list[bool]:
    """Which results vary from row to row, given which arguments do."""
    body, _ = _body(jaxpr)
    found = {var for var, flag in zip(body.invars, flags, strict=True) if flag}

    def read(variables: Sequence[Var | Literal]) -> list[bool]:
        return [not isinstance(var, Literal) and var in found for var in variables]

    for eqn in body.eqns:
        if any(inputs := read(eqn.invars)):
            outputs = zip(eqn.outvars, _varying_results(eqn, inputs), strict=True)
            found.update(var for var, flag in outputs if flag)
    return read(body.outvars)


def _is_ragged(loop: JaxprEqn, flags: list[bool]) -> bool:
    """Whether a `while_loop` ends at different steps for different rows, or parts of a row."""
    test = loop.params["cond_jaxpr"]
    return _varying(test, flags)[0] or test.out_avals[0].shape != ()


def _varying_results(eqn: JaxprEqn, flags: list[bool]) -> list[bool]:
    name, params = eqn.primitive.name, eqn.params
    if name in _CALLS:
        return _varying(_callee(eqn), flags)
    if name == "cond" and not flags[0] and not params.get("branches_platforms"):
        return _elementwise_or(*(_varying(branch, flags[1:]) for branch in params["branches"]))
    if name == "while":
        test, step, carry = _while_parts(eqn, flags)
        while (
            grown := _elementwise_or(carry, _varying(params["body_jaxpr"], step + carry))
        ) != carry:
            carry = grown
        return [True] * len(carry) if _is_ragged(eqn, test + carry) else carry
    if name == "scan":
        fixed, carries = _scan_sizes(eqn)
        flags, carried = list(flags), slice(fixed, fixed + carries)
        while True:
            results = _varying(params["jaxpr"], flags)
            if (grown := _elementwise_or(flags[carried], results[:carries])) == flags[carried]:
                return grown + results[carries:]
            flags[carried] = grown
    return [eqn.primitive is not largest_p] * len(eqn.outvars)


class Lanes:
    """An interpreter for `count` rows. One instance serves one scope of control flow."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._seen: dict[Hashable, tuple[Value | list[Value], list[Value]]] = {}

    def run(self, jaxpr: Jaxpr | ClosedJaxpr, args: Sequence[Value]) -> list[Value]:
        body, consts = _body(jaxpr)
        known = dict(zip(body.invars, args, strict=True))
        known.update((var, Value(c, False)) for var, c in zip(body.constvars, consts, strict=True))

        def read(variables: Sequence[Var | Literal]) -> list[Value]:
            return [Value(v.val, False) if isinstance(v, Literal) else known[v] for v in variables]

        for eqn in body.eqns:
            known.update(zip(eqn.outvars, self._deduplicated(eqn, read(eqn.invars)), strict=True))
        return read(body.outvars)

    def spread(self, value: Value, shape: tuple[int, ...] | None = None) -> Array:
        """The array with a lane axis, broadcast to `shape` for each row."""
        rank = jnp.ndim(value.array) - value.varies
        full = (*(jnp.shape(value.array)[:rank] if shape is None else shape), self.count)
        if value.varies and value.array.shape == full:
            return value.array
        if (key := (id(value.array), full)) not in self._seen:
            axes = (*range(rank), *[len(full) - 1] * value.varies)
            self._seen[key] = value, [Value(lax.broadcast_in_dim(value.array, full, axes), True)]
        return self._seen[key][1][0].array

    def _materialised(self, value: Value) -> Value:
        """Have XLA store a value. It repeats cheap steps in every use, but never a division."""
        if (kind := jax.typeof(value.array).dtype.kind) not in "fb":
            return value
        if (key := id(value.array)) not in self._seen:
            x = value.array if kind == "f" else value.array.astype(jnp.float32)
            x = lax.div(x, lax.select(lax.eq(x, x), lax.full_like(x, 1), lax.full_like(x, 2)))
            self._seen[key] = value, [Value(x if kind == "f" else x > 0, value.varies)]
        return self._seen[key][1][0]

    def _deduplicated(self, eqn: JaxprEqn, args: list[Value]) -> list[Value]:
        """Common subexpression elimination, before the work is traced and lowered."""
        names = tuple(
            (v.aval, np.asarray(v.val).tobytes())
            if isinstance(v, Literal) and not jnp.shape(v.val)
            else id(a.array)
            for v, a in zip(eqn.invars, args, strict=True)
        )
        key = (eqn.primitive, names, tuple(eqn.params.items()))
        if eqn.effects:
            return self._apply(eqn, args)
        if key not in self._seen:
            self._seen[key] = args, self._fused(eqn, args)  # holding args keeps their ids unique
        return self._seen[key][1]

    def _fused(self, eqn: JaxprEqn, args: list[Value]) -> list[Value]:
        """Apply `eqn`, but keep long chains of steps out of loops much larger than they are."""
        name = eqn.primitive.name
        if name in CHEAP or name in MOVES or name in ELEMENTWISE:
            size = math.prod(shape_of(eqn.outvars[0]))
            size *= self.count if any(a.varies for a in args) else 1
            args = [
                self._materialised(a)
                if len(a.work) > 6 and size >= 8 * max(250, a.array.size)
                else a
                for a in args
            ]
        results = self._apply(eqn, args)
        if name not in CHEAP and name not in MOVES:
            return results
        own = [id(results[0].array)] if name in CHEAP else []
        work = frozenset(own).union(*(a.work for a in args))
        return [result._replace(work=work) for result in results]

    def _apply(self, eqn: JaxprEqn, args: list[Value]) -> list[Value]:
        primitive, flags = eqn.primitive, [a.varies for a in args]
        name, arrays = primitive.name, [a.array for a in args]

        def bind(*operands: Array) -> list[Array]:
            results = primitive.bind(*operands, **eqn.params)
            return list(results) if primitive.multiple_results else [results]

        if name in _CALLS:
            return self.run(_callee(eqn), args)
        if name == "stop_gradient":
            return args
        if not any(flags) or primitive is largest_p:
            return [Value(x, False) for x in bind(*arrays)]
        varying, results = _varying_results(eqn, flags), None
        if name in ("while", "scan", "cond") and not eqn.params.get("branches_platforms"):
            results = getattr(self, f"_{name}")(eqn, args, varying)
        elif name in ELEMENTWISE:
            shape, stays = shape_of(eqn.outvars[0]), name not in ("select_n", "add_any")
            results = bind(
                *(
                    a.array if stays and not jnp.ndim(a.array) else self.spread(a, shape)
                    for a in args
                )
            )
        elif name in RULES:
            results = RULES[name](eqn, arrays, flags, lambda i: self.spread(args[i]), bind)
        if results is None:
            axes = [jnp.ndim(a.array) - 1 if a.varies else None for a in args]
            results = jax.vmap(bind, tuple(axes), -1)(*arrays)
        return list(map(Value, results, varying))

    def _conform(self, values: Sequence[Value], flags: Sequence[bool]) -> list[Array]:
        """Arrays that vary as `flags` say. A weak type would make a loop trace twice."""
        arrays = (self.spread(v) if f else v.array for v, f in zip(values, flags, strict=True))
        return [
            lax.convert_element_type(a, t.dtype) if (t := jax.typeof(a)).weak_type else a
            for a in arrays
        ]

    def _scope(
        self, jaxpr: Jaxpr | ClosedJaxpr, fixed: list[Value], flags: list[bool], out: list[bool]
    ) -> Callable:
        def function(arrays: Sequence[Array]) -> list[Array]:
            inner = Lanes(self.count)
            return inner._conform(inner.run(jaxpr, fixed + list(map(Value, arrays, flags))), out)

        return function

    def _while(self, eqn: JaxprEqn, args: list[Value], flags: list[bool]) -> list[Array]:
        test_args, step_args, start = _while_parts(eqn, args)
        ragged = _is_ragged(eqn, [a.varies for a in test_args] + flags)
        test = self._scope(eqn.params["cond_jaxpr"], test_args, flags, [ragged])
        step = self._scope(eqn.params["body_jaxpr"], step_args, flags, flags)
        carry = self._conform(start, flags)
        if not ragged:
            return lax.while_loop(lambda carry: test(carry)[0], step, carry)

        def masked(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            going, old = state
            new = [_choose(going, *pair) for pair in zip(old, step(old), strict=True)]
            return test(new)[0], new

        return lax.while_loop(lambda state: state[0].any(), masked, (test(carry)[0], carry))[1]

    def _scan(self, eqn: JaxprEqn, args: list[Value], flags: list[bool]) -> list[Array]:
        fixed, carries = _scan_sizes(eqn)
        start, series = args[fixed : fixed + carries], args[fixed + carries :]
        inputs = flags[:carries] + [a.varies for a in series]
        body = self._scope(eqn.params["jaxpr"], args[:fixed], inputs, flags)

        def step(carry: list[Array], entries: list[Array]) -> tuple[list[Array], list[Array]]:
            results = body(carry + entries)
            return results[:carries], results[carries:]

        options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
        carry = self._conform(start, flags[:carries])
        last, stacked = lax.scan(step, carry, [a.array for a in series], **options)
        return last + stacked

    def _cond(self, eqn: JaxprEqn, args: list[Value], flags: list[bool]) -> list[Array]:
        (index, *operands), branches = args, eqn.params["branches"]
        if not index.varies:
            return lax.switch(
                index.array, [self._scope(b, operands, [], flags) for b in branches], ()
            )
        each = [self._conform(self.run(branch, operands), flags) for branch in branches]
        return [_choose(index.array, *cases) for cases in zip(*each, strict=True)]


def _choose(which: Array, *cases: Array) -> Array:
    shape = cases[0].shape
    axes = (*range(which.ndim - 1), len(shape) - 1)
    return lax.select_n(lax.broadcast_in_dim(which, shape, axes), *cases)
