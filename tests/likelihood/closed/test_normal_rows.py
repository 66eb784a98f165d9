"""Normal marginals with normal errors, where covariances add (Feldmann 2019, Appendix A)."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from likelihood import brute
from likelihood.tables import (
    assert_gradient,
    correlation,
    each_row,
    every_mix,
    table_of,
    with_gradient,
)
from numpy.testing import assert_allclose
from scipy import special, stats

import copulalik as cl
from copulalik.likelihood.cells import closed_forms

POINT = (0.5, 1.5, -1.0, 0.7, -0.6)
LAWS = stats.norm(0.5, 1.5), stats.norm(-1, 0.7)
MEAN, COV = np.array([0.5, -1]), np.array([[2.25, -0.63], [-0.63, 0.49]])
ERROR_CORR = correlation(np.linspace(-0.9, 0.9, 49))
PLAIN = every_mix(LAWS, -0.6, kinds="vulbmVU")
CORRELATED = every_mix(LAWS, -0.6, kinds="vulbmVU", error_corr=ERROR_CORR)


def appendix_a(data, i):
    error = np.nan_to_num(data.error[i])
    cov = COV + np.outer(error, error) * (np.eye(2) if data is PLAIN else ERROR_CORR[i])
    cells = [brute.cell_of(data, i, k) for k in (0, 1)]
    a, b = (0, 1) if np.isfinite(cells[0][0]) else (1, 0)
    first = stats.norm(MEAN[a], np.sqrt(cov[a, a]))
    if np.isfinite(cells[a][0]):
        t, terms = np.array([cells[a][0]]), first.logpdf(cells[a][0])
    else:
        z, t, terms = brute.true_nodes(first, cells[a][2:], step=0.1)
        terms = np.where(
            (t > cells[a][2]) & (t < cells[a][3]), terms + stats.norm.logpdf(z), -np.inf
        )
    slope = cov[a, b] / cov[a, a]
    centre, spread = MEAN[b] + slope * (t - MEAN[a]), np.sqrt(cov[b, b] - slope * cov[a, b])
    value, lower, upper = ((cells[b][k] - centre) / spread for k in (0, 2, 3))
    if np.isfinite(cells[b][0]):
        return special.logsumexp(terms + stats.norm.logpdf(value) - np.log(spread))
    return special.logsumexp(terms + brute.log_between(stats.norm, lower, upper))


def normals(method):
    def rows(p, data):
        truth = cl.Copula([dist.Normal(*p[:2]), dist.Normal(*p[2:4])], correlation(p[4]))
        return cl.log_likelihood(truth, data, method=method)

    return with_gradient(rows)


def test_closed_form_and_its_gradient():
    expected = [appendix_a(CORRELATED, i) for i in range(49)]
    compiled, params = normals("auto"), each_row(POINT, CORRELATED)
    assert_allclose(compiled(params, CORRELATED)[0], expected, rtol=0, atol=1e-10)
    assert_gradient(compiled, params, CORRELATED, 1e-7)
    found = jax.jit(cl.log_likelihood)(dist.MultivariateNormal(MEAN, COV), CORRELATED)
    assert_allclose(found, expected, rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "data"),
    [("moment", CORRELATED), ("ratio", CORRELATED), ("exact", PLAIN), ("exact", CORRELATED)],
    ids=["moment", "ratio", "exact", "exact, correlated errors"],
)
def test_the_quadrature_path_agrees(method, data, monkeypatch):
    monkeypatch.setattr(closed_forms, "is_normal_part", lambda part: False)
    truth = cl.Copula([dist.Normal(0.5, 1.5), dist.Normal(-1, 0.7)], correlation(np.array(-0.6)))
    jax.clear_caches()
    found = jax.jit(lambda data: cl.log_likelihood(truth, data, method=method))(data)
    jax.clear_caches()
    assert_allclose(found, [appendix_a(data, i) for i in range(49)], rtol=0, atol=1e-6)


@pytest.mark.slow
def test_three_variables_with_correlated_errors_agree_too(monkeypatch):
    rng = np.random.default_rng(2)
    rows = ("vvv", "vum", "uum", "mbl", "Vuv", "Ulv", "vUU", "mmu", "bVm", "lub")
    kinds = np.array([list(row) for row in rows]).T
    columns = []
    for own in kinds:
        cells = brute.random_cells(
            rng, stats.norm(), rng.normal(size=10), np.char.lower(own), (0.3, 2)
        )
        columns.append((cells[0], cells[1] * np.char.islower(own), *cells[2:]))
    errors = np.array([[1, -0.5, 0.3], [-0.5, 1, 0.2], [0.3, 0.2, 1]])
    data, corr = table_of(columns, error_corr=errors), 0.6 + 0.4 * np.eye(3)
    expected = jax.jit(cl.log_likelihood)(dist.MultivariateNormal(np.zeros(3), corr), data)
    monkeypatch.setattr(closed_forms, "is_normal_part", lambda part: False)
    truth = cl.Copula([dist.Normal()] * 3, corr)
    jax.clear_caches()
    found = jax.jit(lambda data: cl.log_likelihood(truth, data, method="exact"))(data)
    jax.clear_caches()
    assert_allclose(found, expected, rtol=0, atol=1e-2)


def test_marginal_and_conditional_densities_weights_and_mixtures():
    rng = np.random.default_rng(1)
    cov, y = np.cov(rng.normal(size=(3, 6))), rng.normal(size=(5, 3))
    weight = np.array([1, 2, 0, 0.5, 1])
    data = cl.Measurements(y, 0.3, names=["a", "b", "c"], weight=weight)
    one, other = (dist.MultivariateNormal(np.full(3, mean), cov) for mean in (0.0, 1.0))

    def density(columns, mean=0.0):
        total = (cov + 0.09 * np.eye(3))[np.ix_(columns, columns)]
        return stats.multivariate_normal(np.full(len(columns), mean), total).logpdf(y[:, columns])

    marginal, conditional, mixed = jax.jit(
        lambda data: (
            cl.log_likelihood(one, data, variables=["a", "c"]),
            cl.log_likelihood(one, data, variables="a", given="c"),
            cl.log_likelihood(cl.Mixture([0.25, 0.75], [one, other]), data),
        )
    )(data)
    assert_allclose(marginal, weight * density([0, 2]))
    assert_allclose(conditional, weight * (density([0, 2]) - density([2])))
    both = 0.25 * np.exp(density([0, 1, 2])) + 0.75 * np.exp(density([0, 1, 2], 1.0))
    assert_allclose(mixed, weight * np.log(both))


def test_observed_correlation_is_that_of_the_measured_values():
    error, error_corr = np.array([1.0, 0.4]), correlation(np.array(0.8))
    total = COV + np.outer(error, error) * error_corr
    spread = np.sqrt(np.diag(total))
    found = cl.observed_correlation(correlation(np.array(-0.6)), error_corr, [1.5, 0.7] / spread)
    assert_allclose(found, total / np.outer(spread, spread))


@pytest.mark.parametrize(
    ("population", "options", "message"),
    [
        (dist.Normal(), {}, "1 variable, but the table has"),
        (dist.MultivariateNormal(MEAN, COV), {"method": "quick"}, "Unknown method"),
        (dist.MultivariateNormal(MEAN, COV), {"accuracy": 0}, "accuracy is 0"),
        (dist.MultivariateNormal(MEAN, COV), {"noise": "cauchy"}, "Unknown noise law"),
        (dist.MultivariateNormal(MEAN, COV), {"noise": {"w": "laplace"}}, "noise names"),
        (dist.MultivariateNormal(np.zeros((3, 2)), COV), {}, "table has 49 rows"),
        (cl.Copula([dist.Normal(), dist.Gamma(1.0)], np.eye(2)), {}, "rows .* outside the marg"),
    ],
)
def test_bad_arguments_are_named(population, options, message):
    with pytest.raises(ValueError, match=message):
        cl.log_likelihood(population, PLAIN, **options)
