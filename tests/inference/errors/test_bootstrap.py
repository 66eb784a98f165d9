import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import copulalik as cl


def test_each_resample_is_the_fit_of_its_rows():
    """Errors, limits, weights and covariates all stay with their rows."""
    rng = np.random.default_rng(0)
    x, error, weight = rng.uniform(0.5, 2, (3, 40))
    y = 2 * x + rng.normal(0, np.hypot(2, error))
    hidden = y < 1.5
    data = cl.Measurements(
        np.where(hidden, np.nan, y), error, upper=np.where(hidden, 1.5, np.nan), weight=weight
    )

    def model(data, x):
        slope, scale = numpyro.sample("p", dist.LogNormal().expand([2]).to_event())
        cl.observe("y", dist.Normal(slope * x, scale), data)

    def loss(p, counts):
        law = stats.norm(p[0] * x, np.hypot(p[1], error))
        return -(counts * weight) @ np.where(hidden, law.logcdf(1.5), law.logpdf(y))

    result = cl.bootstrap(cl.mle(model, data, x, starts=1), 40, seed=7)
    counts = np.random.default_rng(7).multinomial(40, np.full(40, 1 / 40), 40)
    expected = [optimize.minimize(loss, [2, 2], (own,)).x for own in counts]
    assert_allclose(result.draws["p"], np.abs(expected), atol=3e-3)
    assert result.failed == 0


def two_samples(first, second):
    means = numpyro.sample("means", dist.Normal(0, 10).expand([2]).to_event())
    numpyro.deterministic("difference", means[1] - means[0])
    numpyro.sample("first", dist.Normal(means[0], 5.0), obs=first)
    numpyro.sample("second", dist.Normal(means[1], 5.0), obs=second)


def test_tables_are_resampled_apart_or_together():
    first = np.random.default_rng(0).normal(size=200)
    fit = cl.mle(two_samples, first, first + 1, starts=1)
    with pytest.raises(ValueError, match="paired=True"):
        cl.bootstrap(fit)
    apart, together = (cl.bootstrap(fit, 2000, paired=paired) for paired in (False, True))
    error = first.std() / np.sqrt(200)
    for found in (apart.stderr["means"], together.robust_stderr["means"]):
        assert_allclose(found, error, rtol=0.08)
    assert_allclose(
        apart.interval()["difference"], 1 + np.sqrt(2) * error * np.array([-1, 1]), atol=0.01
    )
    assert together.stderr["difference"] < 1e-3
    with pytest.raises(ValueError, match="did not converge"):
        cl.bootstrap(fit.replace(converged=False))


def test_replicates_are_the_maxima_under_dirichlet_weights():
    rng = np.random.default_rng(0)
    x, weight = rng.normal(size=40), rng.integers(1, 4, 40)
    fit = cl.fit_copula(cl.Measurements(x, weight=weight, names="x"), "normal")
    weights = weight * np.random.default_rng(3).dirichlet(np.ones(40), 5)
    assert_allclose(fit.replicates(5, seed=3)["x.loc"], weights @ x / weights.sum(1), atol=3e-4)
    refits = fit.replace(point_root=None).replicates(5, seed=3)  # as without a regular maximum
    assert_allclose(refits["x.loc"], weights @ x / weights.sum(1), atol=1e-6)
