import _thread
import threading

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from compilations import count_compilations
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from copulalik import FitWarning, nuts
from copulalik.inference.nuts import chain
from copulalik.inference.result import diagnostics

pytestmark = pytest.mark.optimised

COUNTS = np.array([0, 1, 0])


def conjugate(counts, unit):
    """Skewed, bounded and strongly correlated parts, each with a known posterior."""
    rate = numpyro.sample("rate", dist.Gamma(1.5, 1.0))
    numpyro.sample("counts", dist.Poisson(rate), obs=counts)
    numpyro.sample("share", dist.Beta(2.0, 5.0))
    a = numpyro.sample("a", dist.Normal(0.0, unit))
    b = numpyro.sample("b", dist.Normal(a / unit, 0.01))
    numpyro.deterministic("gap", b - a / unit)


def sample(counts=COUNTS, unit=1.0, **options):
    return nuts(conjugate, counts, np.array(unit), **{"progress": False, **options})


@pytest.mark.parametrize("unit", [1.0, 1e-30])
def test_draws_follow_the_known_posterior(unit):
    with jax.enable_x64(False):
        fit = sample(unit=unit, draws=20_000, target_accept=0.9)
    assert fit.converged
    assert fit.draws["a"].shape == (4, 20_000)
    assert fit.draws["a"].dtype == np.float64
    laws = {
        "rate": stats.gamma(2.5, scale=1 / 4),
        "share": stats.beta(2, 5),
        "a": stats.norm(0, unit),
        "gap": stats.norm(0, 0.01),
    }
    for name, law in laws.items():
        assert fit.ess[name] > 30_000
        assert stats.kstest(fit.draws[name].ravel(), law.cdf).statistic < 0.009
        assert abs(fit.params[name] - law.mean()) < 0.02 * law.std()
        assert_allclose(fit.stderr[name], law.std(), rtol=0.015)
    best = fit.problem.values(fit.point)["rate"]
    assert_allclose(fit.log_likelihood, stats.poisson.logpmf(COUNTS, best).sum())


def test_draws_depend_on_the_seed_and_not_on_the_blocks(monkeypatch):
    options = {"target_accept": 0.9, "chains": 2, "draws": 2000}
    first = sample(**options)
    monkeypatch.setattr(chain, "_PAUSE", 0.002)
    with count_compilations() as compiled:
        assert_array_equal(sample(**options).draws["a"], first.draws["a"])
        assert not np.isin(sample(COUNTS + 1, seed=1, **options).draws["a"], first.draws["a"]).any()
    assert not compiled
    assert not np.isin(*first.draws["a"]).any()


def test_progress_goes_to_stderr_and_a_short_run_warns(capsys):
    with pytest.warns(FitWarning) as caught:
        fit = sample(draws=10, warmup=50, chains=2, progress=True)
    assert any("effective draws" in str(warning.message) for warning in caught)
    printed = capsys.readouterr()
    assert "120/120" in printed.err
    assert not printed.out
    assert not fit.converged
    assert "R-hat" in fit.summary()


def test_ctrl_c_stops_every_chain(monkeypatch):
    blocks, block = [], chain.Chain._close_block

    def interrupting(self, *args):
        blocks.append(threading.current_thread())
        if len(blocks) == 10:
            _thread.interrupt_main()
        return block(self, *args)

    monkeypatch.setattr(chain.Chain, "_close_block", interrupting)
    with pytest.raises(KeyboardInterrupt):
        sample(draws=10**7, chains=1)
    assert len(blocks) < 10**4
    assert not any(thread.is_alive() for thread in blocks)


def test_many_parameters_in_float32_with_a_diagonal_mass():
    scales = np.geomspace(0.01, 100, 80)

    def model():
        x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (80,)))
        numpyro.factor("x_prior", dist.Normal(1.0, scales).log_prob(x).sum())

    fit = nuts(model, dtype="float32", draws=2000, progress=False)
    assert fit.draws["x"].dtype == np.float32
    assert_allclose(fit.stderr["x"], scales, rtol=0.08)
    assert fit.log_likelihood == 0
    assert "x has shape (80,)" in fit.summary()


def test_a_wall_of_nan_gives_divergences_and_is_never_crossed():
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("wall", jnp.where(x > 1, jnp.nan, 0.0))

    with pytest.warns(FitWarning):
        fit = nuts(model, draws=5000, progress=False)
    assert fit.draws["x"].max() <= 1
    assert abs(fit.params["x"] - stats.truncnorm(-np.inf, 1).mean()) < 0.04
    assert fit.divergences > 0
    assert not fit.converged
    assert "diverged" in fit.summary()


@pytest.mark.slow
def test_a_funnel_is_not_called_converged():
    def model():
        scale = numpyro.sample("scale", dist.HalfCauchy(5.0))
        effects = numpyro.sample("effects", dist.Normal(0, scale).expand([8]))
        numpyro.sample("y", dist.Normal(effects, 10.0), obs=jnp.arange(8.0))

    with pytest.warns(FitWarning):
        assert not nuts(model, progress=False).converged


def test_separate_modes_show_in_r_hat():
    def model():
        x = numpyro.sample("x", dist.Normal(0.1, 5))
        numpyro.sample("y", dist.Normal(x**2, 0.1), obs=25.0)

    with pytest.warns(FitWarning):
        assert nuts(model, progress=False).r_hat["x"] > 1.2


def test_diagnostics_of_an_autoregression():
    noise = np.random.default_rng(0).normal(size=(4, 20_000))
    r_hat, ess = diagnostics.mixing(signal.lfilter([1], [1, -0.8], noise))
    assert r_hat < 1.005
    assert_allclose(ess, noise.size * 0.2 / 1.8, rtol=0.1)
    assert diagnostics.mixing(noise * np.array([[1], [1], [1], [3]]))[0] > 1.05


@pytest.mark.parametrize("options", [{"draws": 1}, {"target_accept": 1}, {"monitor": ["z"]}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sample(**options)
