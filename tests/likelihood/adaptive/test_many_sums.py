"""With three or more variables all rows share one lattice, so that their errors add up."""

import numpy as np
import numpyro.distributions as dist
import pytest
from likelihood import brute
from likelihood.tables import assert_gradient, each_row, with_gradient
from numpy.testing import assert_allclose
from scipy import special, stats

import copulalik as cl

ROWS = 20
FACTOR = np.linspace(-7, 7, 113)


def equicorrelated(rho, size):
    return np.eye(size) + rho[..., None, None] * (1 - np.eye(size))


def table(size, rho, error, noise_rho):
    rng, corr = np.random.default_rng(size), equicorrelated(np.array([rho, noise_rho]), size)
    scores, noise = (rng.multivariate_normal(np.zeros(size), each, ROWS) for each in corr)
    value = np.exp(scores) + error * noise
    low = value < 0.5
    low[0] = True
    options = {"error_corr": corr[1]} if noise_rho else {}
    upper = np.where(low, 0.5, np.inf)
    return cl.Measurements(np.where(low, np.nan, value), error, upper=upper, **options)


def log_two_factors(data, i, rho, noise_rho):
    """The scores share one common factor, and the errors another."""
    z, true, log_weight = brute.true_nodes(stats.lognorm(1), [], reach=7, step=0.125)
    prior = np.exp(log_weight) * stats.norm.pdf(z, rho**0.5 * FACTOR[:, None], (1 - rho) ** 0.5)
    weight = stats.norm.pdf(FACTOR) * (FACTOR[1] - FACTOR[0])
    total = np.outer(weight, weight)
    for k in range(len(data.names)):
        value, error, _, upper = brute.cell_of(data, i, k)
        mean = true[:, None] + error * noise_rho**0.5 * FACTOR
        sd = error * (1 - noise_rho) ** 0.5
        limit = np.isnan(value)
        total *= prior @ (
            special.ndtr((upper - mean) / sd) if limit else stats.norm.pdf(value, mean, sd)
        )
    return np.log(total.sum())


@pytest.mark.parametrize("noise_rho", [0.0, pytest.param(0.5, marks=pytest.mark.slow)])
@pytest.mark.optimised
def test_three_lognormals_sum_to_brute_force(noise_rho):
    size = 3

    @with_gradient
    def compiled(p, data):
        truth = cl.Copula([dist.LogNormal(p[0], 1.0)] * size, equicorrelated(p[1], size))
        return cl.log_likelihood(truth, data, method="exact")

    for rho, error in [(0.3, 0.5), (0.9, 3.0), (0.7, 1.0)]:
        data = table(size, rho, error, noise_rho)
        params = each_row([0, rho], data)
        values = compiled(params, data)[0]
        errors = values - [log_two_factors(data, i, rho, noise_rho) for i in range(ROWS)]
        assert abs(200 * errors.mean()) < 0.01  # as on a table of 200 rows
    assert_gradient(compiled, params, data, 1e-3 if noise_rho else 1e-4)
    assert_allclose(compiled(params, data[::-1])[0], values[::-1], rtol=1e-12)
