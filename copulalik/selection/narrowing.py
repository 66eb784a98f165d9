"""Settle gates by a row's own cells, or turn them into narrower bounds on those cells.

A gate whose values are all known is a plain factor. A cut with one unknown value narrows that
cell's bounds. Only the other gates stay open, to be integrated over.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from copulalik.data.measurements import Measurements
from copulalik.likelihood.cells.kernel import Noise
from copulalik.likelihood.cells.noise import LinearNoise
from copulalik.likelihood.row import split_rows
from copulalik.numerics.logspace import as_float
from copulalik.selection.gates import Cut, FunctionGate, Gate


class Narrowed(NamedTuple):
    """The narrowed table, and what its rows settle."""

    data: Measurements
    log_known: Float[Array, " rows"]  # of passing the settled gates; -inf for an impossible row
    open: tuple[Bool[Array, " rows"], ...]  # by gate
    pending: Bool[Array, " rows"]  # whether any gate involves an unknown value


def _with_layout(
    data: Measurements, flags: dict[str, np.ndarray], **fields: Array | None
) -> Measurements:
    kinds = {kind: tuple(map(bool, column)) for kind, column in flags.items()}
    return data._with({**fields, "layout": data.layout._replace(**kinds)})


def _among(data: Measurements, gates: Sequence[Gate]) -> np.ndarray:
    return np.isin(np.arange(len(data.names)), [k for gate in gates for k in gate.used])


def with_gap_errors(
    data: Measurements, gates: Sequence[Gate], noises: tuple[Noise, ...], gaps: bool
) -> Measurements:
    """The table with a layout that covers the errors of its gaps, since the gates see those."""
    used, layout = _among(data, gates), data.layout
    noisy, exact = np.array(layout.noisy), np.array(layout.exact)
    if not (gaps and used.any()):
        return data
    empty = used & ~noisy & ~exact
    uneven = empty & (data.error_minus is not None) & np.array([law is None for law in noises])
    flags = {"noisy": noisy | empty, "exact": exact | used}
    flags["asymmetric"] = layout.asymmetric | uneven
    return _with_layout(data, flags, error=as_float(data.error) * flags["noisy"])


def blank(data: Measurements, gates: Sequence[Gate]) -> Measurements:
    """The table before anything was measured, with only the errors that matter."""
    used, layout = _among(data, gates), data.layout
    noisy = _among(data, [gate for gate in gates if not gate.true]) & layout.noisy
    flags = {"noisy": noisy, "exact": used & (~noisy | layout.exact)}
    flags |= {"asymmetric": noisy & layout.asymmetric, "limited": 0 * used, "bracketed": 0 * used}
    none = jnp.full_like(as_float(data.value), jnp.inf)
    fields = {"value": none * jnp.nan, "lower": -none, "upper": none, "weight": None}
    return _with_layout(data, flags, **fields, error=as_float(data.error) * noisy)


def can_stay_open(gate: Gate, data: Measurements) -> bool:
    """Whether narrowing may fail to settle the gate."""
    if not isinstance(gate, Cut) or len(gate.used) > 1:
        return bool(gate.used)
    return gate.true and any(data.layout.noisy[k] for k in gate.used)


def log_passing(gate: Gate, columns: Sequence[Array]) -> Float[Array, " rows"]:
    """The gate's `log_pass` for each row, from K columns of values."""
    arrays, rebuild = split_rows(gate.marked(len(columns[0])))
    return jax.vmap(lambda own, v: rebuild(own).log_pass(v))(arrays, tuple(columns))


def narrow(
    data: Measurements, gates: Sequence[Gate], noises: tuple[Noise, ...], is_blank: bool = False
) -> Narrowed:
    """Settle what can be settled. `is_blank` promises that every cell is missing."""
    value, error, lower, upper = (
        list(as_float(x).T) for x in (data.value, data.error, data.lower, data.upper)
    )
    layout, measured = data.layout, [~jnp.isnan(column) for column in value]
    filled = value
    # Another row's value is within a function's domain.
    if any(isinstance(gate, FunctionGate) for gate in gates):
        filled = [jnp.where(m, v, v[jnp.argmax(m)]) for m, v in zip(measured, value, strict=True)]
    filled = [jnp.where(jnp.isnan(column), 1.0, column) for column in filled]
    nowhere = jnp.zeros(len(data), bool)
    log_known, pending, still_open = jnp.zeros_like(value[0]), nowhere, []
    sides = np.array(layout.limited, int) + layout.bracketed
    for gate in gates:
        hidden = {k: error[k] > 0 if gate.true and layout.noisy[k] else nowhere for k in gate.used}
        unknown = {k: ~measured[k] | hidden[k] for k in gate.used}
        number = sum(unknown.values(), nowhere.astype(jnp.int8))
        if not (is_blank and gate.used):
            log_known += jnp.where(number == 0, log_passing(gate, filled), 0.0)
        left, pending = number > 0, pending | (number > 0)
        for k in gate.used:
            if isinstance(noises[k], LinearNoise) and not gate.true:
                log_known = jnp.where(error[k] > 0, log_known, jnp.nan)
            in_vain = gate.true and layout.noisy[k] and not layout.exact[k]
            if not isinstance(gate, Cut) or in_vain or (is_blank and len(gate.used) > 1):
                continue
            here = unknown[k] & ~hidden[k] & (number == 1)
            if isinstance(noises[k], LinearNoise) and gate.true:
                continue
            first, last = gate.solved(k, filled)
            first = jnp.where(first > lower[k], first, lower[k])
            last = jnp.where(last < upper[k], last, upper[k])
            log_known = jnp.where(here & (first >= last), -jnp.inf, log_known)
            lower[k] = jnp.where(here & (first < last), first, lower[k])
            upper[k] = jnp.where(here & (first < last), last, upper[k])
            sides[k] += (gate.lower is not None) + (gate.upper is not None)
            left &= ~here
        still_open.append(left)
    bounds = {"lower": jnp.stack(lower, -1), "upper": jnp.stack(upper, -1), "weight": None}
    table = _with_layout(data, {"limited": sides > 0, "bracketed": sides > 1}, **bounds)
    return Narrowed(table, log_known, tuple(still_open), pending)
