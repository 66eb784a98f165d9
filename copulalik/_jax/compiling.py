"""XLA options that shorten compiling on a CPU. Only an outermost program can take them."""

import functools

import jax
import numpy as np

# XLA's older code generator, where it still exists, takes half the time for equal code.
_QUICK_EMITTERS = "xla_cpu_use_fusion_emitters", False
_NO_OPTIMISER = "xla_backend_optimization_level", 0


@functools.cache
def _is_accepted(option: tuple[str, bool | int]) -> bool:
    try:
        jax.jit(abs).lower(np.float32(1)).compile(dict([option]))  # type: ignore[list-item]
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(brief: bool = False) -> dict[str, bool | int]:
    """The options that this XLA knows. A `brief` program runs too little to repay optimising."""
    if jax.default_backend() != "cpu":
        return {}
    return dict(filter(_is_accepted, [_QUICK_EMITTERS, *[_NO_OPTIMISER] * brief]))
