"""Tell values that JAX is tracing from known ones."""

import jax
import numpy as np

# `jax.core` loses names from one release to the next.
_TRACER: type | None = getattr(getattr(jax, "core", None), "Tracer", None)


def is_tracer(value: object) -> bool:
    """Whether `value` stands for an array inside `jit`, `vmap` or `grad`."""
    if _TRACER is not None:
        return isinstance(value, _TRACER)
    if not isinstance(value, jax.Array):
        return False
    try:
        value.is_deleted()  # only an array with a buffer can say
    except (jax.errors.ConcretizationTypeError, AttributeError):
        return True
    return False


def is_traced(tree: object) -> bool:
    """Whether any leaf of a pytree is a tracer."""
    return any(map(is_tracer, jax.tree.leaves(tree)))


def is_outermost(arguments: object) -> bool:
    """Whether a call with these arguments runs at once, and is no part of a transformation."""
    probe = jax.device_put(np.int32(0))  # under `jit`, even a constant is traced
    return not is_traced((probe, arguments))
