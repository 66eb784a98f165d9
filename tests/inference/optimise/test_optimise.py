import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from compilations import count_compilations
from numpy.testing import assert_allclose
from scipy import stats

from copulalik import FitWarning, map_estimate, mle
from copulalik._jax import programs

Y = np.random.default_rng(0).normal(3.0, 2.0, 50)


def normal(y):
    loc = numpyro.sample("loc", dist.Normal(0, 1))
    scale = numpyro.sample("scale", dist.HalfNormal(5))
    numpyro.deterministic("variance", scale**2)
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(loc, scale), obs=y)


def line(x, y):
    intercept = numpyro.sample("intercept", dist.Normal(0, 10))
    slope = numpyro.sample("slope", dist.Normal(0, 10))
    numpyro.sample("y", dist.Normal(intercept + slope * x, 1.0), obs=y)


def test_normal_matches_its_closed_form():
    fit, n, sd = mle(normal, Y), len(Y), Y.std()
    assert fit.converged
    assert_allclose(list(fit.params.values()), [Y.mean(), sd, sd**2], rtol=1e-8)
    errors = [sd / np.sqrt(n), sd / np.sqrt(2 * n), sd**2 * np.sqrt(2 / n)]
    assert_allclose(list(fit.stderr.values()), errors, rtol=1e-4)
    best = stats.norm.logpdf(Y, Y.mean(), sd).sum()
    assert_allclose([fit.log_likelihood, fit.aic], [best, 4 - 2 * best])
    assert_allclose(fit.bic, 2 * np.log(n) - 2 * best)
    assert fit.method is None
    assert "4 of 4 starts" in fit.summary()


@pytest.mark.parametrize(("factor", "shift"), [(1e40, 0), (1e-40, 0), (1, 1e9), (1e-6, 1)])
def test_the_optimiser_finds_the_units_that_the_priors_do_not_give(factor, shift):
    y = Y * factor + shift
    fit = mle(normal, y)
    assert fit.converged
    assert abs(fit.params["loc"] - y.mean()) < 1e-4 * y.std()
    assert_allclose(fit.params["scale"], y.std(), rtol=1e-5)
    assert_allclose(fit.stderr["loc"], y.std() / np.sqrt(len(y)), rtol=1e-3)


def test_map_is_the_mode_without_a_jacobian():
    def model(counts):
        numpyro.sample("k", dist.Poisson(numpyro.sample("rate", dist.Gamma(3, 2))), obs=counts)

    fit = map_estimate(model, np.array([1, 4, 2]))
    assert_allclose(fit.params["rate"], (3 + 7 - 1) / (2 + 3), rtol=1e-8)
    assert_allclose(fit.stderr["rate"], 3 / 5, rtol=1e-3)
    assert_allclose(fit.log_likelihood, stats.poisson.logpmf([1, 4, 2], 1.8).sum())
    assert fit.aic is None


def test_simplex_and_param_sites():
    def model(counts, y):
        p = numpyro.sample("p", dist.Dirichlet(jnp.ones(3)))
        numpyro.sample("k", dist.Multinomial(100, p), obs=counts)
        rate = numpyro.param("rate", 1.0, constraint=dist.constraints.positive)
        numpyro.sample("y", dist.Exponential(rate), obs=y)

    p = np.array([0.2, 0.3, 0.5])
    fit = mle(model, np.array([20, 30, 50]), model_kwargs={"y": Y**2})
    assert_allclose(fit.params["p"], p, rtol=1e-7)
    assert_allclose(fit.stderr["p"], np.sqrt(p * (1 - p) / 100), rtol=1e-3)
    assert_allclose(fit.params["rate"], 1 / np.mean(Y**2), rtol=1e-7)


@pytest.mark.parametrize("origin", [0, 2000, 1e5])
def test_nearly_collinear_parameters_keep_their_errors(origin):
    x = np.linspace(-1, 1, 50)
    fit = mle(line, x + origin, Y)
    assert fit.converged
    assert_allclose(fit.params["slope"], np.polyfit(x, Y, 1)[0], atol=1e-5)
    assert_allclose(fit.stderr["slope"], np.sum(x**2) ** -0.5, rtol=1e-4)


@pytest.mark.parametrize("combine", [jnp.add, jnp.multiply])
def test_a_singular_hessian_is_reported_and_spares_the_rest(combine):
    def model(y):
        a, b = (numpyro.sample(name, dist.Normal(1, 1)) for name in "ab")
        loc = numpyro.deterministic("loc", combine(a, b))
        numpyro.sample("y", dist.Normal(loc, numpyro.sample("scale", dist.HalfNormal(5))), obs=y)

    with pytest.warns(FitWarning, match="singular.*'a', 'b', whose"):
        fit = mle(model, Y)
    assert not fit.converged
    assert np.isnan([fit.stderr["a"], fit.stderr["b"]]).all()
    assert_allclose([fit.stderr["loc"], fit.stderr["scale"]], Y.std() / np.sqrt([50, 100]), 1e-3)


def scatter(y, error):
    loc = numpyro.sample("loc", dist.Normal(0, 5))
    extra = numpyro.sample("scatter", dist.HalfNormal(1))
    numpyro.sample("y", dist.Normal(loc, jnp.hypot(extra, error)), obs=y)


def test_a_boundary_is_reported():
    with pytest.warns(FitWarning, match="boundary of 'scatter'") as caught:
        fit = mle(scatter, Y, np.array(3.0))
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert not fit.converged
    assert fit.params["scatter"] < 1e-2
    assert np.isnan(fit.stderr["scatter"])
    assert_allclose(fit.stderr["loc"], 3 / np.sqrt(50), rtol=1e-4)
    assert "NOT CONVERGED" in fit.summary()
    assert "boundary" in fit.summary()


def test_a_start_on_the_plateau_by_a_boundary_escapes():
    fit = mle(scatter, Y, np.array(1.0), init={"scatter": 1e-12})
    assert_allclose(fit.params["scatter"], np.sqrt(Y.var() - 1), rtol=1e-6)


@pytest.mark.parametrize("rows", [400, 401])
def test_a_kinked_likelihood_gives_the_median_and_its_error(rows):
    def model(y):
        loc, scale = numpyro.param("loc", 0.0), numpyro.sample("scale", dist.HalfNormal(5))
        numpyro.sample("y", dist.Laplace(loc, scale), obs=y)

    y = np.random.default_rng(1).laplace(3, 2, rows)
    fit, scale = mle(model, y, starts=1), np.abs(y - np.median(y)).mean()
    assert_allclose(fit.log_likelihood, stats.laplace.logpdf(y, np.median(y), scale).sum(), 1e-7)
    assert_allclose(list(fit.stderr.values()), scale / np.sqrt(rows), rtol=0.25)


def test_several_starts_find_the_higher_maximum():
    def model():
        x = numpyro.sample("x", dist.Normal(0, 4))
        numpyro.factor("f", jnp.logaddexp(-2 * (x + 0.5) ** 2, 3 - 2 * (x - 4) ** 2))

    assert_allclose(mle(model, starts=1).params["x"], -0.5, atol=1e-5)
    fit = mle(model, starts=12)
    assert_allclose(fit.params["x"], 4, atol=1e-5)
    assert fit.bic is None


def test_running_out_of_steps_is_reported():
    with pytest.warns(FitWarning) as caught:
        fit = mle(normal, Y + 100, max_steps=1, starts=1)
    assert "did not converge" in str(caught[0].message)
    assert not fit.converged


def test_an_unbounded_likelihood_is_not_converged():
    with pytest.warns(FitWarning):
        assert not mle(normal, np.ones(50), starts=1).converged


def test_nan_everywhere_is_reported():
    with pytest.warns(FitWarning, match="every starting point"):
        fit = mle(normal, np.where(Y > 5, np.nan, Y))
    assert not fit.converged
    assert np.isnan(fit.params["loc"])
    assert "nothing was fitted" in " ".join(fit.summary().split())


def test_a_nan_start_is_reported_and_left():
    def model():
        x = numpyro.sample("x", dist.Normal(0, 2))
        numpyro.factor("f", jnp.log(x) - x)

    with pytest.warns(FitWarning, match="started elsewhere"):
        assert_allclose(mle(model, init={"x": -1.0}).params["x"], 1, rtol=1e-6)


@pytest.mark.parametrize(
    "optimizer", [optax.adam(0.1), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)]
)
def test_any_optax_optimiser(optimizer):
    fit = mle(normal, Y, optimizer=optimizer, starts=1)
    assert_allclose([fit.params["loc"], fit.params["scale"]], [Y.mean(), Y.std()], rtol=1e-7)


def test_precision_is_the_fits_own():
    with jax.enable_x64(False):
        single = jnp.asarray(Y)
        assert_allclose(mle(normal, Y).params["loc"], Y.mean(), rtol=1e-9)
        assert_allclose(mle(lambda: normal(Y)).params["loc"], Y.mean(), rtol=1e-9)
        assert_allclose(mle(normal, single).params["loc"], np.asarray(single, float).mean(), 1e-9)
        assert jnp.zeros(1).dtype == np.float32
    fit = mle(normal, Y, dtype="float32")
    assert fit.params["loc"].dtype == np.float32
    assert_allclose([fit.params["loc"], fit.stderr["loc"]], [Y.mean(), Y.std() / 50**0.5], 2e-3)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_float32_does_not_take_a_skewed_maximum_for_a_kink(count):
    def model(count):
        log_rate = numpyro.sample("log_rate", dist.Normal(0, 2))
        numpyro.sample("count", dist.Poisson(jnp.exp(log_rate)), obs=count)
        numpyro.factor("other rows", -2000.0)  # whose rounding calls for long steps

    fit = mle(model, np.array(count), dtype="float32", starts=1)
    assert_allclose(fit.stderr["log_rate"], count**-0.5, rtol=0.01)


def test_a_new_table_or_a_map_fit_compiles_nothing():
    with count_compilations() as first:
        mle(normal, Y[:33])
    with count_compilations() as again:
        assert_allclose(mle(normal, Y[-33:]).params["loc"], Y[-33:].mean())
        map_estimate(normal, Y[:33])
    assert first
    assert not again


def test_a_changed_closure_is_never_served_from_the_cache():
    y, offset = np.tile(Y, 40), 0.0

    def model():
        normal(y + offset)

    assert_allclose(mle(model, starts=1).params["loc"], Y.mean())
    offset, y[1000] = 1.0, y[1000] + 2000
    assert_allclose(mle(model, starts=1).params["loc"], Y.mean() + 2)


def test_a_model_may_use_numpy_on_its_arguments():
    assert_allclose(
        mle(lambda y: normal(np.log(y[y > 0])), Y).params["loc"], np.log(Y[Y > 0]).mean()
    )


def test_the_cache_is_bounded():
    built = []
    for key in [*range(programs.CAPACITY + 1), programs.CAPACITY, 0]:
        programs.remembered(("test", key), lambda key=key: built.append(key))
    assert built == [*range(programs.CAPACITY + 1), 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": {"mean": 1}}, "init names.*mean"),
        ({"init": {"scale": -1}}, "'scale'.*support"),
        ({"init": {"loc": [1, 2]}}, "shape"),
        ({"starts": 0}, "starts"),
        ({"dtype": int}, "dtype"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        mle(normal, Y, **options)


def test_bad_models():
    with pytest.raises(ValueError, match="observes nothing"):
        mle(lambda: numpyro.sample("x", dist.Normal()))
    with pytest.raises(ValueError, match="'k' is discrete"):
        mle(lambda: numpyro.sample("k", dist.Poisson(1.0)))
