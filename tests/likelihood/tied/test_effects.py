"""Groups and shared errors against SciPy's multivariate normal, and against dense grids."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import log_ndtr, logsumexp

import copulalik as cl

RNG = np.random.default_rng(0)
GROUP = np.repeat(np.arange(6), [1, 2, 3, 4, 5, 9])
X, Y = RNG.normal(size=(2, 24))
ERROR = RNG.uniform(0.1, 0.3, 24)
LIMIT = np.isin(GROUP, (0, 2)) | (RNG.random(24) < 0.3)  # two groups hold nothing but limits


def table(limits=True, **more):
    value, upper = np.where(LIMIT & limits, np.nan, Y), np.where(LIMIT & limits, Y, np.nan)
    return cl.Measurements(value, ERROR, upper=upper, names="y", labels={"g": GROUP}, **more)


def log_cells(centre, scatter):
    width = np.hypot(ERROR, scatter)
    z = (Y - centre) / width
    return np.where(LIMIT, log_ndtr(z), stats.norm.logpdf(z) - np.log(width))


def on_grid(log_rows, size, points, group=GROUP):
    """Each group's log likelihood, and the mean of its effects."""
    axis = np.linspace(-8, 8, points)
    u = np.stack(np.meshgrid(*[axis] * size), -1).reshape(-1, size)
    prior = stats.norm.logpdf(u).sum(1) + size * np.log(axis[1] - axis[0])
    terms = log_rows(u) @ np.eye(group.max() + 1)[group] + prior[:, None]
    total = logsumexp(terms, 0)
    return total, np.exp(terms - total).T @ u


def leading(values, group=GROUP):
    return np.asarray(values)[np.unique(group, return_index=True)[1]]


@jax.jit
def grouped(data, mean, scatter, shifts):
    groups = cl.Groups("g", {"y": shifts})
    return cl.log_likelihood(dist.Normal(mean, scatter), data, groups=groups)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_groups_without_limits_are_one_multivariate_normal(size):
    shifts = np.random.default_rng(size).normal(size=(24, size))
    cov = (GROUP[:, None] == GROUP) * (shifts @ shifts.T) + np.diag(ERROR**2 + 0.25)
    found = grouped(table(False), 0.3 * X, 0.5, shifts)
    assert_allclose(found.sum(), stats.multivariate_normal.logpdf(Y, 0.3 * X, cov), 1e-11)
    assert np.count_nonzero(found) == 6


@pytest.mark.parametrize(("spread", "scatter"), [(0.0, 1), (0.1, 1), (1, 0.5), (3, 0.2), (20, 0.1)])
def test_an_offset_with_limits(spread, scatter):
    expected = on_grid(lambda u: log_cells(0.2 + spread * u, scatter), 1, 40_001)[0]
    assert_allclose(leading(grouped(table(), 0.2, scatter, spread)), expected, atol=2e-5)


@pytest.mark.parametrize(("spread", "tolerance"), [(0.3, 1e-5), (1.0, 3e-4)])
def test_varying_slopes_with_limits_and_their_gradient(spread, tolerance):
    def shifts(p, xp):
        return xp.stack([p[2] + p[3] * X, p[4] * X], 1)

    def brute(p):
        return on_grid(lambda u: log_cells(p[0] + u @ shifts(p, np).T, p[1]), 2, 321)[0].sum()

    p = np.array([0.2, 0.5, spread, 0.2 * spread, 0.6 * spread])
    value, slope = jax.value_and_grad(lambda p: grouped(table(), *p[:2], shifts(p, jnp)).sum())(p)
    assert_allclose(value, brute(p), atol=tolerance)
    steps = 1e-4 * np.eye(5)
    assert_allclose(slope, [(brute(p + h) - brute(p - h)) / 2e-4 for h in steps], 0, 10 * tolerance)


def test_the_posterior_of_the_effects():
    observed = cl.Observed(dist.Normal(0.2, 0.5), table(), groups=cl.Groups("g", {"y": 1.5}))
    expected = on_grid(lambda u: log_cells(0.2 + 1.5 * u, 0.5), 1, 2001)[1]
    assert_allclose(observed.effects()[0], expected, atol=1e-4)


@pytest.mark.slow
def test_weights_repeat_a_row_within_its_group_and_intervals_count():
    lower = np.where(LIMIT & (np.arange(24) % 2 == 0), Y - 0.7, np.nan)
    data, weight = table(lower=lower), RNG.integers(0, 3, 24)
    found = grouped(data.replace(weight=weight), 0.2, 0.5, 1.0).sum()
    assert_allclose(found, grouped(data[np.repeat(np.arange(24), weight)], 0.2, 0.5, 1.0).sum())
    width = np.hypot(ERROR, 0.5)

    def log_rows(u):
        below = log_ndtr((np.nan_to_num(lower, nan=-np.inf) - 0.2 - u) / width)
        cells = log_cells(0.2 + u, 0.5)
        return weight * (cells + np.log1p(-np.exp(np.minimum(below - cells, -1e-300))))

    with np.errstate(divide="ignore", invalid="ignore"):
        expected = on_grid(lambda u: np.nan_to_num(log_rows(u), neginf=-1e3), 1, 2001)[0].sum()
    assert_allclose(found, expected, atol=1e-5)


def test_a_function_of_the_effects_serves_counts():
    counts = np.random.default_rng(1).poisson(np.exp(GROUP - 2.0))
    data = cl.Measurements(counts, names="n", labels={"g": GROUP})

    def total(spread):
        groups = cl.Groups("g", lambda _, u: dist.Poisson(jnp.exp(0.5 + spread * u[:, 0])))
        return cl.log_likelihood(dist.Poisson(1.0), data, groups=groups).sum()

    def brute(spread):
        return on_grid(lambda u: stats.poisson.logpmf(counts, np.exp(0.5 + spread * u)), 1, 4001)

    value, slope = jax.jit(jax.value_and_grad(total))(1.5)
    assert_allclose(value, brute(1.5)[0].sum(), atol=1e-5)
    assert_allclose(slope, (brute(1.5001)[0] - brute(1.4999)[0]).sum() / 2e-4, atol=1e-4)


def test_zero_points_with_limits_leave_other_rows_independent():
    sizes = {0: 0.5, 2: 2.0, 5: 0.2}
    data = table().with_zero_points("y", sizes, by="g")
    spread = np.array([sizes.get(g, 0.0) for g in GROUP])
    found = np.asarray(cl.log_likelihood(dist.Normal(0.2, 0.5), data))
    expected = on_grid(lambda u: log_cells(0.2 + spread * u, 0.5), 1, 4001)[0]
    assert_allclose(np.bincount(GROUP, found), expected, atol=1e-5)
    assert_allclose(found[spread == 0], log_cells(0.2, 0.5)[spread == 0])


def test_a_full_matrix_with_and_without_errors_of_its_own():
    cov = 0.3 * np.exp(-np.abs(X[:, None] - X))
    data = table(False, shared_cov={"y": cov})
    expected = stats.multivariate_normal.logpdf(Y, X, cov + np.diag(ERROR**2))
    assert_allclose(
        cl.log_likelihood(cl.LinearRegression(None, X, None, 0.0), data).sum(), expected
    )
    whole = data.replace(error=0, shared_cov={"y": cov + np.diag(ERROR**2)})
    found = cl.log_likelihood(cl.LinearRegression(None, X, None, 0.0), whole).sum()
    assert_allclose(found, expected, 1e-6)


def test_a_full_matrix_with_limits():
    shared = 0.3 * np.exp(-np.abs(X[:, None] - X))
    cov, seen = shared + np.diag(ERROR**2 + 0.64), ~LIMIT
    gain = cov[LIMIT][:, seen] @ np.linalg.inv(cov[seen][:, seen])
    rest = cov[LIMIT][:, LIMIT] - gain @ cov[seen][:, LIMIT]
    expected = stats.multivariate_normal.logpdf(Y[seen], cov=cov[seen][:, seen])
    expected += stats.multivariate_normal(gain @ Y[seen], rest, seed=0, abseps=1e-9).logcdf(
        Y[LIMIT]
    )
    found = cl.log_likelihood(dist.Normal(0.0, 0.8), table(shared_cov={"y": shared})).sum()
    assert_allclose(found, expected, atol=3e-3)


def test_one_source_moves_two_variables_with_correlated_errors():
    value = np.column_stack([X, Y])
    value[3, 0] = np.nan
    data = cl.Measurements(
        value, [0.2, 0.3], error_corr=0.5, names=["x", "y"], systematics={"x": 0.3, "y": 0.1 * X}
    )
    cov, shifts = np.array([[1, 0.4], [0.4, 0.8]]), np.c_[np.full(24, 0.3), 0.1 * X].ravel()
    whole = np.kron(np.eye(24), cov + np.array([[0.04, 0.03], [0.03, 0.09]])) + np.outer(
        shifts, shifts
    )
    seen = ~np.isnan(value.ravel())
    expected = stats.multivariate_normal.logpdf(value.ravel()[seen], cov=whole[seen][:, seen])
    assert_allclose(
        cl.log_likelihood(dist.MultivariateNormal(jnp.zeros(2), cov), data).sum(), expected
    )


@pytest.mark.parametrize("kind", ["cut", "function"])
@pytest.mark.slow
def test_a_selection_sees_the_shared_error(kind):
    data, width = table(False).with_zero_points("y", 0.7, by="g"), np.hypot(ERROR, 0.9)
    if kind == "cut":
        selection, passed, blur = cl.Truncation(lower=-2.5), 0.0, width
    else:
        selection = cl.SelectionFunction(lambda v: jax.scipy.special.ndtr(v[0] + 2.5))
        passed, blur = log_ndtr(Y + 2.5), np.hypot(width, 1)

    def log_rows(u):
        centre = -1 + 0.7 * u
        return stats.norm.logpdf(Y, centre, width) + passed - log_ndtr((centre + 2.5) / blur)

    found = cl.log_likelihood(dist.Normal(-1.0, 0.9), data, selection=selection)
    assert_allclose(leading(found), on_grid(log_rows, 1, 2001)[0], atol=1e-3)


def test_mock_tables_share_their_errors():
    observed = cl.Observed(dist.Normal(0.0, 0.3), table(False).with_zero_points("y", 1.0, by="g"))
    cov = np.cov(observed.sample(jax.random.key(0), (4000,))[..., 0].T)
    assert_allclose(cov, (GROUP[:, None] == GROUP) + np.diag(ERROR**2 + 0.09), atol=0.12)


def test_what_takes_each_row_by_itself_refuses():
    data, law = table().with_zero_points("y", 0.1), dist.Normal(0.0, 1.0)
    with pytest.raises(ValueError, match="shared between rows"):
        cl.true_values(law, data)
    with pytest.raises(ValueError, match="mask"):
        cl.Observed(law, data).mask(LIMIT)
    with pytest.raises(ValueError, match="cannot be combined with shared errors"):
        cl.log_likelihood(law, data, groups=cl.Groups("g", {"y": 1.0}))
    with pytest.raises(cl.DataError, match="no label 'host'"):
        cl.log_likelihood(law, table(), groups=cl.Groups("host", {"y": 1.0}))
