"""The flexible marginal, the E-step and the M-step, each against something independent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import count_compilations
from scipy import optimize, special, stats

import copulalik as cl
from copulalik.analyses.copula.algorithms.em_steps import matched_noise
from copulalik.analyses.copula.correlation_constraints import (
    CorrelationConstraints,
    CorrelationStep,
    rescaled,
)
from copulalik.analyses.copula.imputation.score_draws import bounded_draws
from copulalik.likelihood.closed import gaps, gaps_numpy
from copulalik.populations.dependence.precision import complete_precision
from copulalik.populations.marginals.empirical import Empirical
from copulalik.populations.marginals.marginal import as_marginal

CENTRES, WIDTH = np.array([4.0, -1.0, 30.0, 0.5, 0.5]), 0.8


def random_corr(size, seed):
    factor = np.random.default_rng(seed).normal(size=(size, size + 3))
    return rescaled(factor @ factor.T)


def by_scipy(parameters, x):
    u = (x[:, None] - parameters[:-1]) / parameters[-1]
    terms = stats.norm.logpdf(u) - np.log(parameters[-1]), special.log_ndtr(u), special.log_ndtr(-u)
    return special.logsumexp(terms, -1) - np.log(len(CENTRES))


def test_the_mixture_and_its_gradient_hold_far_into_both_tails():
    x, at = np.array([-300, -9, -1, 0.5, 2, 17, 30, 45, 1e3]), np.append(CENTRES, WIDTH)

    def ours(parameters):
        marginal = as_marginal(cl.Semiparametric(parameters[:-1], parameters[-1]))
        return (jnp.stack([marginal.log_prob(x), *marginal.log_tails(x)]),) * 2

    slopes, values = jax.jit(jax.jacfwd(ours, has_aux=True))(at)
    np.testing.assert_allclose(values, by_scipy(at, x), rtol=1e-11, atol=1e-14)
    steps = [(by_scipy(at + h, x) - by_scipy(at - h, x)) / 2e-5 for h in 1e-5 * np.eye(len(at))]
    np.testing.assert_allclose(slopes, np.stack(steps, -1), rtol=1e-6, atol=1e-7)


def test_mixture_quantiles_draws_and_moments():
    mixture = cl.Semiparametric(CENTRES, WIDTH)

    def cdf(x):
        return special.ndtr((np.asarray(x)[:, None] - CENTRES) / WIDTH).mean(1)

    p = np.array([1e-200, 1e-9, 0.1, 0.5, 0.79, 0.81, 1 - 1e-9])
    np.testing.assert_allclose(cdf(mixture.icdf(p)), p, rtol=1e-9)
    draws = np.asarray(jax.jit(lambda key: mixture.sample(key, (20_000,)))(jax.random.key(0)))
    assert stats.kstest(draws, cdf).pvalue > 0.01
    assert (mixture.mean, mixture.variance) == pytest.approx((draws.mean(), draws.var()), rel=0.04)
    with pytest.raises(ValueError, match="at least one"):
        cl.Semiparametric(1.0, 1.0)


def test_empirical_scores_are_those_of_the_mean_ranks():
    x = np.array([3.0, 1.0, np.nan, 3.0, 7.0, 2.0])
    expected = special.ndtri(stats.rankdata(x, nan_policy="omit") / 6)
    marginal = Empirical.of(x, np.ones(6))
    np.testing.assert_allclose(marginal.score(x), expected)
    np.testing.assert_allclose(marginal.locate(expected), x)


def test_both_e_steps_agree_with_one_row_at_a_time():
    size, rng = 10, np.random.default_rng(0)
    corr, weight = random_corr(size, 0), rng.uniform(0, 2, 601)
    scores = rng.multivariate_normal(np.zeros(size), corr, 601)
    scores[rng.random(scores.shape) < rng.uniform(0, 0.9, (601, 1))] = np.nan
    weight[::50], scores[7] = 0, np.nan
    used = (weight > 0) & ~np.isnan(scores).all(1)

    def by_rows(corr, scores):
        total, products = 0.0, 0.0
        for z, w in zip(scores[used], weight[used], strict=True):
            seen = ~np.isnan(z)
            own = corr[np.ix_(seen, seen)]
            slopes = np.linalg.solve(own, corr[seen])
            mean, misfit = z[seen] @ slopes, z[seen] @ np.linalg.solve(own, z[seen])
            total -= w * (np.linalg.slogdet(2 * np.pi * own)[1] + misfit) / 2
            products += w * (np.outer(mean, mean) + corr - corr[:, seen] @ slopes)
        return total, products / weight[used].sum()

    table, (total, products) = gaps.Gaps.of(scores, weight), by_rows(corr, scores)
    change = random_corr(size, 1) - corr

    def moved(t):
        z = np.nan_to_num(table.value) * (1 + t)
        return gaps.log_scores(jnp.linalg.inv(corr + t * change), z, table)

    found, slope = jax.jit(jax.value_and_grad(moved, has_aux=True))(0.0)
    assert found[0] == pytest.approx(total, rel=1e-12)
    np.testing.assert_allclose(found[1], products, atol=1e-12)
    ahead, behind = (by_rows(corr + t * change, scores * (1 + t))[0] for t in (1e-6, -1e-6))
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)

    copula, on_host = gaps_numpy.expect(corr, scores[used], weight[used])
    assert copula + weight @ np.nansum(stats.norm.logpdf(scores), 1) == pytest.approx(total)
    np.testing.assert_allclose(on_host, products, atol=1e-12)


def test_any_entries_complete_to_the_precision_of_a_correlation():
    rng = np.random.default_rng(0)
    both = jax.jit(lambda matrix, change: jax.jvp(complete_precision, (matrix,), (change,)))
    for scale in (0.0, 0.01, 1.0, 30.0, 1e4):
        matrix, change = (np.triu(rng.normal(size=(6, 6)), 1) for _ in range(2))
        matrix, change = scale * (matrix + matrix.T), change + change.T
        precision, slope = both(matrix, change)
        assert np.linalg.eigvalsh(precision)[0] > 0
        np.testing.assert_allclose(np.linalg.inv(precision).diagonal(), 1, atol=1e-9)
        h = 1e-5 * max(scale, 1)
        ahead, behind = (both(matrix + t * change, change)[0] for t in (h, -h))
        np.testing.assert_allclose(slope, (ahead - behind) / (2 * h), atol=1e-5)


@pytest.mark.parametrize("penalty", [0.0, 0.02, 0.2])
@pytest.mark.parametrize("seed", range(3))
def test_the_sparse_step_meets_the_conditions_for_a_maximum(penalty, seed):
    target, zeros = random_corr(7, seed), ((0, 2), (1, 3), (0, 6))
    knowledge = CorrelationConstraints(7, zeros, penalty or None)
    step = CorrelationStep(knowledge, 1.0)
    corr = step.rescale(target)
    precision = step.precision(corr)
    np.testing.assert_allclose(precision @ corr, np.eye(7), atol=1e-9)
    assert all(precision[pair] == 0 for pair in zeros)
    pull, active = corr - target, knowledge.free & (precision != 0)
    np.testing.assert_allclose(pull[active], penalty * np.sign(precision[active]), atol=1e-9)
    assert (np.abs(pull[knowledge.free]) <= penalty + 1e-9).all()


def test_repeated_steps_reach_the_maximum_that_rescaling_misses():
    products, corr = np.array([[1.5, 0.5], [0.5, 0.7]]), np.eye(2)
    step = CorrelationStep(CorrelationConstraints(2), 1.0)
    for _ in range(60):
        corr = step.maximise(products, corr)
    best = optimize.minimize_scalar(
        lambda r: np.log(1 - r * r) + (2.2 - r) / (1 - r * r),
        bounds=(0, 0.9),
        options={"xatol": 1e-9},
    )
    assert corr[0, 1] == pytest.approx(best.x, abs=1e-6)
    assert abs(step.rescale(products)[0, 1] - best.x) > 0.02


def test_matched_noise_has_exact_moments_in_every_row():
    noise = matched_noise(np.random.default_rng(0), 20, 3, 5)
    np.testing.assert_allclose(noise.mean(0), 0, atol=1e-14)
    products = np.einsum("bin,bjn->nij", noise, noise) / 20
    np.testing.assert_allclose(products, np.tile(np.eye(3), (5, 1, 1)), atol=1e-13)


def test_draws_in_a_box_match_rejection_sampling():
    rng, corr, mean = np.random.default_rng(0), random_corr(4, 3), np.array([0.3, 0, -0.2, 1])
    lower, upper = np.array([[0.5, np.inf], [-np.inf, np.inf], [-np.inf, -0.5], [0, 1]]).T
    tried = rng.multivariate_normal(mean, corr, 300_000)
    kept = tried[((tried > lower) & (tried < upper)).all(1)]
    with count_compilations() as compiled:
        many = bounded_draws(mean, corr, lower, upper, 4000, rng)
    assert not compiled
    singly = np.vstack([bounded_draws(mean, corr, lower, upper, 1, rng) for _ in range(200)])
    for draws in (many, singly):
        assert ((draws >= lower) & (draws <= upper)).all()
        assert (stats.ks_2samp(draws, kept).pvalue > 0.003).all()
    np.testing.assert_allclose(np.cov(many.T), np.cov(kept.T), atol=0.06)
