"""Hard spot values, point masses, and the public tail functions."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from populations.cases import CASES, between
from populations.precise import expansion
from scipy import stats

from copulalik.populations.marginals.marginal import as_marginal
from copulalik.populations.mixture import Mixture
from copulalik.populations.tails import log_cdf, log_sf, quantile

INF = np.inf
SPOTS = {
    "normal": [((0, 1, 40, INF), -804.608442), ((0, 1, 0, 1e-20), -46.970640)],
    "gamma": [((2, 1, 30, 40), -26.566073), ((2, 1, 0, INF), 0.0)],
    "Student-t": [((5, 0, 1, -INF, -1e9), -101.366073), ((5, 0, 1, 0, INF), -np.log(2))],
}


@pytest.mark.parametrize(
    "name", ["normal", *(pytest.param(n, marks=pytest.mark.slow) for n in ("gamma", "Student-t"))]
)
def test_hard_intervals_with_gradients_and_hessians(name):
    case = CASES[name]

    def twice(x):
        mass = lambda x: as_marginal(case.build(*x[:-2])).log_interval(*x[-2:])  # noqa: E731
        value, gradient = jax.value_and_grad(mass)(x)
        return gradient, (value, gradient)

    expand = jax.jit(jax.jacfwd(twice, has_aux=True))
    for point, expected in SPOTS[name]:
        point = np.array(point, float)
        hessian, (value, gradient) = expand(point)
        units = np.ones(len(point))
        units[-2:] = min(point[-1] - point[-2], 1.0)

        def reference(*change, point=point, units=units):
            *parameters, lower, upper = (
                p + u * c for p, u, c in zip(point, units, change, strict=True)
            )
            law = case.law(*parameters)
            ends = (
                (0, 0, 1) if lower == -INF else law(lower),
                (0, 1, 0) if upper == INF else law(upper),
            )
            return [mp.log(between(*ends))]

        _, (slope,), (bend,) = expansion(reference, np.zeros(len(point)))
        assert_allclose(value, expected, atol=1e-6)
        if expected:
            assert_allclose(gradient * units, slope, rtol=1e-8, atol=1e-12)
            assert_allclose(hessian * np.outer(units, units), bend, rtol=1e-7, atol=1e-9)
        else:
            assert not gradient.any()
            assert not hessian.any()
        assert not gradient[np.isinf(point)].any()
        assert not hessian[np.isinf(point)].any()


@pytest.mark.parametrize(
    "kind",
    [
        Mixture,
        lambda w, parts: dist.MixtureGeneral(
            dist.Categorical(w), parts, support=dist.constraints.real
        ),
    ],
)
def test_a_mixture_with_a_point_mass(kind):
    mixture = kind(np.array([0.3, 0.7]), [dist.Delta(1.0), dist.Normal(0.5, 2.0)])
    t, smooth = np.array([-90.0, 0.0, 1.0, 2.0, 90.0]), stats.norm(0.5, 2.0)
    with np.errstate(divide="ignore"):
        below = np.logaddexp(np.log(0.3 * (t >= 1)), np.log(0.7) + smooth.logcdf(t))
        above = np.logaddexp(np.log(0.3 * (t < 1)), np.log(0.7) + smooth.logsf(t))
    assert_allclose([log_cdf(mixture, t), log_sf(mixture, t)], [below, above], 1e-12, 1e-15)

    foot = 0.7 * smooth.cdf(1.0)
    p = np.array([0, 0.1, foot + 1e-9, foot + 0.3, 0.99, 1, 1.5])
    expected = [-INF, smooth.ppf(0.1 / 0.7), 1, 1, smooth.isf(0.01 / 0.7), INF, np.nan]
    assert_allclose(quantile(mixture, p), expected, rtol=1e-12)

    lower, upper = np.array([[1.0, 1.0, 0.0, 1.5], [1.0, 2.0, 1.0, 2.0]])
    masses = 0.7 * (smooth.cdf(upper) - smooth.cdf(lower)) + 0.3 * (lower <= 1)
    got = jax.jit(lambda m: m.log_interval(lower, upper))(as_marginal(mixture))
    assert_allclose(np.exp(got), masses, rtol=1e-12)


def test_the_weight_of_a_point_mass_has_a_gradient():
    def log_below(weight, t):
        return log_cdf(Mixture([weight, 1 - weight], [dist.Delta(0.0), dist.Exponential(1.0)]), t)

    slopes = jax.jit(jax.vmap(jax.grad(log_below), (None, 0)))(0.2, np.array([-1.0, 0.0, 1.0]))
    assert_allclose(slopes, [0, 5, 1 / (np.e - 0.8)])


def test_same_family_mixture_with_parameters_in_each_row():
    locs, logits = np.array([[0.0, 3.0], [1.0, -2.0], [5.0, 5.5]]), np.log([0.25, 0.75])
    mixture = dist.MixtureSameFamily(dist.Categorical(logits=logits), dist.Normal(locs, 2.0))
    assert_allclose(np.exp(log_sf(mixture, 1.0)), stats.norm.sf(1.0, locs, 2) @ [0.25, 0.75])


def test_an_expanded_distribution_keeps_its_tails_and_shape():
    assert_allclose(log_sf(dist.Normal().expand((3,)), 10.0), np.full(3, -53.231285), strict=True)


def test_a_traced_negative_scale_is_not_a_mirror_image():
    assert jnp.isnan(jax.jit(lambda scale: log_cdf(dist.Normal(0.0, scale), 1.0))(-1.0))


def test_a_traced_infinite_truncation_bound():
    def log_below(loc, high):
        return log_cdf(dist.TruncatedNormal(loc, 1.0, low=0.0, high=high), 1.5)

    value, (slope, idle) = jax.jit(jax.value_and_grad(log_below, (0, 1)))(0.5, INF)
    law = CASES["normal above"].law
    want, (gradient,), _ = expansion(lambda m: [mp.log(law(m, 1, 0)(mp.mpf(1.5))[1])], [0.5])
    assert_allclose([value, slope, idle], [*want, *gradient, 0], rtol=1e-10)
