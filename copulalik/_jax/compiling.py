"""XLA options that shorten compiling on a CPU. Only an outermost program can take them."""

import functools
from typing import Any

import jax
import numpy as np


@functools.cache
def _quick_emitters() -> dict[str, Any]:
    """XLA's older code generator, where it still exists: it takes half the time, for equal code."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(abs).lower(np.float32(1)).compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def compiler_options(brief: bool = False) -> dict[str, bool | int]:
    """The options for this backend. A `brief` program runs so little that optimising won't pay."""
    if jax.default_backend() != "cpu":
        return {}
    return {**_quick_emitters(), **({"xla_backend_optimization_level": 0} if brief else {})}
