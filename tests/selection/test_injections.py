"""Injections, and the surveys that are simulated to make them."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import copulalik as cl

WIDE, POPULATION = stats.norm(0.3, 1.5), dist.Normal(0.0, 1.0)
DATA = cl.Measurements(np.linspace(0.6, 2, 50))


def injections(seed, count=2000):
    x = WIDE.rvs(count, random_state=seed)
    return cl.Injections(x, WIDE.logpdf(x), x > 0.5)


def test_the_reported_variance_is_the_scatter_over_injection_sets():
    def of_set(kept):
        observed = cl.Observed(POPULATION, DATA, selection=kept)
        return observed.log_prob(DATA.value).sum(), observed.injection_report().variance

    # Padding with weightless objects gives every set one shape.
    x = WIDE.rvs((600, 2000), random_state=0)
    sets = [cl.Injections(own, np.where(own > 0.5, WIDE.logpdf(own), 1e3), True) for own in x]
    totals, variances = jax.jit(jax.vmap(of_set))(jax.tree.map(lambda *a: np.stack(a), *sets))
    exact = stats.truncnorm.logpdf(DATA.value, 0.5, np.inf).sum()
    assert_allclose(np.var(totals, ddof=1), np.mean(variances), rtol=3 * np.sqrt(2 / 600))
    assert abs(totals.mean() - exact) < 3 * totals.std() / np.sqrt(600) + variances.mean() / 100


def test_too_few_injections_give_a_warning():
    with pytest.warns(cl.SelectionWarning, match="variance of .* above 1"):
        found = cl.log_likelihood(POPULATION, DATA, selection=injections(0))
    x = WIDE.rvs(2000, random_state=0)
    weights = (x > 0.5) * stats.norm.pdf(x) / WIDE.pdf(x)
    assert_allclose(found, stats.norm.logpdf(DATA.value[:, 0]) - np.log(weights.mean()), 1e-12)
    report = injections(0).report(POPULATION, 50)
    assert_allclose(report.effective, weights.sum() ** 2 / np.sum(weights**2))


def test_names_probabilities_and_a_total_are_read():
    frame = pd.DataFrame({"y": [1.0, 2.0, 0.0], "x": [0.5, 0.0, 9.0]})
    made = cl.Injections(frame, [-1.0, -2.0, np.nan], [1.0, 0.25, 0.0], total=10)
    assert_allclose(made.ordered(("x", "y")), [[0.5, 1.0], [0.0, 2.0]])
    assert_allclose(made.log_density, [-1, -2 - np.log(0.25)])
    assert made.total == 10


def test_a_simulated_survey_follows_its_selection_and_gives_injections():
    box = cl.Truncation(0.5)
    survey = cl.simulate_survey(dist.Normal(0.3, 1.5), 40_000, box, error=0.4, censor_below=1.0)
    law = stats.norm(0.3, np.hypot(1.5, 0.4))
    assert stats.binomtest(len(survey.data), 40_000, law.sf(0.5)).pvalue > 1e-3
    seen = survey.data.value[survey.data.measured]
    assert stats.kstest(law.sf(seen) / law.sf(1), "uniform").pvalue > 1e-3
    assert (survey.data.upper[survey.data.censored] == 1).all()

    data = cl.Measurements([1.5, np.nan], 0.4, upper=[np.nan, 1.0])
    found = cl.log_likelihood(POPULATION, data, selection=survey.injections())
    law = stats.norm(0, np.hypot(1, 0.4))
    expected = np.log([law.pdf(1.5), law.cdf(1) - law.cdf(0.5)]) - law.logsf(0.5)
    assert_allclose(found, expected, atol=0.03)


def test_mock_rows_are_drawn_until_they_are_selected():
    cut = np.tile([0.0, 2.0], 1000)
    observed = cl.Observed(POPULATION, cl.Measurements(cut + 1), selection=cl.Truncation(cut))
    values = np.asarray(jax.jit(observed.sample)(jax.random.key(0)))[:, 0]
    assert stats.kstest(stats.norm.sf(values) / stats.norm.sf(cut), "uniform").pvalue > 1e-3
