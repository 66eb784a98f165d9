"""Curved and non-normal regressions, against sums on fine grids."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from likelihood.brute import reported
from likelihood.forms.regression_cases import grid, table
from scipy import stats

import copulalik as cl

NAN, INF = np.nan, np.inf


def parabola(p, offset):
    def response(x, offset):
        return dist.Normal(offset + p[2] * x**2, p[3] * jnp.exp(0.2 * x))

    return cl.Regression(dist.Normal(p[0], p[1]), response, offset)


@jax.jit
def parabola_rows(p, step, offset, data):
    return jax.jvp(lambda p: cl.log_likelihood(parabola(p, offset), data), (p,), (step,))


def parabola_sum(p, offset, row, error):
    if error[0]:
        t, weight = grid(-8, 8, 2000)
        weight = weight * reported(row[0], t, error[0])
    else:
        t, weight = (
            (row[0][0], 1) if row[0][0] == row[0][1] else grid(*np.clip(row[0], -8, 8), 2000)
        )
    sd = np.hypot(p[3] * np.exp(0.2 * t), error[1])
    weight = weight * stats.norm.pdf(t, p[0], p[1])
    return np.log(np.sum(weight * reported(row[1], offset + p[2] * t**2, sd)))


@pytest.mark.parametrize("scatter", [0.5, 0.01])
def test_a_parabola_whose_two_branches_both_reach_the_response(scatter):
    xs = [(0.3, 0.3), (-0.9, -0.9), (-INF, 0.5), (-1.0, 1.2), (-INF, INF)]
    ys = [(y, y) for y in (0.03, 0.08, 0.3, 1.0)] + [(-INF, 0.1), (0.6, INF), (-INF, INF)]
    rows = 3 * list(itertools.product(xs, ys))
    error = np.repeat([[1.0, 0.004], [0.3, 0.2], [0.0, 0.2]], len(rows) // 3, 0)
    offset = np.linspace(0, 0.02, len(rows))
    p, step = np.array([0.2, 1.1, 0.8, scatter]), np.array([0.7, -0.4, 0.5, scatter])
    found, slope = parabola_rows(p, step, offset, table(rows, error))
    low, middle, high = (
        np.array(
            [parabola_sum(p + s * step, *own) for own in zip(offset, rows, error, strict=True)]
        )
        for s in (-1e-5, 0, 1e-5)
    )
    np.testing.assert_allclose(found, middle, atol=1e-6)
    np.testing.assert_allclose(slope, (high - low) / 2e-5, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("corr", [0.0, -0.8])
def test_a_zero_inflated_gamma_response_to_a_lognormal_predictor(corr):
    def response(x):
        zero = jax.nn.sigmoid(x - 2)
        return cl.Mixture([zero, 1 - zero], [dist.Delta(0.0), dist.Gamma(3.0, 2 / x)])

    ys = [(0.1, 0.1), (2.5, 2.5), (-INF, 0.4), (-INF, INF)]
    rows, error = [((1.2, 1.2), y) for y in ys], (0.4, 0.3)
    population = cl.Regression(dist.LogNormal(0.0, 0.5), response)
    found = cl.log_likelihood(population, table(rows, error, error_corr=corr or None))
    (t, t_weight), (y, y_weight) = grid(0, 5, 60), grid(0, 45, 500)
    zero, sd = 1 / (1 + np.exp(2 - t)), 0.3 * np.sqrt(1 - corr**2)
    t_weight *= stats.lognorm.pdf(t, 0.5) * stats.norm.pdf(1.2, t, 0.4)
    shift, y_weight = (
        corr * 0.3 * (1.2 - t) / 0.4,
        y_weight * stats.gamma.pdf(y, 3, 0, t[:, None] / 2),
    )
    for value, cell in zip(found, ys, strict=True):
        rest = np.sum(y_weight * reported(cell, y + shift[:, None], sd), 1)
        total = t_weight @ (zero * reported(cell, shift, sd) + (1 - zero) * rest)
        assert value == pytest.approx(np.log(total), abs=1e-5)


@pytest.mark.slow
def test_the_general_path_agrees_with_the_closed_form_under_correlated_limits():
    cells = [(0.4, 0.4), (-INF, -0.3), (0.9, INF), (-INF, INF)]
    data = table(list(itertools.product(cells, cells)), (0.5, 0.7), error_corr=0.9)
    x = cl.Mixture([0.3, 0.7], [dist.Normal(-1.0, 0.6), dist.Normal(0.8, 1.1)])
    general = cl.Regression(x, lambda x: dist.Normal(0.2 - 0.7 * x, 0.5))
    closed = cl.log_likelihood(cl.LinearRegression(x, 0.2, -0.7, 0.5), data)
    np.testing.assert_allclose(cl.log_likelihood(general, data), closed, atol=1e-6)


@pytest.mark.slow
def test_two_noisy_predictors_under_a_copula():
    xs = [(1.2, 1.2), (-INF, 0.8), (-INF, INF)], [(0.5, 0.5), (-INF, INF)]
    rows = 2 * list(itertools.product(*xs, [(1.5, 1.5), (-INF, 0.5)]))
    error = np.array([(0.2, 0.3, 0.3) if i < 12 else (0.2, 0.0, 0.3) for i in range(24)])
    data = table(rows, error)

    def rows_at(a):
        x = cl.Copula([dist.LogNormal(0.0, 0.4), dist.Normal(a - 0.3, 0.6)], 0.5)
        population = cl.Regression(x, lambda x: dist.Normal(x[0] + a * x[0] * x[1], 0.5))
        return cl.log_likelihood(population, data)

    def summed(a, row, error):
        (u, u_weight), (v, v_weight) = grid(-3, 3, 30), grid(-5, 5, 30)
        if error[1] == 0 and row[1][0] == row[1][1]:
            v, v_weight = np.array(row[1][:1]), 1
        else:
            v_weight = v_weight * reported(row[1], v, 0.3)
        x = np.exp(u)[:, None]
        prior = stats.norm.pdf(v, a - 0.3 + 0.75 * u[:, None], 0.6 * 0.75**0.5) * v_weight
        given = reported(row[0], x, 0.2) * reported(row[2], x + a * x * v, np.hypot(0.5, 0.3))
        return np.log((u_weight * stats.norm.pdf(u, 0, 0.4)) @ (prior * given).sum(1))

    found, slope = jax.jit(lambda a: jax.jvp(rows_at, (a,), (1.0,)))(0.5)
    low, middle, high = (
        np.array([summed(0.5 + s, *own) for own in zip(rows, error, strict=True)])
        for s in (-1e-4, 0, 1e-4)
    )
    np.testing.assert_allclose(found, middle, atol=1e-3)
    np.testing.assert_allclose(slope, (high - low) / 2e-4, atol=5e-3)


@pytest.mark.slow
def test_true_values_under_a_curve():
    data = table([((1.0, 1.0), (2.0, 2.0)), ((0.5, 0.5), (-INF, 0.6))], (0.5, 0.3))
    population = cl.Regression(dist.Normal(), lambda x: dist.LogNormal(0.5 * x, 0.4))
    found = cl.true_values(population, data, draws=8000)
    (x, x_weight), (y, y_weight) = grid(-4, 5, 40), grid(0, 6, 60)
    prior = stats.lognorm.pdf(y, 0.4, 0, np.exp(0.5 * x[:, None])) * y_weight
    for i, (value, cell) in enumerate([(1.0, (2.0, 2.0)), (0.5, (-INF, 0.6))]):
        weight = x_weight * stats.norm.pdf(x) * stats.norm.pdf(value, x, 0.5)
        weight = (weight[:, None] * prior * reported(cell, y, 0.3)).ravel()
        points = np.stack(np.meshgrid(x, y, indexing="ij")).reshape(2, -1)
        np.testing.assert_allclose(found.mean[i], np.average(points, 1, weight), atol=0.018)
        cov = np.cov(points, aweights=weight, ddof=0)
        np.testing.assert_allclose(np.cov(found.draws[:, i].T), cov, rtol=0.06, atol=0.004)


@pytest.mark.slow
def test_a_response_that_is_undefined_where_the_predictor_may_lie_gives_nan():
    population = cl.Regression(dist.Normal(1.0, 1.0), lambda x: dist.Normal(jnp.sqrt(x), 0.3))
    found = cl.log_likelihood(population, cl.Measurements([[0.1, 0.4], [3.0, 1.7]], 0.2))
    assert np.isnan(found[0]) and np.isfinite(found[1])


def test_density_and_draws():
    population = parabola([0.2, 1.1, 0.8, 0.5], np.array([0.0, 5.0]))
    x, y = jax.jit(population.sample, static_argnums=1)(jax.random.key(0), (5000,)).T
    z = (y - np.array([[0], [5]]) - 0.8 * x**2) / (0.5 * np.exp(0.2 * x))
    assert stats.kstest(np.ravel(z), "norm").pvalue > 0.01
    expected = stats.norm.logpdf(0, 0.2, 1.1) + stats.norm.logpdf(1, [0, 5], 0.5)
    np.testing.assert_allclose(jax.jit(population.log_prob)(np.array([0.0, 1.0])), expected)


def test_a_response_that_closes_over_the_rows_is_refused():
    with pytest.raises(ValueError, match="as covariates"):
        cl.Regression(dist.Normal(), lambda x: dist.Normal(x + np.arange(5.0)))
    with pytest.raises(TypeError, match="must be a function"):
        cl.Regression(dist.Normal(), dist.Normal())


@pytest.mark.slow
def test_true_values_of_two_predictors_are_those_of_a_plane():
    x = dist.MultivariateNormal(np.zeros(2), np.array([[1.0, 0.5], [0.5, 1.0]]))
    population = cl.Regression(x, lambda x: dist.Normal(x[0] - 2 * x[1], 0.1))
    value, error = np.array([0.5, -0.3, 2.0]), np.array([0.6, 0.4, 0.1])
    found = cl.true_values(population, cl.Measurements([value], error), draws=4000)
    loading = np.array([[1, 0], [0, 1], [1, -2]])
    prior = loading @ x.covariance_matrix @ loading.T + np.diag([0, 0, 0.01])
    gain = prior @ np.linalg.inv(prior + np.diag(error**2))
    np.testing.assert_allclose(found.mean[0], gain @ value, atol=0.03)
    np.testing.assert_allclose(found.sd[0] ** 2, np.diag(prior - gain @ prior), rtol=0.1)
