"""Two variables with marginals that are not normal."""

import functools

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
from copulalik.likelihood.adaptive import two_variables
from copulalik.likelihood.cells.latent import Scored

slow = pytest.mark.slow
POINT = (0.1, 0.6, 0.5, 1.2, 0.7)
LAWS = stats.lognorm(0.6, scale=np.exp(0.1)), stats.lognorm(1.2, scale=np.exp(0.5))
MIXED = every_mix(LAWS, 0.7, kinds="vulbmVUB")


@functools.cache
def lognormals(method):
    def rows(p, data):
        truth = cl.Copula([dist.LogNormal(*p[:2]), dist.LogNormal(*p[2:4])], correlation(p[4]))
        return cl.log_likelihood(truth, data, method=method)

    return with_gradient(rows)


def axis_of(law, value, error, lower, upper):
    """Like `brute.axis`, for cells with no error and missing cells too."""
    if error > 0 and np.isfinite([value, lower, upper]).any():
        return brute.axis(law, value, error, lower, upper, step=0.5)
    if np.isfinite(value):
        z = brute.score(law, np.array([value]))
        return z, np.array([value]), law.logpdf(value) - stats.norm.logpdf(z)
    z, t, log_weight = brute.true_nodes(law, [lower, upper])
    return z, t, np.where((t > lower) & (t < upper), log_weight, -np.inf)


def by_brute_force(laws, rho, data, i):
    axes = (axis_of(law, *brute.cell_of(data, i, k)) for k, law in enumerate(laws))
    return special.logsumexp(brute.pair_terms(*axes, rho))


@pytest.mark.parametrize("method", ["exact", "moment", pytest.param("ratio", marks=slow)])
def test_gradients_for_every_mix_of_cells(method):
    assert_gradient(lognormals(method), each_row(POINT, MIXED), MIXED, 1e-4, 3e-4)


def test_exact_equals_brute_force_for_every_mix_of_cells():
    expected = [by_brute_force(LAWS, 0.7, MIXED, i) for i in range(len(MIXED))]
    assert_allclose(lognormals("exact")(each_row(POINT, MIXED), MIXED)[0], expected, atol=1e-5)


def test_the_s_construction_is_exact_without_correlation_or_noise_or_a_partner():
    plain = np.asarray(MIXED.missing).any(1) | (np.asarray(MIXED.error) == 0).all(1)
    params = each_row(POINT, MIXED)
    params[4] *= plain
    moment, exact = (lognormals(method)(params, MIXED)[0] for method in ("moment", "exact"))
    assert_allclose(moment, exact, atol=1e-5)


def like_mixed(value, error):
    """Measured rows in the layout and size of MIXED, so that its compiled code serves."""
    blocks = -(-len(value) // len(MIXED))
    index = np.minimum(np.arange(blocks * len(MIXED)), len(value) - 1).reshape(blocks, -1)
    none = np.full(MIXED.value.shape, np.inf)
    for rows in index:
        errors = np.broadcast_to(error, none.shape)
        yield MIXED._with({"value": value[rows], "error": errors, "lower": -none, "upper": none})


def test_the_exact_density_integrates_to_one():
    steps = np.linspace(-2.4, 4.6, 36), np.linspace(-2.4, 7.0, 48)
    grid = np.stack(np.meshgrid(*steps, indexing="ij"), -1).reshape(-1, 2)
    error = np.array([0.6, 3.0])
    params = each_row(POINT, MIXED)
    tables = like_mixed(error * np.sinh(grid), error)
    density = np.exp(np.concatenate([lognormals("exact")(params, t)[0] for t in tables]))
    area = 0.2**2 * (error * np.cosh(grid)).prod(1)
    assert density[: len(grid)] @ area == pytest.approx(1, abs=1e-5)


@slow
@pytest.mark.parametrize("ratios", [(1e-4, 100), (0.1, 10)])
def test_random_rows_equal_brute_force(ratios, compiled={}):  # noqa: B006
    def rows(p, data):
        truth = cl.Copula([dist.Gamma(p[0]), dist.StudentT(p[1])], correlation(p[2]))
        return cl.log_likelihood(truth, data)

    rng, count = np.random.default_rng(5), 100
    shapes = np.exp(rng.uniform(np.log([0.3, 2]), np.log([10, 20]), (count, 2))).T
    rho, x = np.tanh(rng.uniform(-2.5, 2.5, count)), 1.3 * rng.normal(size=count)
    scores = x, rho * x + 1.5 * np.sqrt(1 - rho**2) * rng.normal(size=count)
    columns = zip((stats.gamma(shapes[0]), stats.t(shapes[1])), scores, strict=True)
    kinds = list("vvvulbm")
    data = table_of(
        [brute.random_cells(rng, *c, rng.choice(kinds, count), ratios) for c in columns]
    )
    values, gradient = compiled.setdefault("rows", with_gradient(rows))([*shapes, rho], data)
    expected = [
        by_brute_force((stats.gamma(a), stats.t(df)), rho[i], data, i)
        for i, (a, df) in enumerate(shapes.T)
    ]
    assert_allclose(values, expected, rtol=0, atol=1e-5)
    assert np.isfinite(gradient).all()


@slow
def test_a_point_mass_and_an_outlier_component_under_a_copula():
    """A zero-inflated x takes an interval of scores; y is a mixture."""
    x = cl.Mixture([0.3, 0.7], [dist.Delta(0.0), dist.LogNormal(0.0, 0.5)])
    y = cl.Mixture([0.9, 0.1], [dist.Normal(0.0, 1.0), dist.Normal(0.0, 4.0)])
    data = cl.Measurements([[0.1, -1], [0, 0.5], [1.2, 5]], [[0.3, 0], [0, 0], [0.3, 0]])
    found = with_gradient(lambda p, d: cl.log_likelihood(cl.Copula([x, y], correlation(p[0])), d))(
        each_row([0.6], data), data
    )[0]

    v = np.asarray(data.value[:, 1])
    w = special.ndtri(0.9 * stats.norm.cdf(v) + 0.1 * stats.norm.cdf(v, 0, 4))
    density = 0.9 * stats.norm.pdf(v) + 0.1 * stats.norm.pdf(v, 0, 4)
    u = (np.arange(400_000) + 0.5) / 400_000
    z = special.ndtri(0.3 + 0.7 * u)
    for i, measured in enumerate(np.asarray(data.value[:, 0])):
        given = stats.norm(0.6 * w[i], 0.8)
        expected = given.cdf(special.ndtri(0.3))
        if data.error[i, 0]:
            noise = stats.norm(measured, 0.3).pdf
            rest = noise(stats.lognorm(0.5).ppf(u)) * given.pdf(z) / stats.norm.pdf(z)
            expected = expected * noise(0) + 0.7 * rest.mean()
        assert found[i] == pytest.approx(np.log(expected * density[i]), abs=1e-5)


def test_a_limit_beside_a_gap_counts_under_correlated_errors():
    zero = np.zeros(1)
    gap = Scored(zero > 0, zero, zero, zero - np.inf, zero + np.inf, zero + 1)
    limit = gap._replace(upper=zero + 0.5)
    for cells in ((gap, limit), (limit, gap)):
        found = two_variables._log_one_measured(*cells, 0.0, 1.0, (True, False))
        assert_allclose(found, stats.norm.logcdf(0.5))
