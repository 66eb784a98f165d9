"""Error laws other than the normal."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from likelihood import brute
from likelihood.tables import assert_gradient, correlation, each_row, with_gradient
from numpy.testing import assert_allclose
from scipy import special, stats

import copulalik as cl

slow, nan = pytest.mark.slow, np.nan
CELLS = {
    "value": [0.3, 1.2, 6.0, nan, nan, nan],
    "lower": [nan, nan, nan, nan, 2.0, 0.8],
    "upper": [nan, nan, nan, 0.5, nan, 1.1],
}
ERROR = np.array([0.2, 0.02, 0.5, 0.3, 0.1, 0.25])
Z, TRUE, LOG_WEIGHT = brute.true_nodes(stats.lognorm(0.8), np.arange(0.1, 7, 0.1), step=0.01)


def integrated(density, cdf, i):
    value, lower, upper = (CELLS[key][i] for key in CELLS)
    if np.isnan(value):
        report = (1 if np.isnan(upper) else cdf(upper)) - (0 if np.isnan(lower) else cdf(lower))
    else:
        report = density(value)
    return np.log(np.sum(np.exp(LOG_WEIGHT) * stats.norm.pdf(Z) * report))


def lognormal_through(noise):
    return with_gradient(lambda p, d: cl.log_likelihood(dist.LogNormal(*p), d, noise=noise))


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        ("lognormal", lambda t, e: stats.lognorm(e, scale=t)),
        pytest.param("proportional", lambda t, e: stats.norm(t, e * t), marks=slow),
        pytest.param(
            cl.LinearNoise(1.5), lambda t, e: stats.norm(1.5 ** t.clip(0, 99), e), marks=slow
        ),
        pytest.param(
            lambda true, error: dist.Logistic(0.9 * true, error),
            lambda t, e: stats.logistic(0.9 * t, e),
            marks=slow,
        ),
    ],
)
def test_noise_that_depends_on_the_true_value(noise, law):
    data, compiled = cl.Measurements(error=ERROR, **CELLS), lognormal_through(noise)
    expected = [integrated(law(TRUE, e).pdf, law(TRUE, e).cdf, i) for i, e in enumerate(ERROR)]
    assert_allclose(compiled(each_row([0, 0.8], data), data)[0], expected, atol=1e-5)
    assert_gradient(compiled, each_row([0, 0.8], data), data, 1e-4)


@slow
def test_asymmetric_bars_reach_from_the_measured_value_to_the_true_one():
    minus, plus = ERROR, 3 * ERROR
    data = cl.Measurements(error_minus=minus, error_plus=plus, **CELLS)

    def expected(i):
        def width(y):
            return np.where(y < TRUE, plus[i], minus[i])

        def density(y):
            return 2 * stats.norm.pdf((y - TRUE) / width(y)) / (minus[i] + plus[i])

        def cdf(y):
            from_mode = 2 * width(y) * (stats.norm.cdf((y - TRUE) / width(y)) - 0.5)
            return (plus[i] + from_mode) / (minus[i] + plus[i])

        return integrated(density, cdf, i)

    found = lognormal_through(None)(each_row([0, 0.8], data), data)[0]
    assert_allclose(found, list(map(expected, range(6))), atol=1e-5)


@slow
def test_correlated_laplace_errors_are_joined_by_a_gaussian_copula():
    value, upper = [[0.7, 1.5], [2.0, nan]], [[nan, nan], [nan, 0.9]]
    error_corr = correlation(np.array(-0.6))
    data = cl.Measurements(value, 0.3, upper=upper, error_corr=error_corr)
    truth = cl.Copula([dist.LogNormal(0, 0.8)] * 2, correlation(np.array(0.5)))
    found = jax.jit(lambda data: cl.log_likelihood(truth, data, noise="laplace"))(data)
    for i, marks in enumerate([(0.7, 1.5), (2.0, 0.9)]):
        axes = [brute.true_nodes(stats.lognorm(0.8), [y], 6, 0.1) for y in marks]
        x, y = ((mark - axis[1]) / 0.3 for mark, axis in zip(marks, axes, strict=True))
        u, v = (brute.score(stats.laplace, r) for r in (x, y))
        terms = brute.pair_terms(*axes, 0.5) + stats.laplace.logpdf(x)[:, None] - np.log(0.3)
        given = stats.norm(-0.6 * u[:, None], 0.8)
        density = given.logpdf(v) - stats.norm.logpdf(v) + stats.laplace.logpdf(y) - np.log(0.3)
        expected = special.logsumexp(terms + (given.logcdf(v) if i else density))
        assert found[i] == pytest.approx(expected, abs=1e-5)
