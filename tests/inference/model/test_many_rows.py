import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density
from scipy import stats

import copulalik as cl
from copulalik._jax import rows
from copulalik.inference.model.problem import Problem
from copulalik.inference.objective import LIKELIHOOD
from copulalik.inference.optimise import optax_descent

RNG = np.random.default_rng(0)
X = RNG.normal(size=2000)
DATA = cl.Measurements(1 + 2 * X + 0.5 * RNG.normal(size=2000), 0.3)


def waves(shared, own, level):
    def wave(x, _):
        return jnp.sin(shared * x).sum()

    return rows.map_rows(wave, own, level=level, group=level % 2, chunk=16).sum()


def test_blocks_give_the_value_and_derivatives_of_the_plain_sum(monkeypatch):
    monkeypatch.setattr(rows, "MOST_SLOPES", 300)
    shared, own, level = np.array([0.5, 1.0, 2.0]), X[:101], np.arange(101) % 4 - 1
    value, slopes = jax.jit(jax.value_and_grad(waves, (0, 1)))(shared, own, level)
    phase, used = shared * own[:, None], (level >= 0)[:, None]
    assert_allclose(value, (used * np.sin(phase)).sum())
    assert_allclose(slopes[0], (used * np.cos(phase) * own[:, None]).sum(0))
    assert_allclose(slopes[1], (used * np.cos(phase) * shared).sum(1))
    bends = jax.jit(jax.hessian(waves))(shared, own, level)
    assert_allclose(bends, np.diag(-(used * np.sin(phase) * own[:, None] ** 2).sum(0)))


def test_a_gradients_memory_does_not_grow_with_rows_times_parameters():
    shapes = [((2500,), float), ((10**6,), float), ((10**6,), np.int32)]
    program = jax.jit(jax.grad(waves)).lower(*(jax.ShapeDtypeStruct(*s) for s in shapes)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2e8  # all slopes would take 2e10


def test_constants_do_not_count_towards_the_slopes_that_call_for_blocks(monkeypatch):
    monkeypatch.setattr(rows, "MOST_SLOPES", 300)
    nodes = np.linspace(0, 1, 50)

    def total(scale, nodes):
        return rows.map_rows(lambda x, _: jnp.sin(scale * x * nodes).sum(), X[:101]).sum()

    def recomputes(function, *args):
        return "prevent_cse" in str(jax.make_jaxpr(function)(*args))

    assert recomputes(total, 2.0, nodes)
    assert not recomputes(lambda scale: total(scale, nodes), 2.0)


def line(x, data):
    intercept, slope = (numpyro.sample(name, dist.Normal(0.0, 5.0)) for name in "ab")
    cl.observe("y", dist.Normal(intercept + slope * x, 0.4), data)


def test_minibatches_approach_the_maximum_and_the_fit_ends_on_it():
    best, error = np.polyfit(X, DATA.value[:, 0], 1)[::-1], 0.5 / np.sqrt(len(X))
    approach = optax_descent.on_minibatches(
        Problem(line, (X, DATA)), LIKELIHOOD, optax.adam(0.02), 64
    )
    assert_allclose(approach(np.zeros(2), 1000, np.random.default_rng(0)), best, atol=1.5 * error)
    fit = cl.mle(line, X, DATA, optimizer=optax.adam(0.02), batch_size=64, max_steps=50, starts=1)
    assert_allclose([fit.params["a"], fit.params["b"]], best, rtol=1e-7)
    assert_allclose(fit.stderr["a"], error, rtol=1e-2)


def test_bad_minibatches():
    for size in (0, 2001):
        with pytest.raises(ValueError, match="batch_size is"):
            cl.mle(line, X, DATA, optimizer=optax.adam(0.02), batch_size=size)
    with pytest.raises(ValueError, match="as arguments"):
        cl.mle(lambda: line(X, DATA), optimizer=optax.adam(0.02), batch_size=8)
    with pytest.raises(TypeError, match="optax"):
        cl.mle(line, X, DATA, batch_size=8)


def subsampled(data):
    loc = numpyro.sample("loc", dist.Normal(0.0, 5.0))
    with numpyro.plate("rows", len(data), subsample_size=200) as picked:
        cl.observe("y", dist.Normal(loc, 0.4), data[picked])


def test_a_subsampling_plate_scales_its_rows_up_to_the_table():
    picked = np.arange(5, 2000, 10)
    found = jax.jit(lambda at: log_density(subsampled, (DATA,), {}, at)[0])
    expected = 10 * stats.norm.logpdf(DATA.value[picked], 0.7, 0.5).sum()
    assert_allclose(found({"loc": 0.7, "rows": picked}), expected + stats.norm.logpdf(0.7, 0, 5))


@pytest.mark.slow
@pytest.mark.optimised
def test_svi_under_a_subsampling_plate_finds_the_posterior():
    guide, rate = AutoNormal(subsampled), optax.exponential_decay(0.05, 20_000, 0.01)
    svi = SVI(subsampled, guide, optax.adam(rate), Trace_ELBO())
    params = svi.run(jax.random.key(0), 20_000, DATA, progress_bar=False).params
    assert_allclose(params["loc_auto_loc"], DATA.value.mean(), atol=0.02)
    assert_allclose(params["loc_auto_scale"], 0.5 / np.sqrt(len(X)), rtol=0.4)


def plain_line(x, y):
    intercept, slope = (numpyro.sample(name, dist.Normal(0.0, 5.0)) for name in "ab")
    numpyro.sample("y", dist.Normal(intercept + slope * x, 0.5), obs=y)


def test_float32_gives_the_least_squares_line_of_many_rows():
    x, noise = np.random.default_rng(1).normal(size=(2, 200_000))
    y = 100 + 2 * x + 0.5 * noise
    fit = cl.mle(plain_line, x, y, dtype="float32", init={"a": 90.0})
    best = stats.linregress(x, y)
    assert abs(fit.params["a"] - best.intercept) < 0.1 * best.intercept_stderr
    assert abs(fit.params["b"] - best.slope) < 0.1 * best.stderr
    assert_allclose(fit.stderr["b"], best.stderr, rtol=0.02)
    expected = stats.norm.logpdf(y, fit.point[0] + fit.point[1] * x, 0.5).sum()
    assert_allclose(fit.log_likelihood, expected, rtol=1e-12)


def test_a_float32_fit_that_rounding_has_moved_says_so():
    def shifted(y):
        loc = numpyro.sample("loc", dist.Normal())
        numpyro.sample("y", dist.Normal(loc, 0.5), obs=jax.lax.optimization_barrier(y + 4e6) - 4e6)

    with pytest.warns(cl.FitWarning, match="float32"):
        assert not cl.mle(shifted, 0.1 + 0.001 * X, dtype="float32", starts=1).converged


@pytest.mark.parametrize("y", [2459000.5 + X, 1e-20 * X, 1e40 * X])
def test_float32_refuses_a_table_that_it_cannot_resolve(y):
    with pytest.raises(cl.DataError, match=r"'time'.*float32"):
        cl.mle(line, X, cl.Measurements(y, names="time"), dtype="float32")
    with pytest.raises(ValueError, match="float32 cannot resolve"):
        cl.mle(line, y, DATA, dtype="float32")
