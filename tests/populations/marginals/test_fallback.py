"""What is special to distributions known only by log_prob; test_contract.py has their numbers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints, transforms
from populations.cases import Frechet
from scipy import stats

from copulalik.populations.marginals.marginal import as_marginal
from copulalik.populations.tails import log_cdf, log_sf


class Custom(dist.Distribution):
    support = constraints.real

    def __init__(self, density, parameter, batch_shape=()):
        self.density, self.parameter = density, parameter
        super().__init__(batch_shape)

    def log_prob(self, value):
        return self.density(self.parameter, value)


def two_peaks(gap, t):
    return jnp.logaddexp(-(t**2) / 2, -((t - gap) ** 2) / 2) - math.log(8 * math.pi) / 2


def test_each_row_can_take_its_own_slice_of_every_leaf():
    alpha, t = np.array([1.5, 2.5, 8.0]), np.array([0.3, 5.0, 1e6])
    marginal = as_marginal(Frechet(alpha, 0.0, 2.0))
    rows = jax.tree.map(lambda x: np.broadcast_to(x, 3), marginal)
    got = jax.jit(jax.vmap(lambda m, t: m.log_tails(t)))(rows, t)
    law = stats.invweibull(alpha, scale=2.0)
    assert_allclose(got, [-((t / 2) ** -alpha), law.logsf(t)], rtol=1e-9)


def test_new_parameters_keep_the_structure_so_nothing_compiles_again():
    first, second = (as_marginal(Frechet(np.full(3, a), 0.0, a)) for a in (2.0, 3.0))
    assert jax.tree.structure(first) == jax.tree.structure(second)


@pytest.mark.slow
def test_two_peaks():
    t = np.array([-20.0, -1, 4, 6, 13, 40])
    expected = np.logaddexp(stats.norm.logsf(t), stats.norm.logsf(t - 12)) - np.log(2)
    assert_allclose(log_sf(Custom(two_peaks, 12.0), t), expected, rtol=1e-9, atol=1e-15)


@pytest.mark.slow
def test_a_density_that_needs_plain_floats():
    def normal(scale, t):
        return -((t / scale) ** 2) / 2 - math.log(scale * math.sqrt(2 * math.pi))

    assert_allclose(log_sf(Custom(normal, 1e-40), 4e-39), -804.608442, atol=1e-6)


@pytest.mark.slow
def test_a_transform_carries_the_support_with_it():
    log_of = dist.TransformedDistribution(dist.Uniform(), transforms.ExpTransform().inv)
    t = np.array([-500.0, -1.0, -1e-9, 2.0])
    assert_allclose(log_cdf(log_of, t), np.minimum(t, 0), rtol=1e-9)


@pytest.mark.slow
def test_a_density_that_does_not_integrate_to_one():
    def unnormalised(scale, t):
        return -((t / scale) ** 2) / 2

    with pytest.raises(ValueError, match=r"Custom has a density that integrates to 2\.50663"):
        as_marginal(Custom(unnormalised, 1.0))
    assert jnp.isnan(jax.jit(lambda s: as_marginal(Custom(unnormalised, s)).log_prob(0.0))(1.0))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dist.Geometric(0.5), "is discrete, and its tails are not known"),
        (lambda: dist.Normal(np.zeros(2)).to_event(1), "must be univariate"),
        (lambda: dist.Normal().mask(False), "masked"),
        (lambda: Custom(jnp.polyval, np.ones(3)), r"shape \(3,\), which does not broadcast"),
        (lambda: Custom(jnp.polyval, np.ones(3), (3,)), "cannot be evaluated for one row"),
        (lambda: Frechet(2.0, np.array([0, -np.inf]), 1.0), "infinite in some rows"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        as_marginal(build())
