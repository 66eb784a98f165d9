"""`jax.jit` without the optimiser: for a few points, compiling is the whole cost."""

from contextlib import contextmanager

import jax

from copulalik._jax.compiling import compiler_options


def quick_jit(function):
    options = compiler_options(brief=True)
    return jax.jit(function, compiler_options=options)


@contextmanager
def unoptimised():
    """The same for all that is compiled inside. It also decorates a test."""
    name = "jax_disable_most_optimizations"
    if name not in jax.config.values:
        yield
        return
    before = jax.config.values[name]
    jax.config.update(name, True)
    try:
        yield
    finally:
        jax.config.update(name, before)
