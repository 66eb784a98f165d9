"""The linear model's likelihood, against integrals that share no code with it."""

import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from likelihood.brute import reported
from scipy import integrate, stats

import copulalik as cl

NAN, INF = np.nan, np.inf
# Bounds on a measured value; equal bounds are a value.
CELLS = [(0.4, 0.4), (-INF, -0.3), (0.9, INF), (-0.2, 0.6), (-INF, INF)]
P = np.array([0.3, -1.0, 0.6, 0.8, 1.1, 0.2, -0.7, 0.5])


def table(rows, error, **options):
    lower, upper = np.moveaxis(np.array(rows, float), -1, 0)
    point = lower == upper
    bounds = {"lower": np.where(point, NAN, lower), "upper": np.where(point, NAN, upper)}
    return cl.Measurements(np.where(point, lower, NAN), error, **bounds, **options)


def mixture_line(p, df=None):
    x = cl.Mixture([p[0], 1 - p[0]], [dist.Normal(p[1], p[2]), dist.Normal(p[3], p[4])])
    return cl.LinearRegression(x, p[5], p[6], p[7], df=df)


@jax.jit
def rows_and_slopes(p, data):
    rows, slopes = jax.vmap(
        lambda d: jax.jvp(lambda p: cl.log_likelihood(mixture_line(p), data), (p,), (d,))
    )(np.eye(len(p)))
    return rows[0], slopes


def brute_force(p, row, error, corr):
    """Sum over the true x, the scatter and the measured x on grids."""
    t, e = np.linspace(-7, 8, 151)[:, None, None], np.linspace(-7, 7, 57)[:, None]
    weight = p[0] * stats.norm.pdf(t, p[1], p[2]) + (1 - p[0]) * stats.norm.pdf(t, p[3], p[4])
    weight = weight * stats.norm.pdf(e) * 0.1 * 0.25
    low, high = np.clip((np.array(row[0]) - t) / error[0], -8, 8).T[..., None, None][:, 0]
    if row[0][0] == row[0][1]:
        z = (row[0][0] - t) / error[0]
        weight = weight * stats.norm.pdf(z) / error[0]
    else:
        nodes, weights = np.polynomial.legendre.leggauss(72)
        z = low + (high - low) * (nodes + 1) / 2
        weight = weight * stats.norm.pdf(z) * weights * (high - low) / 2
    centre = p[5] + p[6] * t + p[7] * e + corr * error[1] * z
    return np.log(np.sum(weight * reported(row[1], centre, error[1] * np.sqrt(1 - corr**2))))


@pytest.mark.parametrize("corr", [0.0, 0.9, -0.9])
def test_closed_form_is_the_integral_for_every_pair_of_cells(corr):
    rows, error = list(itertools.product(CELLS, CELLS)), (0.5, 0.7)
    found, slopes = rows_and_slopes(P, table(rows, error, error_corr=corr))
    np.testing.assert_allclose(found, [brute_force(P, r, error, corr) for r in rows], atol=1e-8)
    step = 1e-4 * np.random.default_rng(0).normal(size=len(P))
    ahead, behind = (brute_force(P + s, rows[7], error, corr) for s in (step, -step))
    assert step @ slopes[:, 7] == pytest.approx((ahead - behind) / 2, rel=1e-5)


@pytest.mark.parametrize("limited", ["x", "y", pytest.param("xy", marks=pytest.mark.slow)])
def test_the_path_for_one_limit_a_row_agrees(limited):
    plain, limits, error = CELLS[::4], CELLS[1:3], (0.5, 0.7)
    rows = list(itertools.product(plain, plain))
    rows += list(itertools.product(limits, plain)) * ("x" in limited)
    rows += list(itertools.product(plain, limits)) * ("y" in limited)
    weight = np.arange(len(rows)) / 2
    found = cl.log_likelihood(mixture_line(P), table(rows, error, error_corr=0.9, weight=weight))
    expected = [brute_force(P, row, error, 0.9) for row in rows]
    np.testing.assert_allclose(found, weight * expected, atol=1e-8)


def test_several_predictors_and_responses_with_an_intercept_for_each_row():
    rng = np.random.default_rng(1)
    mean, slope, intercept = rng.normal(size=2), rng.normal(size=(2, 2)), rng.normal(size=(6, 2))
    root, factor = (np.tril(rng.normal(size=(2, 2)), -1) + np.diag([1.0, 0.5]) for _ in range(2))
    x = dist.MultivariateNormal(mean, scale_tril=root)
    line = cl.LinearRegression(x, intercept, slope, scatter_cholesky=factor)
    value, error = rng.normal(size=(6, 4)), rng.uniform(0.1, 1, (6, 4))
    value[[0, 1, 2], [0, 3, 1]], error[3] = NAN, 0
    corr = 0.6 * np.eye(4) + 0.4
    found = cl.log_likelihood(line, cl.Measurements(value, error, error_corr=corr))
    loading = np.block([[root, np.zeros((2, 2))], [slope @ root, factor]])
    for i, seen in enumerate(~np.isnan(value)):
        cov = loading @ loading.T + corr * np.outer(error[i], error[i])
        centre = np.r_[mean, intercept[i] + slope @ mean]
        law = stats.multivariate_normal(centre[seen], cov[np.ix_(seen, seen)])
        assert found[i] == pytest.approx(law.logpdf(value[i, seen]), abs=1e-10)
    assert jax.jit(line.log_prob)(np.nan_to_num(value))[3] == pytest.approx(found[3])
    draws = jax.jit(line.sample, static_argnums=1)(jax.random.key(0), (20000,))[:, 0]
    np.testing.assert_allclose(np.cov(draws.T), loading @ loading.T, rtol=0.04, atol=0.04)


@jax.jit
def student_rows(df, scatter, data):
    def rows(df):
        line = cl.LinearRegression(dist.Normal(0.2, 1.0), 0.5, 2.0, scatter, df=df)
        return cl.log_likelihood(line, data)

    return jax.jvp(rows, (df,), (1.0,))


def student_integral(df, scatter, row, error):
    """Over the t variate, with the normal true x done by hand."""
    gain = 1 / (1 + error[0] ** 2)
    centre = 0.5 + 2 * (0.2 + gain * (row[0][0] - 0.2))
    sd, mark = np.sqrt(4 * (1 - gain) + error[1] ** 2), np.clip(row[1], -1e4, 1e4)
    breaks = np.r_[(mark[:, None] - centre + sd * np.arange(-9, 10, 3)).ravel() / scatter, 0]
    breaks = np.unique(np.r_[np.arcsinh(breaks), -60, -8, -3, 3, 8, 60])
    edges = np.interp(np.arange(0, len(breaks) - 0.99, 0.02), np.arange(len(breaks)), breaks)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    u = edges[:-1, None] + half * (nodes + 1)
    given = reported(row[1], centre + scatter * np.sinh(u), sd)
    if row[1][1] == INF:
        given = stats.norm.sf(row[1][0], centre + scatter * np.sinh(u), sd)
    total = np.sum(half * weights * np.cosh(u) * stats.t.pdf(np.sinh(u), df) * given)
    return np.log(total) + stats.norm.logpdf(row[0][0], 0.2, gain**-0.5)


@pytest.mark.parametrize("df", [0.5, 1.0, 2.5, 8.0, 60.0])
@pytest.mark.parametrize("scatter", [0.01, 0.7])
def test_student_scatter_out_to_gross_outliers(df, scatter):
    ys = [(y, y) for y in (1.0, 3.0, 9.0, 60.0)] + [(-INF, -8.0), (-INF, 5.0), (30.0, INF)]
    rows, error = [((0.4, 0.4), y) for y in ys], (0.2, 0.3)
    found, slope = student_rows(df, scatter, table(rows, error))
    low, middle, high = np.array(
        [[student_integral(df + s, scatter, r, error) for r in rows] for s in (-1e-3, 0, 1e-3)]
    )
    np.testing.assert_allclose(found, middle, atol=1e-5)
    np.testing.assert_allclose(slope, (high - low) / 2e-3, atol=1e-4)


def test_student_scatter_in_two_responses_is_the_multivariate_t():
    factor = np.array([[1.0, 0.0], [0.99, 0.14]])
    value = np.array([[0.1, 0.2], [30.0, 31.0], [10.0, -10.0], [-40.0, 0.0]])
    line = cl.LinearRegression(None, np.zeros(2), None, scatter_cholesky=factor, df=3.0)
    expected = stats.multivariate_t(shape=factor @ factor.T, df=3).logpdf(value)
    np.testing.assert_allclose(cl.log_likelihood(line, cl.Measurements(value)), expected, atol=1e-5)


@pytest.mark.slow
def test_asymmetric_errors_go_through_the_general_integral():
    data = cl.Measurements([[0.3, 1.0]], error_minus=[0.4, 0.2], error_plus=[0.4, 0.9])
    found = cl.log_likelihood(cl.LinearRegression(dist.Normal(0.0, 1.0), 0.5, 2.0, 0.6), data)
    centre, sd = 0.5 + 2 * 0.3 / 1.16, np.sqrt(4 * 0.16 / 1.16 + 0.36)

    def integrand(true):
        error = stats.norm.pdf((true - 1) / (0.9 if true > 1 else 0.2)) * 2 / 1.1
        return error * stats.norm.pdf(true, centre, sd)

    total = integrate.quad(integrand, -9, 9, points=[1])[0] * stats.norm.pdf(0.3, 0, 1.16**0.5)
    assert found[0] == pytest.approx(np.log(total), abs=1e-5)


def test_shapes_that_do_not_fit_are_named():
    pair = dist.MultivariateNormal(np.zeros(2), np.eye(2))
    with pytest.raises(ValueError, match=r"slope has shape \(3,\).*need \(2,\)"):
        cl.LinearRegression(pair, 0.0, np.ones(3), 1.0)
    with pytest.raises(ValueError, match="standard deviation"):
        cl.LinearRegression(dist.Normal(), 0.0, 1.0, -1.0)
    with pytest.raises(ValueError, match="either `scatter`"):
        cl.LinearRegression(dist.Normal(), 0.0, 1.0)


@pytest.mark.slow
def test_draws_of_true_values_under_two_limits_match_rejection():
    """Two components, t scatter and errors that are correlated, all at once."""
    rows, error = [(CELLS[1], CELLS[1]), (CELLS[2], CELLS[3]), (CELLS[4], CELLS[2])], (0.5, 0.7)
    found = cl.true_values(mixture_line(P, 8.0), table(rows, error, error_corr=0.9), draws=8000)
    rng, size = np.random.default_rng(0), 1_000_000
    x = np.where(rng.random(size) < P[0], rng.normal(*P[1:3], size), rng.normal(*P[3:5], size))
    true = np.column_stack([x, P[5] + P[6] * x + P[7] * rng.standard_t(8, size)])
    measured = true + error * rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], size)
    for i, (lower, upper) in enumerate(np.swapaxes(rows, 1, 2)):
        kept = true[((lower < measured) & (measured < upper)).all(1)]
        for weights in ([1, 0], [0, 1], [0.7, 1]):
            draws = np.asarray(found.draws[:, i]) @ weights
            assert stats.ks_2samp(draws, kept @ weights).pvalue > 1e-3
