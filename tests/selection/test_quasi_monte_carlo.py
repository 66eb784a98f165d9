"""Selections that quasi-Monte Carlo integrates, and the sharp cuts that it must refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import ndtr
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from selection.surveys import brute, run, scores, table, with_slope

import copulalik as cl

slow = pytest.mark.slow


def chance_of(population, selection, error=None, **options):
    data = cl.Measurements(np.full((1, *population.event_shape), 50.0), error)
    return cl.Observed(population, data, selection=selection, **options).log_selection()[0]


def test_a_function_of_the_parameters_equals_its_closed_form():
    depth = np.array([0.2, 0.5, 1.0])
    data = cl.Measurements([1.0, 0.5, 2.0], [0.1, 0.5, 0.0])

    def rows(p, data):
        curve = cl.SelectionFunction(lambda v, d: ndtr((v[0] - p * d) / 0.4), covariates=[depth])
        return cl.log_likelihood(dist.Normal(p, 1.0), data, selection=curve)

    value, spread = data.value[:, 0], np.hypot(1, data.error[:, 0])
    expected = stats.norm.logpdf(value, 0.7, spread) + stats.norm.logcdf(value, 0.7 * depth, 0.4)
    expected -= stats.norm.logcdf(0.7, 0.7 * depth, np.hypot(spread, 0.4))
    assert_allclose(with_slope(rows, 0.7, data), expected, atol=2e-3)


def test_a_sharp_linear_cut_on_a_copula_has_the_right_gradient():
    def log_chance(loc):
        population = cl.Copula([dist.LogNormal(loc, 0.5), dist.LogNormal(0.0, 0.8)], 0.6)
        return chance_of(population, cl.LinearCut([1, 0.5], 3.0))

    def expected(loc):
        def integrand(z):
            least = np.log(max(3 - 0.5 * np.exp(0.8 * z), 1e-300))
            return stats.norm.pdf(z) * stats.norm.sf(least, loc + 0.3 * z, 0.4)

        return np.log(integrate.quad(integrand, -9, 9, points=[np.log(6) / 0.8])[0])

    value, slope = run(jax.value_and_grad(log_chance), 0.2)
    assert_allclose(value, expected(0.2), atol=5e-4)
    assert_allclose(slope, (expected(0.201) - expected(0.199)) / 0.002, rtol=2e-3)


@slow
def test_a_box_on_true_values_is_a_truncated_population():
    nan = np.nan
    data = cl.Measurements([1.2, 0.8, 2.0, nan], [0.3, 0.3, 1e-4, 0.5], upper=[nan, nan, nan, 1.5])
    box = cl.Truncation(1.0, on="true")
    found = run(lambda: cl.log_likelihood(dist.Exponential(1.0), data, selection=box))
    law = stats.exponnorm(1 / data.error[:, 0], 1.0, data.error[:, 0])
    expected = np.where(data.measured[:, 0], law.logpdf(data.value[:, 0]), law.logcdf(1.5))
    assert_allclose(found, expected, atol=5e-3)


def test_a_sharp_function_is_refused_with_advice():
    data, population = cl.Measurements([1.0, 2.0]), dist.Normal(1.0, 1.0)
    with pytest.raises(ValueError, match=r"sharp cut.*Truncation"):
        cl.log_likelihood(population, data, selection=lambda v: v[0] > 0.5)

    def stepped(v, height):
        return jnp.where(v[0] > 0.5, 1.0, 1 - height) * jnp.interp(
            v[0], *np.array([[0, 2], [0.1, 1]])
        )

    # The first has only kinks. The jumps of the others stand on a slope.
    heights = np.array([0.0, 1.0, 0.1])
    selection, data = cl.SelectionFunction(stepped, covariates=[heights]), data[[0, 1, 1]]
    observed = cl.Observed(population, data, selection=selection)
    assert np.isnan(run(observed.log_selection)).tolist() == [False, True, True]
    with pytest.raises(ValueError, match=r"rows 1, 2 .*jump.*Truncation"):
        observed._selected(data).explain(np.where(heights, np.nan, 0.0), population)


@slow
def test_a_sharp_function_gives_no_gradient_under_jit():
    def log_chance(loc, edge):
        return chance_of(dist.Normal(loc, 1.0), lambda v: jnp.where(v[0] > edge, 1.0, 0.0))

    assert np.isnan(run(jax.grad(log_chance, (0, 1)), 0.0, 0.5)).all()


@slow
def test_a_cut_on_a_blurred_point_mass_has_the_right_gradient():
    def log_chance(loc):
        spiked = cl.Mixture([0.4, 0.6], [dist.Delta(0.0), dist.HalfNormal(1.0)])
        return chance_of(cl.Copula([dist.Normal(loc, 1.0), spiked]), cl.LinearCut([1, 1], 1.0), 0.5)

    rest, spread = np.abs(scores()[0]) * (scores()[1] > stats.norm.ppf(0.4)), np.sqrt(1.5)
    chance, density = (f(rest - 0.8, 0, spread).mean() for f in (stats.norm.cdf, stats.norm.pdf))
    found = run(jax.value_and_grad(log_chance), 0.2)
    assert_allclose(found, [np.log(chance), density / chance], atol=3e-3)


@slow
def test_a_fit_with_a_sharp_function_stops_with_advice():
    data = cl.Measurements([1.0, 2.0, 1.4, 0.7])
    with pytest.raises(ValueError, match=r"jump.*Truncation"):
        cl.fit_copula(data, "normal", selection=lambda v: jnp.where(v[0] > 0.69, 1.0, 0.0))


@slow
def test_the_weight_of_a_point_mass_has_a_gradient():
    def log_chance(share):
        population = cl.Mixture([share, 1 - share], [dist.Delta(0.0), dist.Uniform(1.0, 2.0)])
        return chance_of(population, lambda v: 0.1 + v[0] ** 2 / 5e3)

    mean = 0.1 + 0.7 * (7 / 3) / 5e3
    assert_allclose(
        run(jax.value_and_grad(log_chance), 0.3), [np.log(mean), -7 / 3 / 5e3 / mean], 1e-5
    )


def test_other_error_laws_enter_the_probability():
    cut, population = cl.Completeness(1.0, 2.0, 0.3), dist.Normal(0.2, 0.3)
    found = run(lambda: chance_of(population, cut, 0.5, noise=cl.LinearNoise()))
    flux = 10 ** (0.2 + 0.3 * scores()[0])
    assert_allclose(found, np.log(stats.norm.cdf(flux, 2, np.hypot(0.5, 0.3)).mean()), atol=5e-4)


@slow
def test_a_curve_takes_a_smooth_selection():
    ring = cl.Curve(lambda t: jnp.array([jnp.cos(t), jnp.sin(t)]), [0, 2 * np.pi], 0.1)
    found = run(lambda: chance_of(ring, cl.Completeness([1, 0], 0.5, 0.2), 0.1))
    x = (1 + 0.1 * scores()[0]) * np.cos(2 * np.pi * stats.norm.cdf(scores()[1]))
    assert_allclose(found, np.log(stats.norm.cdf(x, 0.5, np.hypot(0.2, 0.1)).mean()), atol=1e-3)


@slow
def test_a_curved_regression_with_every_kind_of_row_equals_brute_force():
    population = cl.Regression(dist.Normal(1.0, 0.7), lambda x: dist.Normal(0.5 + x * x / 2, 0.5))
    smooth = cl.SelectionFunction(lambda v: jax.nn.sigmoid(v[0] * v[1] - 1), on="true")
    selection, data = smooth & cl.LinearCut([1, 0.5], 1.6), table()
    found = run(lambda: cl.log_likelihood(population, data, selection=selection, accuracy=2))
    x = 1 + 0.7 * scores()[0]
    expected = brute(
        (x, 0.5 + x * x / 2 + 0.5 * scores()[1]),
        data,
        lambda t, m: special.expit(t[0] * t[1] - 1) * (m[0] + 0.5 * m[1] > 1.6),
    )
    assert_allclose(found, expected, atol=1e-2)
