"""More than two variables."""

import numpy as np
import numpyro.distributions as dist
import pytest
from likelihood import brute
from likelihood.adaptive.test_two_variables import axis_of
from likelihood.tables import assert_gradient, each_row, table_of, with_gradient
from numpy.testing import assert_allclose
from scipy import stats

import copulalik as cl

pytestmark = pytest.mark.slow


def case(size, count, ratios):
    rng = np.random.default_rng(size)
    loadings, widths = (
        rng.uniform(0.4, 0.95, size) * rng.choice([-1, 1], size),
        np.linspace(0.4, 1.4, size),
    )
    scores = loadings * rng.normal(size=(count, 1)) + np.sqrt(1 - loadings**2) * rng.normal(
        size=(count, size)
    )
    laws = [stats.lognorm(width) for width in widths]
    columns = [
        list(brute.random_cells(rng, law, z, rng.choice(list("vvulbm"), count), own))
        for law, z, own in zip(laws, scores.T, ratios, strict=True)
    ]

    def rows(p, data):
        corr = np.eye(size) + p[1][:, None, None] * np.outer(loadings, loadings) * (
            1 - np.eye(size)
        )
        truth = cl.Copula([dist.LogNormal(p[0], width) for width in widths], corr)
        return cl.log_likelihood(truth, data, method="exact")

    def expected(data, i):
        axes = [axis_of(law, *brute.cell_of(data, i, k)) for k, law in enumerate(laws)]
        return brute.log_one_factor(axes, loadings)

    return columns, with_gradient(rows), expected


@pytest.mark.parametrize("size", [3, 6])
def test_noisy_variables_equal_brute_force(size):
    columns, compiled, expected = case(size, 16, [(1e-4, 100), *[(0.03, 10)] * (size - 1)])
    data = table_of(columns)
    params = each_row([0, 1], data)
    assert_allclose(compiled(params, data)[0], [expected(data, i) for i in range(16)], atol=2e-4)
    assert_gradient(compiled, params, data, 5e-4, 3e-3)


def test_one_noisy_variable_beside_exact_limits():
    columns, compiled, expected = case(3, 24, [(0.03, 10), (1e-3, 1e-2), (1e-3, 1e-2)])
    for column in columns[1:]:
        column[1] = 0 * column[1]
    data = table_of(columns)
    params = each_row([0, 1], data)
    assert_allclose(compiled(params, data)[0], [expected(data, i) for i in range(24)], atol=1e-6)
    assert_gradient(compiled, params, data, 1e-4)


@pytest.mark.parametrize(
    ("family", "errors", "method"),
    [
        (dist.LogNormal, [1] * 3, "exact"),
        (dist.LogNormal, [1] * 8, "exact"),
        (dist.LogNormal, [1] * 9, "moment"),
        (dist.Laplace, [1, 1, 0], "exact"),
        (dist.Laplace, [1, 1, 1], "moment"),
    ],
)
def test_auto_takes_the_s_construction_only_where_no_plan_serves(family, errors, method):
    truth = cl.Copula([family()] * len(errors), 0.5 + 0.5 * np.eye(len(errors)))
    assert cl.Observed(truth, cl.Measurements(np.ones((1, len(errors))), [errors])).method == method
