"""Plans beside dense quadrature, at the population they were made for and away from it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from likelihood import brute, tables
from numpy.testing import assert_allclose
from scipy import special, stats

import copulalik as cl
from copulalik._jax import dense_rows
from copulalik.numerics.quadrature.gauss_rule import gauss_rule
from copulalik.numerics.quadrature.ridge_sum import log_ridge_sum

slow = pytest.mark.slow
PILOT = np.array([0.3, 0.8, -0.2, 0.5, 0.7])


def pair(p):
    return cl.Copula([dist.LogNormal(p[0], p[1]), dist.LogNormal(p[2], p[3])], p[4])


def laws(p):
    return [stats.lognorm(p[k + 1], scale=np.exp(p[k])) for k in (0, 2)]


def brute_pairs(p, data, **options):
    def row(i):
        axes = [
            brute.axis(law, *brute.cell_of(data, i, k), **options) for k, law in enumerate(laws(p))
        ]
        return special.logsumexp(brute.pair_terms(*axes, p[4]))

    return np.array([row(i) for i in range(len(data))])


MIXED = tables.every_mix(laws(PILOT), PILOT[4])
planned_rows = tables.with_gradient(lambda p, plan: cl.log_likelihood(pair(p), plan))


@pytest.fixture(scope="module")
def plan():
    return cl.plan(pair(PILOT), MIXED)


def test_a_gauss_rule_of_a_fine_normal_grid_is_hermites():
    points = np.linspace(-12, 12, 961)[None]
    nodes, weights = gauss_rule(
        points, np.exp(-(points**2) / 2) / np.exp(-(points**2) / 2).sum(), 9
    )
    expected = np.polynomial.hermite_e.hermegauss(9)
    assert_allclose(nodes[0], expected[0], atol=1e-10)
    assert_allclose(weights[0], expected[1] / expected[1].sum(), atol=1e-12)


@pytest.mark.parametrize("size", [3, 20])
def test_the_ridge_sum_has_the_derivatives_of_its_formula(size):
    def formula(x):
        a, b, u, v = x
        return jax.nn.logsumexp(a[:, None] + b - (v - u[:, None]) ** 2 / 2)

    x, direction = np.random.default_rng(0).normal(size=(2, 4, size))
    both = [jax.value_and_grad(f) for f in (lambda x: log_ridge_sum(*x), formula)]
    found, expected = jax.jit(lambda x: [jax.jvp(f, (x,), (direction,)) for f in both])(x)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), found, expected)


@pytest.mark.parametrize(("shift", "tolerance"), [(0, 1e-5), (0.08, 2e-4)])
def test_every_mix_of_cells_near_the_pilot(plan, shift, tolerance):
    p = PILOT + shift * np.array([1, -1, -1, 1, 0.5])
    found = planned_rows(tables.each_row(p, MIXED), plan)[0]
    assert_allclose(found, brute_pairs(p, MIXED, step=0.5), atol=tolerance)
    assert found[-1] == 0  # the row of two gaps


def test_gradients_of_parameters_that_differ_by_row(plan):
    wobble = 0.03 * np.random.default_rng(0).normal(size=(5, len(MIXED)))
    tables.assert_gradient(planned_rows, PILOT[:, None] + wobble, plan)


def test_a_narrow_ridge_gets_a_finer_plan():
    p = np.r_[PILOT[:4], 0.995]
    data = tables.every_mix(laws(p), p[4])
    found = cl.log_likelihood(pair(p), cl.plan(pair(p), data))
    assert_allclose(found, brute_pairs(p, data, step=0.2, reach=6), atol=2e-3)


def test_a_plan_stands_in_for_its_table(plan):
    assert len(plan) == len(MIXED) and plan.names == MIXED.names and plan.reason is None
    assert "25 rows" in repr(plan)
    whole = np.asarray(cl.log_likelihood(pair(PILOT), plan))
    assert_allclose(whole, brute_pairs(PILOT, MIXED, step=0.5), atol=1e-5)
    backwards = np.arange(len(plan))[::-1]
    assert_allclose(cl.log_likelihood(pair(PILOT), plan[backwards]), whole[::-1], rtol=1e-12)
    observed = cl.Observed(pair(PILOT), plan)
    assert_allclose(observed.log_prob(MIXED.value.copy()), whole, rtol=1e-12)
    kept = np.arange(len(plan)) % 2 == 0
    assert_allclose(observed.mask(kept).log_prob(MIXED.value), kept * whole, rtol=1e-12)
    with pytest.raises(TypeError, match=r"plan\.data"):
        cl.true_values(pair(PILOT), plan)
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda p: cl.plan(pair(p), MIXED), PILOT)


def test_other_values_never_get_the_likelihood_of_the_planned_ones(plan):
    other = MIXED.value + (np.arange(len(MIXED)) == 0)[:, None]
    found = jax.jit(lambda value: cl.Observed(pair(PILOT), plan).log_prob(value))(other)
    assert np.isnan(found[0]) and np.isfinite(found[1:]).all()


@pytest.mark.parametrize(
    ("population", "reason"),
    [
        (dist.Normal(1.0, 2.0), "closed form"),
        (dist.Pareto(0.5, 2.0), "may move"),
        (dist.Laplace(1.0, 2.0), "corner"),
    ],
    ids=["normal", "pareto", "laplace"],
)
def test_a_plan_says_why_it_has_no_nodes(population, reason):
    plan = cl.plan(population, MIXED.select("x1"))
    assert reason in plan.reason and not jax.tree.leaves(plan.nodes)


def one_variable(law, noise=stats.norm):
    rng = np.random.default_rng(1)
    cells = brute.random_cells(rng, law, rng.normal(size=40), "vulb" * 10, (1e-3, 10), noise)
    data = tables.table_of([cells])
    return data, np.array(
        [brute.log_cell(law, *cell, noise=noise) for cell in zip(*cells, strict=True)]
    )


def test_a_mixture_with_a_point_mass():
    data, continuous = one_variable(laws(PILOT)[0])
    ends = np.where(data.measured, data.value, [data.lower, data.upper])[..., 0]
    at_zero = [
        brute.reported(cell, 0.0, e) for cell, e in zip(ends.T, data.error[:, 0], strict=True)
    ]
    population = cl.Mixture([0.7, 0.3], [dist.LogNormal(*PILOT[:2]), dist.Delta(0.0)])
    plan = cl.plan(population, data)
    expected = np.log(0.7 * np.exp(continuous) + 0.3 * np.array(at_zero))
    assert plan.reason is None
    assert_allclose(cl.log_likelihood(population, plan), expected, atol=1e-6)


@slow
@pytest.mark.parametrize(
    ("population", "law", "noise", "noise_law", "tolerance"),
    [
        (dist.Gamma(0.6, 0.5), stats.gamma(0.6, scale=2), None, stats.norm, 1e-6),
        (dist.Beta(2.0, 0.8), stats.beta(2, 0.8), None, stats.norm, 1e-6),
        (dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2), "student-t(4)", stats.t(4), 2e-3),
        (
            dist.Gumbel(1.0, 2.0),
            stats.gumbel_r(1, 2),
            lambda t, e: dist.Normal(t, e),
            stats.norm,
            1e-6,
        ),
    ],
    ids=["gamma", "beta", "t errors", "a function"],
)
def test_families_and_error_laws(population, law, noise, noise_law, tolerance):
    data, expected = one_variable(law, noise_law)
    plan = cl.plan(population, data, noise=noise)
    assert plan.reason is None
    assert_allclose(cl.log_likelihood(population, plan), expected, atol=tolerance)


@slow
def test_a_mixture_of_copulas_with_a_closed_component():
    normal = dist.MultivariateNormal(np.ones(2), np.eye(2))
    population = cl.Mixture([0.6, 0.4], [pair(PILOT), normal])
    parts = brute_pairs(PILOT, MIXED, step=0.5), cl.log_likelihood(normal, MIXED)
    expected = special.logsumexp(parts, 0, np.array([[0.6], [0.4]]))
    assert_allclose(cl.log_likelihood(population, cl.plan(population, MIXED)), expected, atol=1e-5)


@slow
@pytest.mark.parametrize(
    "options", [{"kinds": "vuVUm"}, {"error_corr": np.array([[1, 0.5], [0.5, 1]])}], ids=str
)
def test_exact_cells_and_correlated_errors_beside_the_adaptive_integral(options):
    data = tables.every_mix(laws(PILOT), PILOT[4], **options)
    plan = cl.plan(pair(PILOT), data)
    assert plan.reason is None
    found, expected = (cl.log_likelihood(pair(PILOT), table) for table in (plan, data))
    assert_allclose(found, expected, atol=1e-4)


@slow
def test_a_regression_with_asymmetric_errors():
    rng = np.random.default_rng(0)
    line = cl.LinearRegression(dist.Normal(0.0, 1.0), 0.5, 1.5, 0.4)
    bars = {name: rng.uniform(0.1, 0.5, (20, 2)) for name in ("error_minus", "error_plus")}
    data = cl.Measurements(np.asarray(line.sample(jax.random.key(0), (20,))), **bars)
    plan = cl.plan(line, data)
    assert plan.reason is None
    assert_allclose(cl.log_likelihood(line, plan), cl.log_likelihood(line, data), atol=1e-4)


def test_a_selection_divides_by_its_own_planned_probability():
    law, population, cut = laws(PILOT)[0], dist.LogNormal(*PILOT[:2]), cl.Truncation({"x": 0.8})
    value, error = np.array([1.0, 2.5, np.nan, 6.0]), np.array([0.3, 0.5, 0.4, 0.1])
    data = cl.Measurements(value, error, upper=[np.nan, np.nan, 1.5, np.nan], names=["x"])
    expected = [
        brute.log_cell(law, y, e, 0.8, 1.5) - brute.log_cell(law, np.nan, e, 0.8, np.inf)
        for y, e in zip(value, error, strict=True)
    ]
    plan = cl.plan(population, data, selection=cut)
    assert plan.nodes.cells is not None and plan.nodes.selection is not None
    assert_allclose(cl.log_likelihood(population, plan), expected, atol=1e-6)
    assert cl.Observed(population, plan, selection=cl.Truncation({"x": 0.8})).nodes is plan.nodes
    assert not jax.tree.leaves(
        cl.Observed(population, plan, selection=cl.Truncation({"x": 0.5})).nodes
    )


@pytest.mark.parametrize(
    ("size", "each", "total"), [(3, 1e-5, 1e-4), pytest.param(6, 1e-2, 0.05, marks=slow)]
)
def test_many_variables(size, each, total):
    rng, corr, law = np.random.default_rng(size), 0.7 + 0.3 * np.eye(size), stats.lognorm(1)
    y = np.exp(rng.multivariate_normal(np.zeros(size), corr, 40)) + rng.normal(size=(40, size))
    y[rng.random(y.shape) < 0.05] = np.nan
    data = cl.Measurements(np.where(y < 0, np.nan, y), 1.0, upper=np.where(y < 0, 0, np.nan))
    expected = [
        brute.log_one_factor(
            [brute.axis(law, *brute.cell_of(data, i, k), step=0.5, reach=7) for k in range(size)],
            [0.7**0.5] * size,
        )
        for i in range(len(data))
    ]
    population = cl.Copula([dist.LogNormal(0.0, 1.0)] * size, corr)
    assert cl.Observed(population, data).method == "exact"
    error = cl.log_likelihood(population, cl.plan(population, data)) - np.array(expected)
    assert np.abs(error).max() < each and abs(error.sum()) < total


def test_float32(plan):
    expected = planned_rows(tables.each_row(PILOT, MIXED), plan)[0]
    with jax.enable_x64(False):
        found = cl.log_likelihood(pair(PILOT), cl.plan(pair(PILOT), MIXED))
    assert found.dtype == np.float32
    assert_allclose(found, expected, atol=2e-4)


def test_blocks_give_the_rows_of_one_expression(plan, monkeypatch):
    params = tables.each_row(PILOT, MIXED)
    whole = planned_rows(params, plan)
    monkeypatch.setattr(dense_rows, "CPU_TERMS", 1000)
    weighted = cl.plan(pair(PILOT), MIXED.replace(weight=np.full(len(MIXED), 2.0)))  # traced anew
    for found, expected in zip(planned_rows(params, weighted), whole, strict=True):
        assert_allclose(found, 2 * expected, rtol=1e-10, atol=1e-12)


def test_a_gradient_of_ten_thousand_rows_has_no_loop_on_a_gpu(plan):
    many = jax.tree.map(lambda a: jax.ShapeDtypeStruct((10_000, *a.shape[1:]), a.dtype), plan)
    gradient = jax.jit(jax.grad(lambda p, plan: jnp.sum(cl.log_likelihood(pair(p), plan))))
    text = jax.export.export(gradient, platforms=["cuda"])(PILOT, many).mlir_module()
    assert "10000x16x16" in text and "stablehlo.while" not in text
    assert not re.search(r"custom_call @(?!Sharding)", text)
