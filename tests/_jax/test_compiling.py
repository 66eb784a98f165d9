"""Compiler options go to an outermost call only: JAX refuses them anywhere else."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from copulalik._jax.tracing import is_outermost
from copulalik.likelihood.row import compiled


def test_a_compiled_function_runs_alone_and_under_every_transformation():
    power = compiled(lambda exponent, x: x**exponent)
    two = np.float32(2)
    assert is_outermost(two)
    assert_allclose(power(3, two), 8)
    assert_allclose(jax.jit(lambda: power(3, two))(), 8)
    assert_allclose(jax.vmap(lambda x: power(3, x))(np.array([two])), [8])
    assert_allclose(jax.grad(lambda x: x * power(3, two))(two), 8)
    _, slope = jax.linearize(lambda x: power(3, x), two)
    assert_allclose(jax.jit(slope)(two), 24)
