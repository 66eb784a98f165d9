"""Interpolation in a table, and the lattice whose points read it."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from copulalik.numerics.quadrature.qmc_points import normal_rule
from copulalik.numerics.splines import interpolate


def test_a_parabola_is_reproduced_up_to_the_edges():
    def parabola(x, y):
        return 1 + x * (2 - 0.3 * x) + y * (x + 0.1 * y)

    positions = np.random.default_rng(0).uniform(size=(2, 50)) * [[6], [8]]
    positions[:, :2] = [[0, 6], [8, 0]]
    found = jax.jit(interpolate)(parabola(*np.mgrid[:7.0, :9.0]), positions)
    assert_allclose(found, parabola(*positions), atol=1e-11)


@pytest.mark.parametrize(("dimension", "tolerance"), [(1, 1e-6), (3, 1e-5), (6, 1e-3)])
def test_the_lattice_integrates_a_skewed_density(dimension, tolerance):
    points, log_volumes = normal_rule(4096, dimension, 1.4)
    weights = np.exp(log_volumes - 0.5 * (points**2).sum(0))
    expected = special.ndtr(0.5 / np.sqrt(1 + 0.25 * dimension))
    assert_allclose(weights @ special.ndtr(0.5 + 0.5 * points.sum(0)), expected, rtol=tolerance)
