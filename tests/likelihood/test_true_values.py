"""The true values and mixture components, given the data."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from likelihood import brute
from likelihood.adaptive.test_two_variables import LAWS, axis_of
from likelihood.tables import correlation, every_mix
from numpy.testing import assert_allclose
from scipy import special, stats

import copulalik as cl


@pytest.mark.slow
def test_summaries_and_draws_equal_brute_force():
    data = every_mix(LAWS, 0.7, kinds="vumV")
    marginals = [dist.LogNormal(0.1, 0.6), dist.LogNormal(0.5, 1.2)]
    found = cl.true_values(cl.Copula(marginals, correlation(np.array(0.7))), data, draws=2000)
    for i in range(len(data)):
        axes = [axis_of(law, *brute.cell_of(data, i, k)) for k, law in enumerate(LAWS)]
        joint = special.softmax(brute.pair_terms(*axes, 0.7))
        for k, (_, t, _) in enumerate(axes):
            if len(t) == 1:
                assert (found.draws[:, i, k] == t).all() and found.sd[i, k] == 0
                assert found.lower[i, k] == found.upper[i, k] == found.mean[i, k] == t[0]
                continue
            weight = joint.sum(1 - k)
            mean, sd = weight @ t, np.sqrt(weight @ (t - weight @ t) ** 2)
            levels = np.cumsum(weight) - weight / 2
            assert found.mean[i, k] == pytest.approx(mean, abs=0.02 * sd)
            assert found.sd[i, k] == pytest.approx(sd, rel=0.05)
            ends = found.lower[i, k], found.median[i, k], found.upper[i, k]
            assert_allclose(np.interp(ends, t, levels), [0.16, 0.5, 0.84], atol=0.01)
            assert stats.kstest(np.interp(found.draws[:, i, k], t, levels), "uniform").pvalue > 1e-4
    both_missing = np.log(found.draws[:, np.asarray(data.missing).all(1)][:, 0])
    assert np.corrcoef(both_missing.T)[0, 1] == pytest.approx(0.7, abs=0.04)


def test_one_normal_variable_shrinks_towards_its_population():
    data = cl.Measurements([3.0, np.nan], [1.0, 0.0], upper=[np.nan, 1.0])
    found = jax.jit(lambda data: cl.true_values(dist.Normal(1.0, 2.0), data, draws=50))(data)
    assert_allclose(found.mean[:, 0], [2.6, 1 - 2 * np.sqrt(2 / np.pi)], atol=1e-3)
    assert_allclose(found.sd[:, 0], [np.sqrt(0.8), 2 * np.sqrt(1 - 2 / np.pi)], atol=1e-3)
    assert (found.draws[:, 1] <= 1).all()


def test_membership_follows_bayes_rule():
    data = cl.Measurements([0.0, 3.0, np.nan, np.nan], 0.6, lower=[np.nan, np.nan, 2.0, np.nan])
    truth = cl.Mixture([0.8, 0.2], [dist.Normal(0.0, 0.8), dist.Normal(3.0, 0.8)])
    law = stats.norm([0, 3])
    joint = np.array([law.pdf(0), law.pdf(3), law.sf(2), [1, 1]]) * [0.8, 0.2]
    found = jax.jit(cl.membership)(truth, data)
    assert_allclose(found, joint / joint.sum(1, keepdims=True), rtol=1e-9)


@pytest.mark.slow
def test_membership_in_one_marginal_of_a_copula_uses_the_other_variable():
    x = cl.Mixture([0.5, 0.5], [dist.Normal(-4.0, 0.5), dist.Normal(4.0, 0.5)])
    truth = cl.Copula([x, dist.Normal()], correlation(np.array(0.6)))
    found = cl.membership(truth, cl.Measurements([[np.nan, 1.0], [-4.0, 1.0]]))
    assert_allclose(found[:, 1], [stats.norm.cdf(0.6 / 0.8), 0], atol=5e-3)


def test_a_multivariate_normal_has_a_normal_posterior():
    cov, data = (
        np.array([[2.0, 0.9], [0.9, 1.0]]),
        cl.Measurements([[1.0, np.nan], [1.0, 2.0]], [0.5, 0.0]),
    )
    found = cl.true_values(dist.MultivariateNormal(np.zeros(2), cov), data, draws=2000)
    gain, variance = cov[0] / 2.25, 1 / (4 + 1 / 1.19)
    assert_allclose(found.mean, [gain, [variance * (4 + 1.8 / 1.19), 2.0]])
    assert_allclose(found.sd**2, [np.diag(cov) - gain * cov[0], [variance, 0.0]], atol=1e-9)
    assert_allclose(found.upper - found.median, stats.norm.ppf(0.84) * found.sd, atol=1e-3)
    assert_allclose(np.cov(found.draws[:, 0].T), cov - np.outer(gain, cov[0]), atol=0.05)
