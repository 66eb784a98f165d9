import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import copulalik as cl
from copulalik.likelihood.cells.limit_laws import LimitLaw, log_single

NAN, INF = np.nan, np.inf
POINT, DIRECTION = np.array([1.0, -2.0, 0.5]), np.array([1.0, 2.0, -1.5])
NORMAL = linalg.null_space(DIRECTION[None]).T
COV = np.array([[0.09, 0.03], [0.03, 0.25]])
METRIC = np.array([[2.0, 0.3, 0], [0.3, 0.5, 0.1], [0, 0.1, 1.0]])


def weight(kind, lower, upper):
    """A limit's weight function, and the range over which to integrate it."""
    if kind == "linear":
        lower, upper = (0.0 if np.isinf(x) else x for x in (lower, upper))
        return lambda y: 1 / (upper - lower), lower, upper
    ends = max(lower, -25), min(upper, 25)
    if kind == "censored":
        return lambda y: 1.0, *ends
    base = 10 if kind == "log10" else np.e
    if np.isinf(upper):
        return lambda y: np.log(base) * base ** (lower - y), *ends
    return lambda y: np.log(base) * base**y / (base**upper - base**lower), *ends


def nodes(kind, lower, upper):
    function, low, high = weight(kind, lower, upper)
    x, w = np.polynomial.legendre.leggauss(400)
    y = low + (high - low) * (x + 1) / 2
    return y, function(y) * w * (high - low) / 2


def brute(density, data, kind):
    """The log of each row's density(values, error covariance), integrated over its limits."""
    totals = []
    for value, error, lower, upper in zip(data.value, data.error, data.lower, data.upper):  # noqa: B905
        limit = np.isnan(value)
        error = np.where(limit & (kind != "censored"), 0, error)
        rules = [
            nodes(kind, lower[k], upper[k]) if limit[k] else ([value[k]], [1.0])
            for k in range(len(value))
        ]
        points, weights = (np.stack(np.meshgrid(*x), -1) for x in zip(*rules, strict=True))
        corr = np.eye(len(value)) if data.error_corr is None else data.error_corr[0]
        heights = density(points.reshape(-1, len(value)), corr * np.outer(error, error))
        totals.append(np.log(np.sum(heights * weights.prod(-1).ravel())))
    return totals


@pytest.mark.parametrize(
    "kind", ["censored", *(pytest.param(k, marks=pytest.mark.slow) for k in ("log10", "linear"))]
)
def test_limits_about_a_line_match_quadrature(kind):
    lower = [[NAN, NAN], [NAN, NAN], [NAN, NAN], [NAN, -0.5], [0.2, NAN], [0.1, NAN]]
    upper = [[NAN, NAN], [NAN, 1.5], [0.7, NAN], [NAN, NAN], [0.21, NAN], [0.9, 2.0]]
    value = [[0.3, 1.0], [0.9, NAN], [NAN, 0.4], [-1.0, NAN], [NAN, 1.2], [NAN, NAN]]
    if kind != "censored":
        lower, upper, value = [*lower, [NAN, NAN]], [*upper, [0.6, 1.1]], [*value, [NAN, NAN]]
    data = cl.Measurements(value, [0.1, 0.2], lower=lower, upper=upper, error_corr=0.4)

    def expected(p):
        normal = np.array([-p[0], 1]) / np.hypot(p[0], 1)
        return brute(
            lambda y, e: stats.norm.pdf(
                (y - [0, p[1]]) @ normal, 0, np.sqrt(p[2] ** 2 + normal @ e @ normal)
            ),
            data,
            kind,
        )

    def rows(p):
        line = cl.Hyperplane(jnp.array([-p[0], 1]), p[1], p[2], limits=kind)
        return (found := cl.log_likelihood(line, data)).sum(), found

    p = np.array([1.7, 0.4, 0.3])
    grad, found = jax.jit(jax.grad(rows, has_aux=True))(p)
    assert_allclose(found, expected(p), atol=1e-8)
    steps = [(sum(expected(p + h)) - sum(expected(p - h))) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(grad, steps, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("proper", "kind"), [(False, "ln"), (True, "log10")])
def test_limits_about_a_line_in_space(proper, kind):
    value = [[1.2, -1.5, 0.0], [NAN, -1.0, -0.3], [NAN, NAN, 0.2], [NAN, NAN, 1.0]]
    upper = [[NAN, NAN, NAN], [1.4, NAN, NAN], [1.0, -1.2, NAN], [NAN, -2.0, NAN]]
    lower = [[NAN] * 3] * 3 + [[0.5, -3.0, NAN]]
    data = cl.Measurements(value, [0.1, 0.2, 0.15], lower=lower, upper=upper)
    along = dist.Normal(0.3, 2.0) if proper else "flat"
    line = cl.Subspace(
        POINT, normal=NORMAL, direction=DIRECTION, scatter_cov=COV, along=along, limits=kind
    )
    unit = DIRECTION / np.linalg.norm(DIRECTION)

    def density(y, errors):
        if proper:
            cov = NORMAL.T @ COV @ NORMAL + 4 * np.outer(unit, unit) + errors
            return stats.multivariate_normal(POINT + 0.3 * unit, cov).pdf(y)
        cov = COV + NORMAL @ errors @ NORMAL.T
        return stats.multivariate_normal(cov=cov).pdf((y - POINT) @ NORMAL.T)

    assert_allclose(cl.log_likelihood(line, data), brute(density, data, kind), atol=1e-7)


def test_limit_distributions_keep_their_digits():
    """Far from the relation, and where it runs along the limit's axis."""
    rate, single = np.log(10), jax.jit(jax.value_and_grad(log_single, 1))
    for residual, loading in [(0.5, 0.0), (0.5, 1e-9), (-3e3, 2.0), (60.0, 2.0), (-1.0, 1e5)]:
        for low, own in [(-INF, rate), (-2.0, 0.0)]:
            law = LimitLaw(*map(jnp.asarray, (low, 0.0, own, 0.0)))
            found, grad = single(jnp.array([residual]), jnp.array([loading]), law)

            def exponent(d, r=residual, w=loading, own=own):
                return own * d - (r + w * d) ** 2 / 2

            peak = np.clip((own - residual * loading) / (loading**2 + 1e-300), max(low, -99), 0)
            reach = 60 / (loading + abs(own - loading * (residual + loading * peak)) + 1e-9)
            total = integrate.quad(
                lambda d, f=exponent, peak=peak: np.exp(f(d) - f(peak)),
                max(low, peak - reach),
                min(0, peak + reach),
            )[0]
            assert_allclose(found, np.log(total) + exponent(peak), rtol=1e-12, atol=1e-8)
            assert np.isfinite(grad).all()


def test_metric_gaps_and_weights():
    rng = np.random.default_rng(0)
    value, error = POINT + rng.normal(size=(4, 3)), rng.uniform(0.1, 0.3, (4, 3))
    value[2, 1] = value[3, :2] = NAN
    corr = np.array([[1, 0.3, -0.2], [0.3, 1, 0], [-0.2, 0, 1]])
    data = cl.Measurements(value, error, error_corr=corr, weight=[1, 2.5, 1, 1])
    found = cl.log_likelihood(
        cl.Subspace(POINT, direction=DIRECTION, scatter=0.4, metric=METRIC), data
    )
    for i in range(3):
        seen = ~np.isnan(value[i])
        root = linalg.sqrtm(np.linalg.inv(np.linalg.inv(METRIC)[np.ix_(seen, seen)]))
        normal = linalg.null_space((root @ DIRECTION[seen])[None]).T @ root
        errors = (corr * np.outer(error[i], error[i]))[np.ix_(seen, seen)]
        cov = 0.16 * np.eye(len(normal)) + normal @ errors @ normal.T
        expected = stats.multivariate_normal(cov=cov).logpdf(normal @ (value[i] - POINT)[seen])
        assert_allclose(found[i], data.weight[i] * expected)
    assert found[3] == 0

    plane = cl.Hyperplane(DIRECTION, 0.7, 0.3, metric=METRIC)
    by_row = cl.Hyperplane(DIRECTION, np.full(len(data), 0.7), 0.3, metric=METRIC)
    assert_allclose(cl.log_likelihood(plane, data), cl.log_likelihood(by_row, data))


def test_proper_density_draws_and_likelihood_agree():
    along = cl.Mixture([0.3, 0.7], [dist.Normal(-1.0, 0.5), dist.Normal(1.0, 0.8)])
    line = cl.Hyperplane([-2.0, 1.0], 0.5, 0.3, along=along, metric=[4.0, 0.5])
    x, y = np.meshgrid(np.linspace(-3, 3, 121), np.linspace(-6, 7, 121))
    points = np.c_[x.ravel(), y.ravel()]
    mass = np.exp(jax.jit(line.log_prob)(points)) * (6 / 120) * (13 / 120)
    assert_allclose(mass.sum(), 1, atol=1e-6)
    draws = np.asarray(jax.jit(lambda key: line.sample(key, (100_000,)))(jax.random.key(0)))
    assert_allclose(draws.mean(0), mass @ points, atol=0.015)
    assert_allclose(np.cov(draws.T), np.cov(points.T, aweights=mass, ddof=0), rtol=0.02)
    assert_allclose(cl.log_likelihood(line, cl.Measurements(draws[:5])), line.log_prob(draws[:5]))


def test_parameters_may_differ_by_row():
    data = cl.Measurements([[0.0, 1.0], [1.0, 1.0]], 0.1)
    lines = cl.Hyperplane([[0.0, 1.0], [2.0, 0.0]], np.array([0.5, 0.0]), np.array([0.2, 0.3]))
    expected = stats.norm.logpdf([0.5, 1.0], 0, np.hypot([0.2, 0.3], 0.1))
    assert_allclose(cl.log_likelihood(lines, data), expected)


@pytest.mark.slow
def test_true_values_about_a_flat_line():
    data = cl.Measurements([[1.0, 0.0], [0.0, NAN]], 0.3, upper=[[NAN, NAN], [NAN, 0.2]])
    line = cl.Hyperplane([-1.0, 1.0], 0.0, 0.3, limits="log10")
    true = cl.true_values(line, data)
    assert_allclose(true.mean[0], [0.75, 0.25], atol=0.02)
    y, weights = nodes("log10", -INF, 0.2)
    weights *= stats.norm.pdf(y, 0, np.sqrt(0.27))
    assert_allclose(true.mean[1, 1], weights @ y / weights.sum(), atol=0.02)


def test_flat_relations_refuse_what_needs_a_total():
    line, data = cl.Hyperplane([1.0, 1.0], 0.0, 0.1), cl.Measurements(np.eye(2), 0.1)
    with pytest.raises(ValueError, match="flat along its length"):
        line.sample(jax.random.key(0))
    with pytest.raises(ValueError, match="flat along its length"):
        cl.Observed(line, data).mock()
    with pytest.raises(ValueError, match="symmetric normal errors"):
        cl.log_likelihood(line, data, noise="laplace")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scatter": 1}, "normal=, direction="),
        ({"normal": NORMAL}, "either scatter"),
        ({"normal": [0, 0, 0], "scatter": 1}, "linearly independent"),
        ({"normal": [1, 0], "scatter": 1}, "rows of 3"),
        ({"normal": NORMAL, "scatter": -1}, "not negative"),
        ({"normal": NORMAL, "direction": [1, 0, 0], "scatter": 1}, "different subspaces"),
        ({"direction": DIRECTION, "scatter_cov": COV}, "needs normal="),
        ({"normal": NORMAL, "scatter_cov": -COV}, "semidefinite"),
        ({"normal": NORMAL, "scatter": 1, "along": dist.Normal()}, "needs direction="),
        ({"normal": NORMAL, "scatter": 1, "metric": [1, -1, 1]}, "positive definite"),
        ({"normal": NORMAL, "scatter": 1, "limits": "log"}, "log10"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        cl.Subspace(POINT, **options)
