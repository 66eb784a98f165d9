"""Normal rectangle probabilities."""

import functools

import jax
import numpy as np
import pytest
from likelihood import brute
from numpy.testing import assert_allclose
from scipy import special, stats

import copulalik as cl

slow, inf = pytest.mark.slow, np.inf


def random_boxes(size, count):
    """One-factor correlations, which can be integrated densely; bulk and tail; any kind of side."""
    rng = np.random.default_rng(size)
    loading = rng.uniform(-0.97, 0.97, (count, size))
    corr = np.where(np.eye(size), 1, loading[:, None] * loading[..., None])
    lower = rng.normal(size=(count, size)) * rng.choice([1, 3], (count, 1))
    upper, kind = lower + 10 ** rng.uniform(-5, 1, lower.shape), rng.integers(0, 7, lower.shape)
    lower, upper = np.where(kind % 3 == 0, -inf, lower), np.where(kind % 5 < 2, inf, upper)
    factor = np.linspace(-25, 25, 5001)[:, None, None]
    sides = [(x - loading * factor) / np.sqrt(1 - loading**2) for x in (lower, upper)]
    terms = brute.log_between(stats.norm, *sides).sum(-1) + stats.norm.logpdf(factor[..., 0])
    return lower, upper, corr, special.logsumexp(terms, 0) + np.log(0.01)


@functools.cache
def with_gradient():
    def both(*args):
        function = lambda lower, upper, cov, mean: cl.mvn_logcdf(upper, cov, lower=lower, mean=mean)  # noqa: E731
        values, pull = jax.vjp(function, *args)
        return values, pull(jax.numpy.ones_like(values))

    return jax.jit(both)


@pytest.mark.parametrize(
    ("size", "tolerance"),
    [(2, 1e-8), (3, 1e-6), *(pytest.param(*c, marks=slow) for c in [(6, 2e-3), (16, 1e-2)])],
)
def test_random_boxes_and_their_gradients(size, tolerance):
    lower, upper, corr, expected = random_boxes(size, 32)
    mean = np.zeros_like(lower)
    values, gradients = with_gradient()(lower, upper, corr, mean)
    assert_allclose(values, expected, rtol=0, atol=tolerance)
    assert not gradients[0][np.isinf(lower)].any() and not gradients[1][np.isinf(upper)].any()

    rng = np.random.default_rng(0)
    move, root = 1e-5 * rng.normal(size=mean.shape), rng.normal(size=mean.shape)
    change = 1e-6 * root[:, None] * root[..., None]
    ends = [with_gradient()(lower, upper, corr + s * change, s * move)[0] for s in (1, -1)]
    slope = (gradients[2] * change).sum((1, 2)) + (gradients[3] * move).sum(1)
    assert_allclose((ends[0] - ends[1]) / 2, slope, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("size", [2, pytest.param(3, marks=slow), pytest.param(4, marks=slow)])
def test_hessian_equals_differences_of_the_gradient(size):
    def log_box(p):
        cov = np.eye(size) * p[0] + p[1] * np.outer(*[np.linspace(-1, 1.5, size)] * 2)
        lower = jax.numpy.full(size, -inf).at[0].set(p[2])
        return cl.mvn_logcdf(p[3] * np.arange(1, size + 1), cov, lower=lower, mean=p[4])

    both = jax.jit(jax.jacfwd(lambda p: (jax.grad(log_box)(p),) * 2, has_aux=True))
    point = np.array([0.7, 1.1, -1.0, 0.4, 0.9])
    differences = [(both(point + h)[1] - both(point - h)[1]) / 2e-5 for h in 1e-5 * np.eye(5)]
    assert_allclose(both(point)[0], differences, rtol=1e-5, atol=1e-6)


def test_orthants_tails_and_absent_bounds():
    rho = np.array([-0.999999, -0.5, 0.3, 0.999999])
    corr = np.eye(2) + rho[:, None, None] * (1 - np.eye(2))
    found = cl.mvn_logcdf(np.zeros(2), corr)
    assert_allclose(found, np.log(0.25 + np.arcsin(rho) / (2 * np.pi)), atol=1e-8)
    found = cl.mvn_logcdf([[np.nan], [1e-20]], [[1.0]], lower=[[40.0], [0.0]])
    assert_allclose(found, [-804.608442, -46.970640], atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"upper": [0, 0, 0], "cov": np.eye(2)}, "shape"),
        ({"upper": [0, 0], "cov": [[1, 2], [2, 1]]}, "positive"),
        ({"upper": [0, 0], "cov": np.eye(2), "lower": [1, 0]}, "lower"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        cl.mvn_logcdf(**arguments)
