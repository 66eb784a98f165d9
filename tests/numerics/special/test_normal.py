import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from populations.precise import expansion
from scipy import special

from copulalik.numerics.special import normal


def with_derivatives(function):
    both = lambda x: (function(x), jax.grad(function)(x), jax.hessian(function)(x))  # noqa: E731
    return jax.jit(jax.vmap(both))


def test_log_cdf_and_two_derivatives():
    x = np.array([-1e6, -3e4, -95, -85, -40, -26.6, -9.3, -1, -1e-9, 0, 1e-9, 0.7, 5, 12, 30])
    log_cdf = lambda x: [mp.log(mp.ncdf(x)) if x < 1 else mp.log1p(-mp.ncdf(-x))]  # noqa: E731
    expected = zip(*(expansion(log_cdf, [point]) for point in x), strict=True)
    got = with_derivatives(normal.log_cdf)(x)
    for have, want, tolerance in zip(got, expected, (3e-13, 3e-13, 1e-10), strict=True):
        assert_allclose(have, np.ravel(want), rtol=tolerance)


def test_log_cdf_at_infinity():
    value, slope, bend = with_derivatives(normal.log_cdf)(np.array([-np.inf, np.inf]))
    assert_allclose([value, slope, bend], [[-np.inf, 0], [0, 0], [0, 0]])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 5e-14), (np.float32, 2e-6)])
def test_quantile_of_log(dtype, tolerance):
    top = np.finfo(dtype).maxexp * 0.29
    log_p = -np.r_[np.logspace(-top, top, 3000), np.linspace(0.01, 60, 3000), 0, np.inf]
    got = jax.jit(normal.quantile_of_log)(log_p := log_p.astype(dtype))
    assert got.dtype == dtype
    near = log_p > -1e3  # beyond, SciPy's inverse is the less accurate: go forwards instead
    assert_allclose(got[near], special.ndtri_exp(log_p[near].astype(float)), tolerance, tolerance)
    assert_allclose(special.log_ndtr(np.asarray(got, float)[~near]), log_p[~near], tolerance)


def test_quantile_undoes_log_cdf_with_its_derivatives():
    x = np.array([-300.0, -40, -2, 0, 0.5, 8, 15])
    value, slope, bend = with_derivatives(lambda x: normal.quantile_of_log(normal.log_cdf(x)))(x)
    assert_allclose([value, slope, bend], [x, np.ones(7), np.zeros(7)], atol=1e-10)


def test_mills_ratio():
    x = np.r_[0, np.logspace(-3, 8, 200)]
    expected = special.erfcx(x / np.sqrt(2)) * np.sqrt(np.pi / 2)
    assert_allclose(jax.jit(normal.mills_ratio)(x), expected, rtol=2e-14)


def test_log_interval_and_two_derivatives():
    rng = np.random.default_rng(0)
    lower = rng.normal(size=24) * np.repeat([1, 20], 12)
    bounds = np.c_[lower, lower + 10 ** rng.uniform(-6, 1, 24)]
    function = with_derivatives(lambda b: normal.log_interval(*b))

    def reference(a, b):
        return [mp.log(mp.ncdf(b) - mp.ncdf(a) if a < 0 else mp.ncdf(-a) - mp.ncdf(-b))]

    for point, *got in zip(bounds, *function(bounds), strict=True):
        for have, (want,) in zip(got, expansion(reference, point), strict=True):
            assert_allclose(have, want, rtol=0, atol=1e-10 * np.abs(want).max())

    bounds[:4] = [[-np.inf, np.inf], [40, np.inf], [-np.inf, -40], [2, 2]]
    value, slope, bend = (x[:4] for x in function(bounds))
    assert_allclose(value, [0, -804.608442, -804.608442, -np.inf], atol=1e-6)
    assert jnp.isfinite(bend).all()
    assert (slope[np.isinf(bounds[:4])] == 0).all()
