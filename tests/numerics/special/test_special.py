import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from populations import cases
from populations.precise import expansion, log_tails
from scipy import special, stats

from copulalik.numerics.logspace import log1mexp, log_sum
from copulalik.numerics.special import elementary, normal
from copulalik.numerics.special.continued_fraction import overlap
from copulalik.numerics.special.incomplete_beta import beta_log_tails
from copulalik.numerics.special.incomplete_gamma import gamma_log_tails
from copulalik.numerics.special.log_gamma import gamma_log_density, log_beta

SHAPES = [1e-3, 0.03, 0.1, 0.3, 0.5, 1.0, 1.5, 2.5, 5.5, 7.99, 8.0, 12.5, 50.5, 1e3, 1e5]
SIZES = np.r_[np.exp(np.linspace(-700, 700, 999)), np.linspace(0.01, 3, 999)]


@pytest.mark.parametrize("name", ["log", "log1p", "expm1"])
def test_elementary_functions(name):
    x = np.r_[
        SIZES, -SIZES, np.finfo(float).tiny, np.finfo(float).max, 0, -1, np.inf, -np.inf, np.nan
    ]
    with np.errstate(all="ignore"):
        assert_allclose(jax.jit(getattr(elementary, name))(x), getattr(np, name)(x), rtol=2e-15)


def test_log1mexp():
    x = -SIZES[SIZES < 700]
    with mp.workdps(330):
        expected = [float(mp.log(-mp.expm1(point))) for point in x[::5]]
    assert_allclose(jax.jit(log1mexp)(x[::5]), expected, rtol=2e-15)
    value, slope = jax.jit(jax.value_and_grad(log1mexp))(-np.inf)
    assert value == slope == 0


def test_log_sum_of_nothing_has_no_gradient():
    value, slope = jax.jit(jax.value_and_grad(log_sum))(jnp.full(3, -jnp.inf))
    assert value == -np.inf
    assert (slope == 0).all()


def test_log_gamma_and_log_beta():
    a = np.array(SHAPES)
    assert_allclose(jax.jit(gamma_log_density)(a, 0 * a), -1 - special.gammaln(a), 2e-14)
    expected = [[float(mp.log(mp.beta(p, q))) for q in a] for p in a]
    assert_allclose(jax.jit(log_beta)(a[:, None], a), expected, rtol=1e-10, atol=2e-14)


# One shape at a time, since the slowest element of an array sets the depth for all.
@pytest.mark.parametrize("a", SHAPES)
def test_incomplete_gamma(a):
    switch = (a + float(overlap(a))) * np.array([1 - 1e-9, 1 + 1e-9])
    v = np.log(np.r_[switch, stats.gamma.isf([1e-30, 1e-3, 0.1, 0.4], a)])
    expected = special.gammainc(a, np.exp(v)), special.gammaincc(a, np.exp(v))
    assert_allclose(
        np.exp(gamma_log_tails(a, v)), expected, rtol=3e-11 if a < 0.01 or a > 100 else 1e-12
    )


@pytest.mark.parametrize("a", SHAPES)
def test_incomplete_beta(a):
    for b in SHAPES:
        switch = np.log((a + float(overlap(a))) / (b + float(overlap(b))))
        v = switch + np.array([-5, -1, -1e-9, 1e-9, 1, 5]) / np.sqrt(1 + min(a, b))
        x = special.expit(-np.abs(v))
        p, q = np.where(v < 0, a, b), np.where(v < 0, b, a)
        tails = np.array([special.betainc(p, q, x), special.betaincc(p, q, x)])
        expected = np.where(v < 0, tails, tails[::-1])
        assert_allclose(np.exp(beta_log_tails(a, b, v)), expected, rtol=1e-10, atol=1e-250)


def test_incomplete_gamma_at_extreme_arguments():
    below, above = gamma_log_tails(2.0, np.array([-1e5, -800, 100, 700, 800, np.nan]))
    assert_allclose(below, [-2e5 - np.log(2), -1600 - np.log(2), 0, 0, 0, np.nan])
    assert_allclose(above, [0, 0, -np.exp(100), -np.exp(700), -np.inf, np.nan])


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", "beta"])
def test_shape_derivatives_converge_where_the_fraction_is_slowest(family):
    """A whole shape ends the fraction early, but not its derivative."""
    if family == "gamma":
        function, law = gamma_log_tails, lambda a, v: cases.gamma(a)(mp.exp(v))
        points = [(a, np.log(a + overlap(a))) for a in (0.03, 0.3, 1, 2, 5.5, 8, 12.5, 60)]
    else:
        function, law = beta_log_tails, lambda a, b, v: cases.beta(a, b)(1 / (1 + mp.exp(-v)))
        pairs = [(0.1, 0.5), (1, 1), (2.5, 0.5), (2, 8), (300, 0.5), (40, 50)]
        points = [(a, b, np.log((a + overlap(a)) / (b + overlap(b)))) for a, b in pairs]
    tails = lambda x: jnp.stack(function(*x))  # noqa: E731
    derivatives = jax.jit(lambda x: (jax.jacrev(tails)(x), jax.hessian(tails)(x)))
    for *shapes, v in points:
        for point in (np.array([*shapes, v - 1e-9]), np.array([*shapes, v + 1e-9])):
            _, *expected = expansion(lambda *x: log_tails(*law(*x)[1:]), point)
            for got, want, error in zip(derivatives(point), expected, (1e-11, 1e-9), strict=True):
                assert_allclose(got, want, rtol=0, atol=error * np.abs(want).max())


@pytest.mark.parametrize(
    "function",
    [elementary.log, elementary.log1p, normal.log_cdf, lambda x: normal.quantile_of_log(-x)],
)
def test_second_derivatives_survive_a_scan(function):
    def scanned(x):
        return jax.lax.scan(lambda x, _: (function(x) ** 3, None), x, length=1)[0]

    found, expected = (
        jax.jit(jax.vmap(jax.hessian(f)))(np.array([0.01, 1.1, 3.0, 7.0]))
        for f in (scanned, lambda x: function(x) ** 3)
    )
    assert_allclose(found, expected, rtol=1e-7)
