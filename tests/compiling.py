"""`jax.jit` without the optimiser: for a few points, compiling is the whole cost."""

import jax

from copulalik._jax.compiling import compiler_options


def quick_jit(function):
    options = compiler_options(brief=True)
    return jax.jit(function, compiler_options=options)
