"""Plans of regressions beside sums on fine grids, where they were made and away from there."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from likelihood.brute import reported
from likelihood.forms.regression_cases import grid, table
from numpy.testing import assert_allclose
from scipy import stats

import copulalik as cl
from copulalik.likelihood.forms.conversion import form_of
from copulalik.likelihood.planned import placing, predictor
from copulalik.likelihood.planned.nodes import TableNodes

slow = pytest.mark.slow
NAN, INF = np.nan, np.inf
GAP = (-INF, INF)


def with_slope(population):
    """Each row's log likelihood at p, and its derivative along a step."""

    def rows(p, step, plan):
        return jax.jvp(lambda p: cl.log_likelihood(population(p), plan), (p,), (step,))

    return jax.jit(rows)


def assert_matches(found, summed, p, step, tolerance):
    low, middle, high = (summed(p + s * step) for s in (-1e-5, 0, 1e-5))
    assert_allclose(found[0], middle, atol=tolerance)
    assert_allclose(found[1], (high - low) / 2e-5, atol=10 * tolerance)


XS = [(0.3, 0.3), (-0.9, -0.9), (-INF, 0.5), (-1.0, 1.2), GAP]
YS = [(y, y) for y in (0.03, 0.08, 0.3, 1.0)] + [(-INF, 0.1), (0.6, INF), GAP]
ROWS = 3 * list(itertools.product(XS, YS))
ERROR = np.repeat([[1.0, 0.004], [0.3, 0.2], [0.0, 0.2]], len(ROWS) // 3, 0)
OFFSET = np.linspace(0, 0.02, len(ROWS))


def parabola(p, offset=OFFSET):
    def response(x, offset):
        return dist.Normal(offset + p[2] * x**2, p[3] * jnp.exp(0.2 * x))

    return cl.Regression(dist.Normal(p[0], p[1]), response, offset)


def parabola_sums(p):
    def one(offset, row, error):
        if error[0]:
            t, weight = grid(-8, 8, 1500)
            weight = weight * reported(row[0], t, error[0])
        elif row[0][0] == row[0][1]:
            t, weight = row[0][0], 1
        else:
            t, weight = grid(*np.clip(row[0], -8, 8), 200)
        sd = np.hypot(p[3] * np.exp(0.2 * t), error[1])
        weight = weight * stats.norm.pdf(t, p[0], p[1])
        return np.log(np.sum(weight * reported(row[1], offset + p[2] * t**2, sd)))

    return np.array(list(map(one, OFFSET, ROWS, ERROR)))


parabola_rows = with_slope(parabola)


@pytest.mark.parametrize("scatter", [0.5, 0.01])
def test_a_parabola_whose_two_branches_both_reach_the_response(scatter):
    p, step = np.array([0.2, 1.1, 0.8, scatter]), np.array([0.7, -0.4, scatter, scatter])
    plan = cl.plan(parabola(p), table(ROWS, ERROR))
    assert plan.reason is None
    for at, tolerance in (p, 2e-5), (p + 0.1 * step, 5e-5):
        assert_matches(parabola_rows(at, step, plan), parabola_sums, at, step, tolerance)


def test_a_plan_serves_the_populations_nearby_and_as_far_again():
    p, steps = np.array([0.2, 1.1, 0.8, 0.03]), np.diag([0.0, 0.0, 0.1, 0.1])[2:]
    nearby = p + steps[0], p - steps[0], p + steps[1]
    data = table(ROWS, ERROR)
    cells = cl.Observed(parabola(p), data).integrands()["cells"][1]
    form_at = jax.jit(lambda p: predictor.traced(form_of(parabola(p), len(ROWS))))
    nodes = placing.place(form_at(p), cells, 3, np.dtype(float), list(map(form_at, nearby))).nodes
    plan = cl.Plan(data, (None, None), None, TableNodes(nodes))
    for at in p + 2 * steps[0], p - 2 * steps[0], p + 1.3 * steps[1]:
        assert_allclose(parabola_rows(at, p, plan)[0], parabola_sums(at), atol=1e-4)


def test_float32():
    p = np.array([0.2, 1.1, 0.8, 0.5])
    with jax.enable_x64(False):
        population = parabola(p.astype(np.float32), OFFSET.astype(np.float32))
        found = cl.log_likelihood(population, cl.plan(population, table(ROWS, ERROR)))
    assert found.dtype == np.float32
    assert_allclose(found, parabola_sums(p), atol=1e-4)


def zero_inflated(p):
    def response(x):
        zero = jax.nn.sigmoid(x - p[1])
        return cl.Mixture([zero, 1 - zero], [dist.Delta(0.0), dist.Gamma(p[2], p[3] / x)])

    return cl.Regression(dist.LogNormal(p[0], 0.5), response)


@pytest.mark.parametrize("corr", [0.0, pytest.param(-0.8, marks=slow)])
def test_a_noisy_gamma_response_takes_nodes_at_each_predictor(corr):
    xs = [(1.2, 1.2)] if corr else [(1.2, 1.2), (-INF, 0.7), GAP]
    rows = list(itertools.product(xs, [(0.1, 0.1), (2.5, 2.5), (-INF, 0.4), (3.0, INF), GAP]))
    (u, u_weight), (y, y_weight) = grid(-3.5, 3.5, 30), grid(-8, 6, 120)
    x, y, y_weight = np.exp(u), np.exp(y), y_weight * np.exp(y)
    sd, shift = 0.3 * np.sqrt(1 - corr**2), corr * 0.3 * (1.2 - x) / 0.4

    def summed(p):
        zero = 1 / (1 + np.exp(p[1] - x))
        gamma = y_weight * stats.gamma.pdf(y, p[2], 0, x[:, None] / p[3])
        totals = []
        for own, cell in rows:
            rest = np.sum(gamma * reported(cell, y + (shift[:, None] if corr else 0), sd), 1)
            given = zero * reported(cell, shift, sd) + (1 - zero) * rest
            totals.append(u_weight * stats.norm.pdf(u, p[0], 0.5) * reported(own, x, 0.4) @ given)
        return np.log(totals)

    p, step = np.array([0.0, 2.0, 3.0, 2.0]), np.array([0.5, -1.0, 2.0, -1.0])
    plan = cl.plan(zero_inflated(p), table(rows, (0.4, 0.3), error_corr=corr or None))
    assert plan.nodes.cells.responses is not None
    at = p + 0.1 * step
    assert_matches(with_slope(zero_inflated)(at, step, plan), summed, at, step, 2e-5)


@slow
def test_a_line_on_a_mixture_with_a_point_mass_and_laplace_errors():
    rows = list(itertools.product([(0.2, 0.2), (2.0, 2.0), (-INF, 0.5), GAP], YS[3:]))

    def population(p):
        x = cl.Mixture([0.3, 0.7], [dist.Delta(p[0]), dist.Gamma(p[1], 1.0)])
        return cl.LinearRegression(x, 0.1, p[2], 0.1)

    def summed(p):
        def one(own, cell):
            corner = np.log(own[1]) if own != GAP else 0.0
            u, weight = np.hstack([grid(-40, corner, 2000), grid(corner, 4, 400)])
            x = np.append(np.exp(u), p[0])
            weight = np.append(0.7 * weight * x[:-1] * stats.gamma.pdf(x[:-1], p[1]), 0.3)
            law = stats.laplace(x, 0.3)
            report = law.pdf(own[0]) if own[0] == own[1] else law.cdf(own[1])
            return np.log(weight * report @ reported(cell, 0.1 + p[2] * x, np.hypot(0.1, 0.2)))

        return np.array(list(itertools.starmap(one, rows)))

    p, step = np.array([0.0, 0.7, 0.8]), np.array([0.5, 0.5, -0.5])
    plan = cl.plan(population(p), table(rows, (0.3, 0.2)), noise=["laplace", None])
    assert plan.reason is None
    at = p + 0.1 * step
    assert_matches(with_slope(population)(at, step, plan), summed, at, step, 5e-5)


@slow
def test_a_mixture_of_regressions_under_a_selection():
    curve = cl.Regression(dist.Normal(), lambda x: dist.Normal(x**2, 0.3))
    population = cl.Mixture([0.9, 0.1], [curve, dist.MultivariateNormal(np.zeros(2), np.eye(2))])
    rows = list(itertools.product(XS[:3], [(1.0, 1.0), (2.5, 2.5)]))
    plan = cl.plan(
        population, table(rows, 0.2, names=["x", "y"]), selection=cl.Truncation({"y": 0.5})
    )
    assert plan.nodes.cells is not None and plan.nodes.selection is not None
    x, weight = grid(-8, 8, 200)

    def log_row(own, cell):
        given = reported(own, x, 0.2) * reported(cell, x**2, np.hypot(0.3, 0.2))
        wide = reported(own, 0, np.hypot(1, 0.2)) * reported(cell, 0, np.hypot(1, 0.2))
        return np.log(0.9 * weight * stats.norm.pdf(x) @ given + 0.1 * wide)

    expected = [log_row(*row) - log_row(GAP, (0.5, INF)) for row in rows]
    assert_allclose(cl.log_likelihood(population, plan), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("response", "reason"),
    [
        (lambda x: dist.Laplace(x, 1.0), "corner"),
        (lambda x: dist.Uniform(x, x + 1), "may move"),
        pytest.param(lambda x: dist.Normal(jnp.sqrt(x), 0.3), "undefined", marks=slow),
        pytest.param(lambda x: dist.Normal(jnp.sin(9 * x), 0.01), "too many peaks", marks=slow),
    ],
    ids=["corner", "support", "undefined", "peaks"],
)
def test_a_plan_says_why_it_has_no_nodes(response, reason):
    data = table([((0.1, 0.1), (0.4, 0.4)), (GAP, (0.4, 0.4))], (0.2, 0.01))
    plan = cl.plan(cl.Regression(dist.Normal(), response), data)
    assert reason in plan.reason and not jax.tree.leaves(plan.nodes)
