"""A population with a closed form, added through public names alone."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import integrate, optimize, stats

import copulalik as cl

NAN, INF = np.nan, np.inf
TRUTH = {"loc": 0.2, "scale": 0.5, "skew": 1.5}


class SkewNormal(cl.ClosedForm):
    """loc + skew |u| + scale v. With no `log_prob`, nothing but the formula can evaluate it."""

    arg_constraints: ClassVar = {
        "loc": constraints.real,
        "scale": constraints.positive,
        "skew": constraints.real,
    }

    def log_measured(self, value, error_variance):
        symmetric = self.scale**2 + error_variance
        total, x = symmetric + self.skew**2, value - self.loc
        tilt = norm.logcdf(x * self.skew / jnp.sqrt(total * symmetric))
        return jnp.log(2) + norm.logpdf(x, 0, jnp.sqrt(total)) + tilt

    def log_row(self, row):
        density = self.log_measured(row.value[0], row.error_cov[0, 0])
        if not row.has_limits:
            return density
        total = self.scale**2 + self.skew**2 + row.error_cov[0, 0]
        between = cl.mvn_logcdf(
            jnp.array([row.upper[0] - self.loc, INF]),
            jnp.array([[total, self.skew], [self.skew, 1]]),
            lower=jnp.array([row.lower[0] - self.loc, 0]),
        )
        return jnp.where(row.measured[0], density, jnp.log(2) + between)

    def sample(self, key, sample_shape=()):
        u, v = jax.random.normal(key, (2, *self.shape(sample_shape)))
        return self.loc + self.skew * jnp.abs(u) + self.scale * v


class WithDensity(SkewNormal):
    def log_prob(self, value):
        return self.log_measured(value, 0.0)


class Contaminated(cl.ClosedForm):
    arg_constraints: ClassVar = {
        "loc": constraints.real_vector,
        "cov": constraints.positive_definite,
    }
    support = constraints.real_vector

    def __init__(self, loc, cov, share=0.1):
        self.share = share
        super().__init__(loc=loc, cov=cov, event_shape=jnp.shape(loc)[-1:])

    def log_row(self, row):
        core, tail = row.log_normal(self.loc, self.cov), row.log_normal(self.loc, 9 * self.cov)
        return jnp.logaddexp(jnp.log1p(-self.share) + core, jnp.log(self.share) + tail)


def by_scipy(loc, scale, skew):
    return stats.skewnorm(skew / scale, loc, np.hypot(scale, skew))


CELLS = cl.Measurements(
    [1.0, -0.5, NAN, NAN, NAN, NAN],
    [0.3, 0.0, 0.4, 0.2, 0.5, 0.1],
    lower=[NAN, NAN, NAN, 2.0, 0.5, NAN],
    upper=[NAN, NAN, 0.1, NAN, 1.5, NAN],
    weight=[1, 1, 2, 1, 1, 1],
)
PAIRS = cl.Measurements(
    [[0.3, 1.0], [2.0, NAN], [NAN, -1.0]],
    [0.2, 0.4],
    upper=[[NAN, NAN], [NAN, 0.5], [NAN, NAN]],
    error_corr=0.5,
)
COV = np.array([[1.0, 0.6], [0.6, 2.0]])


def by_quadrature(truth, i):
    value, error, lower, upper = (
        x[i, 0] for x in (CELLS.value, CELLS.error, CELLS.lower, CELLS.upper)
    )
    if error == 0:
        return truth.pdf(value)

    def integrand(t):
        seen = stats.norm.pdf(value, t, error)
        if np.isnan(value):
            seen = stats.norm.cdf(upper, t, error) - stats.norm.cdf(lower, t, error)
        return truth.pdf(t) * seen

    t = np.linspace(-8, 14, 4001)
    return integrate.trapezoid(integrand(t), t)


def test_every_kind_of_cell_equals_the_integral_with_a_parameter_for_each_row():
    locs = np.linspace(0, 0.5, len(CELLS))
    found = cl.log_likelihood(SkewNormal(loc=locs, scale=0.5, skew=1.5), CELLS)
    expected = [by_quadrature(by_scipy(loc, 0.5, 1.5), i) for i, loc in enumerate(locs)]
    assert_allclose(found, CELLS.weight * np.log(expected), atol=1e-7)


def test_the_formula_is_used_even_where_a_density_could_be_integrated():
    class Marked(WithDensity):
        def log_row(self, row):
            return row.value[0] + 100

    data, marked = CELLS[:2], Marked(**TRUTH)
    assert_allclose(cl.log_likelihood(marked, data), [101, 99.5])
    mixture = cl.Mixture([0.25, 0.75], [marked, dist.Normal(0.0, 1.0)])
    assert_allclose(cl.log_likelihood(mixture, data), np.log(0.25) + np.array([101, 99.5]))


def test_a_response_may_be_a_closed_form_and_may_be_missing():
    def response(x):
        return SkewNormal(loc=x, scale=0.5, skew=1.5)

    data = cl.Measurements([[0.3, 1.0], [0.7, NAN]], [0.0, 0.2])
    found = jax.jit(lambda: cl.log_likelihood(cl.Regression(dist.Normal(), response), data))()
    seen = by_scipy(0.3, np.hypot(0.5, 0.2), 1.5).logpdf(1.0)
    assert_allclose(found, stats.norm.logpdf([0.3, 0.7]) + np.array([seen, 0]))


def test_a_fit_with_limits_and_a_selection_finds_scipys_maximum():
    cut, error = cl.Truncation(lower=0.0), 0.3
    data = cl.simulate_survey(SkewNormal(**TRUTH), 800, cut, error=error, censor_above=2.5).data
    assert len(data) < 780 and data.censored.sum() > 50

    def model(data):
        loc = numpyro.sample("loc", dist.Normal(0, 1))
        skew = numpyro.sample("skew", dist.HalfNormal(2))
        cl.observe("x", SkewNormal(loc=loc, scale=0.5, skew=skew), data, selection=cut)

    def loss(p):
        seen = by_scipy(p[0], np.hypot(0.5, error), p[1])
        total = seen.logpdf(data.value[data.measured]).sum() + data.censored.sum() * seen.logsf(2.5)
        return len(data) * seen.logsf(0.0) - total

    fit, best = cl.mle(model, data), optimize.minimize(loss, [0.2, 1.5], method="Nelder-Mead")
    assert fit.converged
    assert_allclose(fit.log_likelihood, -best.fun, atol=1e-4)
    for name, expected in zip(("loc", "skew"), best.x, strict=True):
        assert_allclose(fit.params[name], expected, atol=1e-3)
        assert abs(fit.params[name] - TRUTH[name]) < 3 * fit.stderr[name]


def test_several_variables_equal_the_same_mixture_of_normals():
    loc, box = np.array([[0.0, 0.5], [1.0, 0.0], [0.2, 0.2]]), cl.Truncation(lower=[NAN, -2.0])
    normals = [dist.MultivariateNormal(loc, factor * COV) for factor in (1, 9)]
    found = cl.log_likelihood(Contaminated(loc, COV, 0.2), PAIRS, selection=box)
    assert_allclose(found, cl.log_likelihood(cl.Mixture([0.8, 0.2], normals), PAIRS, selection=box))


@pytest.mark.slow
def test_a_density_serves_where_the_formula_does_not():
    population, truth, data = WithDensity(**TRUTH), by_scipy(**TRUTH), CELLS[:1]
    t = np.linspace(-8, 14, 40_001)
    expected = integrate.trapezoid(truth.pdf(t) * stats.logistic.pdf(1.0, t, 0.3), t)
    found = jax.jit(lambda data: cl.log_likelihood(population, data, noise=dist.Logistic(0, 1)))
    assert_allclose(found(data), np.log(expected), atol=1e-5)


class Unsummed(Contaminated):
    def log_row(self, row):
        return row.value


PAIR = Contaminated(np.zeros(2), COV)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SkewNormal(loc=0, scale=1), "arg_constraints name"),
        (lambda: SkewNormal(**TRUTH, event_shape=(2,)), "real_vector"),
        (lambda: Contaminated(np.zeros(2), np.ones(2)), "cov has shape"),
        (lambda: cl.log_likelihood(SkewNormal(loc=[0, 1], scale=1, skew=0), CELLS), "has 6 rows"),
        (lambda: cl.log_likelihood(SkewNormal(**TRUTH), CELLS, noise="laplace"), "normal errors"),
        (lambda: cl.log_likelihood(Unsummed(np.zeros(2), COV), PAIRS), "not one number"),
        (lambda: cl.log_likelihood(cl.ClosedForm(), CELLS), "must define log_row"),
        (lambda: cl.log_likelihood(PAIR, PAIRS, selection=cl.LinearCut([1, 1], -9)), "injections"),
        (lambda: cl.true_values(PAIR, PAIRS), "cannot be drawn"),
    ],
)
def test_what_a_formula_cannot_do_is_refused(call, message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        call()
