"""Boxes, linear cuts and completeness curves, against SciPy and brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from selection.surveys import brute, correlated, run, table, with_slope

import copulalik as cl

slow = pytest.mark.slow
COV = np.array([[0.49, 0.42], [0.42, 1.0]])


def normal(mean=1.0):
    return dist.MultivariateNormal(jnp.array([mean, 1.5]), COV)


def normal_truth():
    first, second = correlated(0.6)
    return 1 + 0.7 * first, 1.5 + second


def test_a_truncated_normal_equals_scipy_far_into_the_tails():
    lower = np.array([-1.0, 10.0, -np.inf, 10.0, -12.0, 30.0, 0.5])
    upper = np.array([2.0, np.inf, -10.0, 10.5, -10.0, np.inf, 0.5001])
    z = np.array([0.3, 10.1, -10.2, 10.4, -10.01, 30.02, 0.50005])
    data, box = cl.Measurements(3 + 2 * z), cl.Truncation(3 + 2 * lower, 3 + 2 * upper)
    found = with_slope(
        lambda m, d: cl.log_likelihood(dist.Normal(m, 2.0), d, selection=box), 3.0, data
    )
    assert_allclose(found, stats.truncnorm.logpdf(3 + 2 * z, lower, upper, 3, 2), 0, 1e-10)


def test_a_limit_is_intersected_with_the_box_and_a_gap_counts_for_nothing():
    nan, law = np.nan, stats.norm(0.5, np.hypot(1, 0.3))
    bounds = {"lower": [nan, nan, 2.0, -5.0, nan], "upper": [nan, 1.5, nan, 1.2, nan]}
    data = cl.Measurements([1.4, nan, nan, nan, nan], 0.3, weight=[2, 1, 1, 1, 1], **bounds)
    found = cl.log_likelihood(dist.Normal(0.5, 1.0), data, selection=cl.Truncation(1, 3))
    inside = [law.pdf(1.4), *(law.cdf([1.5, 3, 1.2, 3]) - law.cdf([1, 2, 1, 1]))]
    assert_allclose(found, data.weight * np.log(inside / np.diff(law.cdf([1, 3]))), 0, 1e-12)


CASES = {
    "box": (
        cl.Truncation([0.5, 1.0], [None, 4.0]),
        lambda t, m: (m[0] > 0.5) & (m[1] > 1) & (m[1] < 4),
    ),
    "true probit": (
        cl.Completeness({"x": 1, "y": -0.5}, 0.3, -0.4, on="true"),
        lambda t, m: stats.norm.cdf((0.3 - t[0] + 0.5 * t[1]) / 0.4),
    ),
    "true box": (cl.Truncation({"y": 1.3}, on="true"), lambda t, m: t[1] > 1.3),
    "cut and box": (
        cl.LinearCut([1, -0.5], upper=0.9) & cl.Truncation([0.5, 1.0]),
        lambda t, m: (m[0] - 0.5 * m[1] < 0.9) & (m[0] > 0.5) & (m[1] > 1),
    ),
    "logistic": (
        cl.Completeness("y", 1.5, -0.3, curve="logistic"),
        lambda t, m: special.expit((1.5 - m[1]) / 0.3),
    ),
}


@pytest.mark.parametrize(
    "case", [name if i < 2 else pytest.param(name, marks=slow) for i, name in enumerate(CASES)]
)
def test_normal_rows_of_every_kind_equal_brute_force(case):
    (selection, chance), data = CASES[case], table(error_corr=0.4)
    found = run(lambda d: cl.log_likelihood(normal(), d, selection=selection), data)
    assert_allclose(found, brute(normal_truth(), data, chance), atol=2e-3)


def test_a_linear_cut_has_the_papers_closed_form_and_its_gradient():
    data = cl.Measurements([[95.0, 30.0], [88.0, np.nan], [np.nan, 25.0]])

    def rows(beta, data):
        population = cl.Copula([dist.Normal(100.0, 10.0), dist.Normal(30.0, 5.0)])
        return cl.log_likelihood(population, data, selection=cl.LinearCut([1, beta], 92))

    x, y = stats.norm(100, 10), stats.norm(30, 5)
    joint = [x.pdf(95) * y.pdf(30), x.pdf(88) * y.sf(4 / 0.2), y.pdf(25) * x.sf(87)]
    expected = np.log(joint) - stats.norm.logsf(92, 106, np.hypot(10, 1))
    assert_allclose(with_slope(rows, 0.2, data), expected, 0, 1e-12)


def test_a_logistic_curve_is_accurate_far_below_its_midpoint():
    midpoints, data = np.array([-3.0, 0.0, 4.0, 12.0]), cl.Measurements(np.zeros(4))
    selection = cl.Completeness(1.0, midpoints, 0.5, curve="logistic")
    found = run(lambda: cl.Observed(dist.Normal(), data, selection=selection).log_selection())
    x = np.linspace(-12, 12, 4001)
    expected = integrate.trapezoid(
        stats.norm.pdf(x) * special.expit((x - midpoints[:, None]) / 0.5), x
    )
    assert_allclose(found, np.log(expected), 0, 1e-7)


def test_equal_and_unequal_errors_share_one_program():
    def rows(data):
        return cl.log_likelihood(dist.Normal(0.0, 1.0), data, selection=cl.Truncation(0.5))

    compiled = jax.jit(rows)
    for error in ([0.3, 0.3, 0.3], [0.3, 0.3, 0.9]):
        for value in ([1.0, 2.0, 0.7], [1.0, np.nan, 0.7]):
            law = stats.norm(0, np.hypot(1, error))
            expected = np.nan_to_num(law.logpdf(value) - law.logsf(0.5))
            assert_allclose(compiled(cl.Measurements(value, error)), expected, 0, 1e-12)
    assert compiled(cl.Measurements([1.0, 0.4, 0.7], 0.3))[1] == -np.inf


MIXTURE = cl.Mixture([0.3, 0.7], [dist.Normal(0.0, 0.5), dist.Normal(2.0, 1.0)])


@pytest.mark.parametrize(
    ("population", "selection", "start", "tolerance"),
    [
        (MIXTURE, cl.Completeness(1.0, 1.0, 0.3, on="true"), -4, 1e-10),
        pytest.param(dist.Gamma(2.0, 1.5), cl.Truncation(1.0), 1, 1e-6, marks=slow),
        (dist.Weibull(1.5, 2.0), lambda v: jax.nn.sigmoid(v**3 - 2), -4, 3e-4),
    ],
    ids=["closed", "quadrature", "sampled"],
)
def test_selected_densities_integrate_to_one(population, selection, start, tolerance):
    nodes, weights = np.polynomial.legendre.leggauss(120)
    half = (18 - start) / 2
    data = cl.Measurements(start + half * (nodes + 1), 0.4)
    found = run(lambda: cl.log_likelihood(population, data, selection=selection))
    assert_allclose(half * weights @ np.exp(found), 1, 0, tolerance)


def test_conditioning_on_a_variable_keeps_the_selection_on_the_other():
    data, box = cl.Measurements([[1.2, 2.0], [0.1, 1.1]], names=["x", "y"]), cl.Truncation({"y": 1})
    found = run(lambda: cl.log_likelihood(normal(), data, selection=box, given="x"))
    law = stats.norm(1.5 + 0.42 / 0.49 * (data.value[:, 0] - 1), 0.8)
    assert_allclose(found, law.logpdf(data.value[:, 1]) - law.logsf(1), 0, 1e-10)


@slow
def test_a_box_on_a_copula_with_errors_equals_brute_force():
    marginals, (first, second) = (
        [dist.LogNormal(0.0, 0.5), dist.LogNormal(0.3, 0.6)],
        correlated(0.6),
    )
    data, box = table(), cl.Truncation({"y": 1.0})
    found = run(lambda: cl.log_likelihood(cl.Copula(marginals, 0.6), data, selection=box))
    true = np.exp(0.5 * first), np.exp(0.3 + 0.6 * second)
    assert_allclose(found, brute(true, data, lambda t, m: m[1] > 1), atol=2e-3)
