"""The methods of `Lomax` that the contract of all marginals does not reach."""

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import copulalik as cl


def test_it_is_scipys_lomax():
    alpha, p = np.array([0.7, 1.5, 4.0]), np.array([[1e-12], [0.3], [0.999]])
    ours, theirs = cl.Lomax(3.0, alpha), stats.lomax(alpha, scale=3.0)
    x = theirs.ppf(p)
    assert_allclose(ours.icdf(p), x, rtol=1e-12)
    assert_allclose(ours.cdf(x), p + 0 * x, rtol=1e-12)
    assert_allclose(ours.log_prob(0.0), theirs.logpdf(0.0))
    assert_allclose(ours.mean, theirs.mean())
    assert_allclose(ours.variance, [np.inf, np.inf, theirs.var()[2]])
    draws = ours.sample(jax.random.key(0), (2000,))
    assert stats.kstest(theirs.cdf(draws).ravel(), "uniform").pvalue > 0.01
