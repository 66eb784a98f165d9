"""Copula and Mixture as NumPyro distributions."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions.transforms import biject_to
from scipy import integrate, stats

from copulalik.populations.copula import Copula
from copulalik.populations.mixture import Mixture

CORR = np.array([[1.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 1.0]])
PAIR = [dist.Normal(), dist.Normal()]
log_prob = jax.jit(lambda population, value: population.log_prob(value))
sample = jax.jit(lambda population: population.sample(jax.random.key(0), (20_000,)))


def inflated(weight):
    return Mixture([weight, 1 - weight], [dist.Delta(0.0), dist.Exponential(1.0)])


def copula_density(laws, corr, t):
    z = np.array([stats.norm.ppf(law.cdf(x)) for law, x in zip(laws, t, strict=True)])
    own = sum(law.logpdf(x) for law, x in zip(laws, t, strict=True))
    return own + stats.multivariate_normal(cov=corr).logpdf(z) - stats.norm.logpdf(z).sum()


def test_log_prob_with_parameters_in_each_row():
    shape, t = np.array([0.7, 2.0, 5.0]), np.array([[0.5, 1, -2], [3, 0.2, 0], [1, -1, 4]])
    corr = np.stack([CORR, np.eye(3), CORR[::-1, ::-1]])
    marginals = [dist.LogNormal(0.0, 0.5), dist.Weibull(1.5, shape), dist.Logistic()]
    copula = Copula(marginals, corr_cholesky=np.linalg.cholesky(corr))
    assert (copula.batch_shape, copula.event_shape) == ((3,), (3,))
    laws = [[stats.lognorm(0.5), stats.weibull_min(k, scale=1.5), stats.logistic()] for k in shape]
    expected = [copula_density(laws[i], corr[i], t[i]) for i in range(2)]
    assert_allclose(log_prob(copula, t), [*expected, -np.inf], rtol=1e-12)


def test_normal_marginals_far_out_and_their_gradient():
    t = np.array([45.0, -30.0])
    value, slope = jax.jit(jax.value_and_grad(lambda r: Copula(PAIR, r).log_prob(t)))(0.5)
    exact = lambda r: stats.multivariate_normal(cov=[[1, r], [r, 1]]).logpdf(t)  # noqa: E731
    assert_allclose([value, slope], [exact(0.5), (exact(0.5 + 1e-6) - exact(0.5 - 1e-6)) / 2e-6])


@pytest.mark.slow
def test_point_masses_in_two_variables():
    weights, joint = np.array([0.3, 0.55]), stats.multivariate_normal(cov=CORR)
    copula = Copula([*map(inflated, weights), dist.Normal()], CORR)
    top, z = stats.norm.ppf(weights), stats.norm.isf((1 - weights) * np.exp(-1.2))
    slope = (1 - weights) * np.exp(-1.2) / stats.norm.pdf(z)
    expected = [
        integrate.dblquad(lambda b, a: joint.pdf([a, b, 0.4]), -9, top[0], -9, top[1])[0],
        integrate.quad(lambda a: joint.pdf([a, z[1], 0.4]), -9, top[0])[0] * slope[1],
        integrate.quad(lambda b: joint.pdf([z[0], b, 0.4]), -9, top[1])[0] * slope[0],
        joint.pdf([*z, 0.4]) * slope.prod(),
    ]
    t = np.array([[0, 0, 0.4], [0, 1.2, 0.4], [1.2, 0, 0.4], [1.2, 1.2, 0.4]])
    assert_allclose(np.exp(log_prob(copula, t)), expected, rtol=1e-7)

    def summed(w):
        return Copula([*map(inflated, w), dist.Normal()], CORR).log_prob(t).sum()

    total = jax.jit(summed)
    steps = [(total(weights + h) - total(weights - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert_allclose(jax.jit(jax.grad(summed))(weights), steps, rtol=1e-6)


def test_copula_draws_have_the_marginals_and_the_correlation():
    laws = [stats.lognorm(0.5), stats.gumbel_r(), stats.uniform(1, 2)]
    marginals = [dist.LogNormal(0.0, 0.5), dist.Gumbel(), dist.Uniform(1.0, 3.0)]
    draws = sample(Copula(marginals, CORR))
    ranks = [law.cdf(x) for law, x in zip(laws, draws.T, strict=True)]
    assert min(stats.kstest(u, "uniform").pvalue for u in ranks) > 1e-3
    assert_allclose(np.corrcoef(stats.norm.ppf(ranks)), CORR, atol=0.025)


def test_mixture_with_a_point_mass_and_weights_in_each_row():
    weight = np.array([0.0, 0.25, 0.8])
    mixture = inflated(weight)
    expected = [[1, 0.25, 0.8], (1 - weight) * np.exp(-2), [0, 0, 0]]
    assert_allclose(np.exp(log_prob(mixture, np.array([[0.0], [2.0], [-1.0]]))), expected)
    draws = np.asarray(sample(mixture))
    assert_allclose((draws == 0).mean(0), weight, atol=0.012)
    mean, variance = jax.jit(lambda m: (m.mean, m.variance))(mixture)
    assert_allclose([mean, variance], [1 - weight, 1 - weight**2])
    assert_allclose(draws.mean(0), mean, atol=0.03)


def test_mixture_of_populations():
    wide = dist.MultivariateNormal(np.array([4.0, 0.0]), 9 * np.eye(2))
    mixture = Mixture([0.8, 0.2], [Copula([dist.LogNormal(), dist.Normal()], 0.6), wide])
    t = np.array([[1.5, 0.3], [-2.0, 1.0]])
    expected = 0.2 * stats.multivariate_normal([4, 0], 9).pdf(t)
    expected[0] += 0.8 * np.exp(copula_density([stats.lognorm(1), stats.norm], CORR[:2, :2], t[0]))
    assert_allclose(np.exp(log_prob(mixture, t)), expected, rtol=1e-12)
    assert_allclose(np.mean(sample(mixture), 0), [0.8 * np.exp(0.5) + 0.8, 0], atol=0.07)


def test_a_sampler_can_move_within_the_support():
    marginals = [dist.Normal(), dist.Pareto(2.0, 1.0), dist.Uniform(1.0, 3.0)]

    @jax.jit
    def there_and_back(free):
        transform = biject_to(Copula(marginals).support)
        t = transform(free)
        slopes = jax.jacfwd(transform)(free).diagonal()
        return t, transform.inv(t), transform.log_abs_det_jacobian(free, t), slopes

    t, back, log_volume, slopes = there_and_back(free := np.array([-1.0, 1.0, 0.0]))
    assert_allclose([t, back], [[-1, 2 + np.e, 2], free], atol=1e-14)
    assert_allclose(log_volume, np.log(slopes).sum())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Copula(dist.Normal()), "must be a list"),
        (lambda: Copula([dist.Normal(), dist.Geometric(0.5)]).log_prob([0, 1]), "is discrete"),
        (lambda: Copula([dist.Normal, dist.Normal]), "Pass an instance"),
        (lambda: Copula(PAIR, np.array([0.2, 1.5])), r"corr\[1\] is 1.5"),
        (lambda: Copula(PAIR, 1.0), "not positive definite"),
        (lambda: Copula(PAIR, CORR), "there are 2 marginals"),
        (lambda: Copula(PAIR, [[1, 0.5], [0.2, 1]]), "not symmetric"),
        (lambda: Copula(PAIR, [[0.5, 0], [0, 1]]), "diagonal must be 1"),
        (lambda: Copula(PAIR, 0.5, corr_cholesky=np.eye(2)), "only one"),
        (lambda: Copula(PAIR, corr_cholesky=CORR[:2, :2]), "lower triangular"),
        (lambda: Copula(PAIR, corr_cholesky=2 * np.eye(2)), "length 1"),
        (lambda: Copula([dist.Normal(np.zeros(3)), dist.Normal(np.zeros(4))]), "do not broadcast"),
        (lambda: Copula(PAIR).log_prob(np.zeros(3)), "last axis"),
        (lambda: Mixture([0.5, 0.6], PAIR), "is 1.1, not 1"),
        (lambda: Mixture([-0.5, 1.5], PAIR), r"weights\[0\] is -0.5"),
        (lambda: Mixture([1.0], PAIR), "there are 2 components"),
        (lambda: Mixture([0.5, 0.5], [dist.Normal(), Copula(PAIR)]), "event shape"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
