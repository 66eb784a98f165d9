"""Discrete marginals against SciPy, alone and under a copula."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import copulalik as cl
from copulalik.populations.marginals.marginal import as_marginal

CUTS, LEVELS = np.array([-0.8, 0.1, 1.5]), np.array([1, 2, 4, 7])
PROBS = np.diff(special.ndtr(CUTS), prepend=0, append=1)
CASES = {
    "poisson": (dist.Poisson(3.5), stats.poisson(3.5)),
    "millions": (dist.Poisson(4e6), stats.poisson(4e6)),
    "negative_binomial": (dist.NegativeBinomial2(6.0, 1.3), stats.nbinom(1.3, 1.3 / 7.3)),
    "bernoulli": (dist.Bernoulli(0.3), stats.bernoulli(0.3)),
    "logits": (dist.Bernoulli(logits=1.0), stats.bernoulli(special.expit(1.0))),
    "categorical": (dist.Categorical(PROBS), stats.rv_discrete(values=(range(4), PROBS))),
    "ordinal": (cl.Ordinal(CUTS, LEVELS), stats.rv_discrete(values=(LEVELS, PROBS))),
}


@jax.jit
def everything(marginal, t, z):
    return (
        marginal.log_prob(t),
        *marginal.log_tails(t),
        marginal.log_interval(t, t + 2),
        marginal.locate(z),
    )


@pytest.mark.parametrize("name", CASES)
def test_masses_tails_and_quantiles(name):
    (own, law), z = CASES[name], np.linspace(-4, 4, 11)
    t = np.r_[law.ppf(special.ndtr(z)), law.median() + 0.5, -1.0]
    mass, below, above, between, quantiles = everything(as_marginal(own), t, z)
    for found, expected in [(mass, law.pmf(t)), (below, law.cdf(t)), (above, law.sf(t))]:
        np.testing.assert_allclose(np.exp(found), expected, rtol=1e-7, atol=1e-15)
    expected = sum(law.pmf(np.ceil(t) + j) * (np.ceil(t) + j <= t + 2) for j in range(3))
    np.testing.assert_allclose(np.exp(between), expected, rtol=1e-6)
    np.testing.assert_array_equal(quantiles, t[:-2])


def test_a_zero_inflated_count():
    population = cl.Mixture([0.2, 0.8], [dist.Delta(0.0), dist.Poisson(3.0)])
    data = cl.Measurements(
        [0, 2, np.nan, np.nan], lower=[np.nan, np.nan, 5, np.nan], upper=[np.nan] * 3 + [1]
    )
    law = stats.poisson(3.0)
    expected = 0.8 * np.array([law.pmf(0), law.pmf(2), law.sf(4), law.cdf(1)]) + [0.2, 0, 0, 0.2]
    np.testing.assert_allclose(cl.log_likelihood(population, data), np.log(expected), atol=1e-12)
    np.testing.assert_array_equal(cl.quantile(population, np.array([0.1, 0.5, 0.99])), [0, 2, 7])


NAN = np.nan
MIXED = cl.Measurements(
    [[0, 0.3], [4, 1.2], [NAN, 2.0], [NAN, NAN], [2, NAN], [NAN, -1.0], [30, 3.0]],
    lower=[[NAN] * 2, [NAN] * 2, [5, NAN], [2, 0.5], [NAN] * 2, [NAN] * 2, [NAN] * 2],
    upper=[[NAN] * 2, [NAN] * 2, [NAN] * 2, [3, NAN], [NAN] * 2, [NAN] * 2, [NAN] * 2],
)


def brute_force(p, error):
    """The count's score by quadrature. Given it, the normal variable is normal."""
    law, rho, spread = stats.poisson(p[0]), p[1], np.sqrt(1 - p[1] ** 2 + error**2)
    (nodes, weights), found = np.polynomial.legendre.leggauss(80), []
    for value, lower, upper in zip(MIXED.value, MIXED.lower, MIXED.upper, strict=True):
        ends = np.where(np.isnan(value[0]), [lower[0], upper[0]], value[0]) - [1, 0]
        low, high = np.clip(stats.norm.isf(law.sf(ends)), -9, 12)
        z = low + (high - low) * (1 + nodes) / 2
        given = stats.norm(rho * z, spread)
        other = given.sf(lower[1]) if np.isnan(value[1]) else given.pdf(value[1])
        found.append(np.log((high - low) / 2 * weights @ (stats.norm.pdf(z) * other)))
    return np.array(found)


def test_a_count_beside_a_noisy_variable_with_bounds_and_gaps():
    p, direction, data = np.array([2.5, 0.6]), np.array([1.0, -0.3]), MIXED.replace(error=[0, 0.4])

    def rows(p):
        return cl.log_likelihood(cl.Copula([dist.Poisson(p[0]), dist.Normal()], p[1]), data)

    values, slopes = jax.jit(lambda p: jax.jvp(rows, (p,), (direction,)))(p)
    ahead, behind = (brute_force(p + h * direction, 0.4) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(values, (ahead + behind) / 2, atol=1e-6)
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-5, atol=1e-5)


@pytest.mark.slow
def test_two_discrete_variables_under_clayton_sum_its_distribution_function():
    marginals, theta = [cl.Ordinal(CUTS, LEVELS), dist.Bernoulli(0.3)], 1.5
    population = cl.Copula(marginals, dependence=cl.dependence.Clayton(theta))
    value = np.stack(np.meshgrid(LEVELS, [0, 1], indexing="ij"), -1).reshape(-1, 2)
    cdf = (np.cumsum(PROBS)[:, None] ** -theta + np.array([0.7, 1]) ** -theta - 1) ** (-1 / theta)
    expected = np.log(np.diff(np.diff(cdf, axis=0, prepend=0), prepend=0)).ravel()
    np.testing.assert_allclose(cl.log_likelihood(population, cl.Measurements(value)), expected)
    np.testing.assert_allclose(population.log_prob(value), expected)


@pytest.mark.parametrize(
    ("marginal", "cells", "message"),
    [
        (dist.Poisson(2.0), {"value": [1, 2.5]}, "row 1.*not a whole number"),
        (dist.Poisson(2.0), {"value": [-1, 2]}, "row 0.*not a whole number"),
        (dist.Bernoulli(0.5), {"value": [1, 2]}, "row 1"),
        (cl.Ordinal(CUTS, LEVELS), {"value": [1, 3]}, "row 1.*category"),
        (dist.Poisson(2.0), {"value": [1, NAN], "lower": [NAN, 1.2], "upper": [NAN, 1.8]}, "row 1"),
        (dist.Poisson(2.0), {"value": [1, 2], "error": [0, 0.5]}, "row 1.*has an error.*Counts"),
        (dist.Binomial(5, 0.5), {"value": [1, 2]}, "is discrete, and its tails"),
    ],
)
def test_impossible_cells_are_refused_by_row(marginal, cells, message):
    with pytest.raises(ValueError, match=message):
        cl.log_likelihood(marginal, cl.Measurements(**cells))


def test_an_ordinal_checks_its_arguments():
    with pytest.raises(ValueError, match="rising order"):
        cl.Ordinal([1.0, 0.0])
    with pytest.raises(ValueError, match="3 categories"):
        cl.Ordinal([0.0, 1.0], [1, 2])
    assert cl.Ordinal(CUTS, LEVELS).mean == pytest.approx(PROBS @ LEVELS)


@pytest.mark.parametrize(
    "build",
    [
        lambda law: cl.Convolved(law, 0.5),
        lambda law: cl.LinearRegression(cl.Copula([law, dist.Normal()]), 0.0, np.ones(2), 1.0),
        lambda law: cl.log_likelihood(dist.Normal(), cl.Measurements([1.0], 0.1), noise=law),
    ],
)
def test_what_needs_a_density_refuses_a_discrete_law_however_deep_it_lies(build):
    for law in (dist.Poisson(2.0), cl.Mixture([0.5, 0.5], [dist.Normal(), dist.Poisson(2.0)])):
        with pytest.raises(ValueError, match="Poisson, which is discrete"):
            build(law)
