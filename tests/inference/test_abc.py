"""Rejection ABC and the negative hypergeometric distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import copulalik as cl


def test_the_negative_hypergeometric_equals_scipy():
    counts = np.arange(-1, 113)
    for arguments in [(150, 110, 20), (500, 400, 100), (5, 0, 2)]:
        law, theirs = cl.NegativeHypergeometric(*arguments), stats.nhypergeom(*arguments)
        found = jax.jit(cl.NegativeHypergeometric.log_prob)(law, counts)
        assert_allclose(found, theirs.logpmf(counts), 1e-10, 1e-12)
        assert_allclose([law.mean, law.variance], theirs.stats())
    with pytest.raises(ValueError, match="more failures"):
        cl.NegativeHypergeometric(10, 8, 3)


def test_an_exact_match_gives_the_posterior_of_enumeration():
    def pond(untagged):
        total = numpyro.sample("total", dist.DiscreteUniform(10, 60))
        numpyro.sample("untagged", cl.NegativeHypergeometric(total, total - 10, 5), obs=untagged)

    fit, totals = cl.abc(pond, 7, draws=4000), np.arange(17, 61)
    weights = stats.nhypergeom.pmf(7, totals, totals - 10, 5)
    counts = np.bincount(fit.draws["total"].ravel(), minlength=61)
    assert not counts[:17].any() and fit.ess["total"] == 4000 and "exact match" in fit.summary()
    assert stats.chisquare(counts[17:], 4000 * weights / weights.sum()).pvalue > 1e-3


def normal(values):
    loc = numpyro.sample("loc", dist.Normal(0.0, 1.0))
    numpyro.sample("values", dist.Normal(loc, 1.0), obs=values)


def test_a_sufficient_summary_gives_the_conjugate_posterior():
    values = np.array([0.2, 1.9, 1.1, 0.8])
    with pytest.warns(cl.FitWarning, match="of the 100000 draws"):
        fit = cl.abc(
            normal, values, summary=jnp.mean, tolerance=0.02, draws=10**5, max_simulations=200_000
        )
    assert stats.kstest(fit.draws["loc"][0], stats.norm(4 / 5, 5**-0.5).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_tables_with_a_selection_are_simulated():
    def survey(data):
        loc = numpyro.sample("loc", dist.Uniform(-1.0, 1.0))
        cl.observe("x", dist.Normal(loc, 1.0), data, selection=cl.Truncation(-0.5))

    def apart(simulated, observed):
        return jnp.abs(simulated - observed).max()

    fit, grid = (
        cl.abc(survey, cl.Measurements([-0.4]), distance=apart, tolerance=0.02),
        np.linspace(-1, 1, 401),
    )
    weights = stats.norm.pdf(-0.4, grid) / stats.norm.sf(-0.5, grid)
    assert_allclose(fit.params["loc"], np.average(grid, weights=weights), atol=0.05)


def factored():
    numpyro.factor("extra", numpyro.sample("loc", dist.Normal()))


@pytest.mark.parametrize(
    ("model", "args", "options", "message"),
    [
        (normal, [1.0], {}, "never matches exactly"),
        (normal, [None], {"tolerance": 1}, "observes nothing"),
        (normal, [None], {"observed": {"value": 1.0}}, "does not have"),
        (normal, [1.0], {"tolerance": -1}, "at least 0"),
        (normal, [np.ones(2)], {"distance": jax.lax.sub}, "one number"),
        (factored, [], {}, "cannot be simulated"),
    ],
)
def test_models_that_cannot_be_used(model, args, options, message):
    with pytest.raises(ValueError, match=message):
        cl.abc(model, *args, **options)
