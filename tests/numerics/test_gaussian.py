"""Conditioning against the textbook formula, and truncated draws against SciPy and rejection."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose
from scipy import stats

from copulalik.numerics import gaussian, truncated_normal

KNOWN = np.array([[1, 0, 1, 0], [0, 1, 1, 0], [0, 0, 1, 1]], bool)
RNG = np.random.default_rng(0)
COV, MEAN, VALUE = np.cov(RNG.normal(size=(4, 7))), *RNG.normal(size=(2, 4))


def textbook(a):
    own, cross = COV[np.ix_(a, a)], COV[np.ix_(~a, a)]
    gain = cross @ np.linalg.inv(own)
    log_density = stats.multivariate_normal.logpdf(VALUE[a], MEAN[a], own)
    return log_density, MEAN[~a] + gain @ (VALUE - MEAN)[a], COV[np.ix_(~a, ~a)] - gain @ cross.T


@jax.jit
def by_entries(mean, cov, value, known):
    log_density, mean, cov = gaussian.condition_entries(mean, cov, value, known, range(4), range(4))
    full = [[cov[max(i, j)][min(i, j)] for j in range(4)] for i in range(4)]
    return log_density, jnp.stack(mean), jnp.array(full)


@pytest.mark.parametrize("condition", [jax.jit(gaussian.condition), by_entries])
def test_conditioning_a_covariance(condition):
    for a in KNOWN:
        found = condition(MEAN, COV, np.where(a, VALUE, np.nan), a)
        log_density, mean, cov = map(np.asarray, found)
        for got, expected in zip((log_density, mean[~a], cov[~a][:, ~a]), textbook(a), strict=True):
            assert_allclose(got, expected, 1e-12)


@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize(
    "run", [gaussian.condition_precision, jax.jit(gaussian.condition_precision)]
)
def test_conditioning_a_precision(run, padded):
    columns, count = np.argsort(KNOWN, 1, kind="stable"), np.full(3, 2)
    unknown = (columns, count) if padded else (columns[:, :2],)
    mean, cov, log_det = map(np.asarray, run(np.linalg.inv(COV), KNOWN * (VALUE - MEAN), *unknown))
    assert not mean[2:].any() and not cov[2:].any()
    for i, a in enumerate(KNOWN):
        _, expected_mean, expected_cov = textbook(a)
        assert_allclose(MEAN[~a] + mean[:2, i], expected_mean, 1e-12)
        assert_allclose(cov[:2, :2, i], expected_cov, 1e-12)
        assert_allclose(log_det[i], -np.linalg.slogdet(expected_cov)[1], 1e-12)


@pytest.mark.parametrize("bracketed", [False, True])
@pytest.mark.parametrize("compiled", [False, True])
def test_truncated_quantiles_match_scipy_far_out(compiled, bracketed):
    bounds = [[-inf, -50], [40, inf], [-inf, inf], [-inf, 9], [-3, inf]]
    bounds += [[-1, 2], [8, 8.1], [-45, -44], [0.5, 0.5001]] * bracketed
    (lower, upper), p = np.array(bounds).T, np.array([[1e-6], [0.01], [0.5], [0.9], [1 - 1e-6]])
    run = (
        jax.jit(truncated_normal.quantile, static_argnums=3)
        if compiled
        else truncated_normal.quantile
    )
    z, log_mass = map(np.asarray, run(lower, upper, p, bracketed))
    assert_allclose(z, stats.truncnorm.ppf(p, lower, upper), atol=1e-9)
    log_ratio = stats.norm.logpdf(z[2]) - stats.truncnorm.logpdf(z[2], lower, upper)
    assert_allclose(log_mass, log_ratio, atol=1e-9)


@pytest.mark.parametrize("compiled", [False, True])
def test_draws_in_a_box_match_rejection_sampling(compiled):
    rng, cov = np.random.default_rng(1), COV[:3, :3]
    lower, upper = np.array([[0.2, inf], [-inf, 0], [-0.5, 1]]).T
    tried = rng.multivariate_normal(np.zeros(3), cov, 200_000)
    kept = tried[((tried > lower) & (tried < upper)).all(1)]

    def run(cov, *uniforms):
        return truncated_normal.in_box(cov, lower, upper, (False, False, True), *uniforms)

    uniforms = rng.random((3, 4000)), rng.random(2000), rng.random((3, 3, 2000))
    draws = np.asarray((jax.jit(run) if compiled else run)(cov, *uniforms)).T
    assert (stats.ks_2samp(draws, kept).pvalue > 0.003).all()
    assert_allclose(np.cov(draws.T), np.cov(kept.T), atol=0.04)
