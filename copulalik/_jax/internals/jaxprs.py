"""Read off a traced function whether it may be padded, or stored. What is unknown counts as no."""

import math
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import equinox
import jax
import numpy as np
import numpyro
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

Lengths = tuple[int, int]  # of the row axis in two traces of one function

# Primitives that mix no rows, provided that the row axis of their operands survives in the result.
_ROW_WISE = frozenset(
    """
    abs acos add and asin asinh atan atan2 broadcast_in_dim concatenate convert_element_type copy
    cos cosh div dot_general eq erf erfc exp exp2 expm1 ge gt integer_pow is_finite le lgamma log
    log1p logistic lt max min mul ne neg not or pow reduce_max reduce_min reduce_prod reduce_sum
    reshape rsqrt select_n sign sin sinh slice sqrt square squeeze stack sub tan tanh transpose
    """.split()  # noqa: SIM905
)
_CALLS = ("jit", "pjit", "custom_jvp_call")
_SHAPES = ("shape", "new_sizes", "limit_indices")  # parameters that the result's shape shows too
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")  # see `is_portable`
_LIBRARIES = (
    *(str(Path(library.__path__[0])) for library in (jax, numpyro, equinox)),
    str(Path(__file__).parents[1]),
)


def _equations(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for value in eqn.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if isinstance(inner, Jaxpr | ClosedJaxpr):
                    yield from _equations(inner)


def wiring(jaxpr: ClosedJaxpr) -> str:
    """Each primitive and its operands. Unlike the lowered text, it shows a `stop_gradient`."""
    numbers: dict[Var, int] = {}
    lines = []
    for eqn in _equations(jaxpr):
        used = (v for v in (*eqn.invars, *eqn.outvars) if not isinstance(v, Literal))
        lines.append(f"{eqn.primitive.name}{[numbers.setdefault(v, len(numbers)) for v in used]}")
    return "".join(lines)


def is_portable(jaxpr: ClosedJaxpr) -> bool:
    """Whether the trace shows all of a user's code: no callback, and no derivative of their own."""
    for eqn in _equations(jaxpr):
        if "callback" in eqn.primitive.name:
            return False
        if eqn.primitive.name.startswith("custom_") and "linear_solve" not in eqn.primitive.name:
            called = getattr(eqn.params.get("call_jaxpr"), "jaxpr", None)
            source = getattr(getattr(called, "debug_info", None), "func_filename", None)
            if not (source or "").startswith(_LIBRARIES):
                return False
    return not jaxpr.effects


def acts_row_by_row(
    short: ClosedJaxpr, long: ClosedJaxpr, lengths: Lengths, unread: Collection[int], pooled: int
) -> bool:
    """Whether more rows in the arguments only add rows to the results, and change nothing else.

    That holds if the two traces have the same equations and constants, and no equation mixes rows.

    Args:
        short, long: a function traced at the two `lengths`. An axis that differs is a row axis.
        unread: arguments that may be returned, but must enter no equation.
        pooled: so many results come first that must have no row axis.
    """
    sealed = {short.jaxpr.invars[i] for i in unread}
    if any(v in sealed for eqn in _live(short.jaxpr) for v in _variables(eqn.invars)):
        return False
    if len(short.out_avals) != len(long.out_avals):
        return False
    for i, (one, other) in enumerate(zip(short.jaxpr.outvars, long.jaxpr.outvars, strict=True)):
        # An axis that keeps the short length would not fit the longer rows.
        if _shape(one).count(lengths[0]) > _shape(other).count(lengths[1]) or (
            i < pooled and _shape(one) != _shape(other)
        ):
            return False
    return _match(short, long, lengths)


def _shape(atom: Var | Literal) -> tuple[int, ...]:
    return tuple(getattr(atom.aval, "shape", ()))


def _variables(atoms: Sequence[Var | Literal]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _live(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """The equations on which the results depend."""
    needed, live = set(_variables(jaxpr.outvars)), []
    for eqn in reversed(jaxpr.eqns):
        if needed.intersection(eqn.outvars):
            needed.update(_variables(eqn.invars))
            live.append(eqn)
    return live[::-1]


def _match(short: Jaxpr | ClosedJaxpr, long: Jaxpr | ClosedJaxpr, lengths: Lengths) -> bool:
    first, second = (j.jaxpr if isinstance(j, ClosedJaxpr) else j for j in (short, long))
    partner: dict[Var, Var] = {}

    def bind(ones: Sequence[Var], others: Sequence[Var]) -> bool:
        partner.update(zip(ones, others, strict=False))
        pairs = zip(ones, others, strict=False)
        return len(ones) == len(others) and all(_fits(*pair, lengths) for pair in pairs)

    def same(ones: Sequence[Var | Literal], others: Sequence[Var | Literal]) -> bool:
        return len(ones) == len(others) and all(
            isinstance(b, Literal) and _equal(a.val, b.val, lengths)
            if isinstance(a, Literal)
            else partner[a] is b
            for a, b in zip(ones, others, strict=True)
        )

    constants = (tuple(getattr(j, "consts", ())) for j in (short, long))
    eqns, others = _live(first), _live(second)
    return (
        _equal(next(constants), next(constants), lengths)
        and bind([*first.constvars, *first.invars], [*second.constvars, *second.invars])
        and len(eqns) == len(others)
        and all(
            same(a.invars, b.invars) and bind(a.outvars, b.outvars) and _agree(a, b, lengths)
            for a, b in zip(eqns, others, strict=True)
        )
        and same(first.outvars, second.outvars)
    )


def _fits(one: Var, other: Var, lengths: Lengths) -> bool:
    """Whether the two differ in nothing but one row axis."""
    if len(_shape(one)) != len(_shape(other)):
        return False
    differing = [pair for pair in zip(_shape(one), _shape(other), strict=True) if len({*pair}) > 1]
    types = {getattr(v.aval, "dtype", None) for v in (one, other)}
    return len(types) == 1 and differing in ([], [lengths])


def _agree(one: JaxprEqn, other: JaxprEqn, lengths: Lengths) -> bool:
    """Whether two equations on matching operands do the same to each row."""
    if one.primitive is not other.primitive or one.params.keys() != other.params.keys():
        return False
    compared = one.params.keys() - {*_SHAPES, *_RULES}
    if not all(_equal(one.params[key], other.params[key], lengths) for key in compared):
        return False
    name = one.primitive.name
    taken = [_before_rows(a, b) for a, b in zip(one.invars, other.invars, strict=True)]
    given = [_before_rows(a, b) for a, b in zip(one.outvars, other.outvars, strict=True)]
    if name in _CALLS or not any(taken + given):  # the body of a call has just been compared
        return True
    if not all(given) or not (any(taken) or name == "broadcast_in_dim"):
        return False
    if name == "gather":  # looking up a parameter for each row
        return not taken[0]
    if name == "reshape":
        return taken[0] == given[0] and one.params.get("dimensions") is None
    return name in _ROW_WISE


def _before_rows(one: Var | Literal, other: Var | Literal) -> int:
    """The product of the axes before the row axis; 0 without a row axis."""
    pairs = enumerate(zip(_shape(one), _shape(other), strict=True))
    return next((max(1, math.prod(_shape(one)[:i])) for i, (a, b) in pairs if a != b), 0)


def _equal(one: object, other: object, lengths: Lengths) -> bool:
    if one is other:  # as for a jitted function that sees no rows
        return True
    if isinstance(one, Jaxpr | ClosedJaxpr) and isinstance(other, Jaxpr | ClosedJaxpr):
        return _match(one, other, lengths)
    if isinstance(one, tuple) and isinstance(other, tuple):
        pairs = zip(one, other, strict=False)
        return len(one) == len(other) and all(_equal(a, b, lengths) for a, b in pairs)
    if isinstance(one, float) or (hasattr(one, "shape") and hasattr(one, "dtype")):
        return bool(np.array_equal(np.asarray(one), np.asarray(other), equal_nan=True))
    return bool(one == other)
