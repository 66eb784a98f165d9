"""What a trace proves about a function. Where this JAX's jaxprs cannot be read, it proves nothing.

Programs are then neither padded, stored nor shared between fits, which costs only compiling.
"""

import functools
import uuid
from collections.abc import Callable, Collection
from types import ModuleType
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.stages import Traced

from copulalik._jax.fallback import trusted, warn_of_fallback

T = TypeVar("T")
_LOSS = "programs are compiled more often"


def wiring(traced: Traced) -> str:
    """Text that differs for two traces whose primitives are connected differently."""
    return _read(lambda reader: reader.wiring(traced.jaxpr), uuid.uuid4().hex)


def is_portable(traced: Traced) -> bool:
    """Whether the trace is known to show all of a user's code."""
    return _read(lambda reader: reader.is_portable(traced.jaxpr), False)


def acts_row_by_row(
    short: Traced, long: Traced, lengths: tuple[int, int], unread: Collection[int], pooled: int
) -> bool:
    """Whether more rows are known to only add rows to the results: see `internals.jaxprs`."""
    return _read(
        lambda reader: reader.acts_row_by_row(short.jaxpr, long.jaxpr, lengths, unread, pooled),
        False,
    )


def _read(question: Callable[[ModuleType], T], otherwise: T) -> T:
    if (reader := jaxpr_reader()) is None:
        return otherwise
    try:
        return question(reader)
    except Exception as error:  # as when JAX gives an equation a new kind of parameter
        warn_of_fallback(_LOSS, error)
        return otherwise


@functools.cache
def jaxpr_reader() -> ModuleType | None:
    """`internals.jaxprs`, if it works with this JAX."""
    try:
        from copulalik._jax.internals import jaxprs
    except Exception as error:
        warn_of_fallback(_LOSS, error)
        return None
    return jaxprs if trusted(_LOSS, functools.partial(_self_check, jaxprs)) else None


def _self_check(reader: ModuleType) -> None:
    """Raise unless the reader finds what is hidden in a nested call."""

    def trace(function: Callable[[Array], Array], rows: int = 3) -> object:
        return jax.jit(lambda x: 2 * jax.jit(function)(x)).trace(np.ones(rows, np.float32)).jaxpr

    def row_wise(function: Callable[[Array], Array]) -> bool:
        return reader.acts_row_by_row(trace(function), trace(function, 5), (3, 5), (), 0)

    plain, held = trace(lambda x: x * x), trace(lambda x: x * jax.lax.stop_gradient(x))
    if (
        not (row_wise(lambda x: x * x) and reader.is_portable(plain))
        or any(map(row_wise, (lambda x: x - x.sum(), lambda x: x / len(x), lambda x: x[::-1])))
        or reader.is_portable(trace(lambda x: jax.pure_callback(np.sin, x, x)))
        or reader.wiring(plain) == reader.wiring(held)
    ):
        raise ValueError("A jaxpr was misread.")
