"""Photon counts. Under a gamma population they are negative binomial."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from likelihood import brute
from scipy import special, stats

import copulalik as cl

NAN = np.nan
EXPOSURE = np.array([0.01, 1.0, 3.0, 50.0, 1e4, 2e6, 1e6, 2.0, 2.0, 5.0, 1.0])
TABLE = cl.Measurements(
    [0, 0, 2, 400, 12_000, 5e6, 0, NAN, NAN, NAN, NAN],
    lower=[NAN] * 7 + [5, NAN, 3, NAN],
    upper=[NAN] * 8 + [2, 6, NAN],
)


def negative_binomial(shape, rate, exposure=EXPOSURE):
    law = stats.nbinom(shape, rate / (rate + exposure))
    between = law.cdf(TABLE.upper[:, 0]) - law.cdf(TABLE.lower[:, 0] - 1)
    return np.where(
        TABLE.measured[:, 0], law.logpmf(np.nan_to_num(TABLE.value[:, 0])), np.log(between)
    )


def test_from_no_counts_to_millions_with_gradients():
    p, direction = np.array([1.7, 0.8, 1.0]), np.array([0.4, -0.2, 0.3])

    def rows(p):
        return cl.log_likelihood(dist.Gamma(*p[:2]), TABLE, noise=cl.Counts(p[2] * EXPOSURE))

    values, slopes = jax.jit(lambda p: jax.jvp(rows, (p,), (direction,)))(p)
    at, ahead, behind = (
        negative_binomial(*q[:2], q[2] * EXPOSURE)
        for q in (p, p + 1e-3 * direction, p - 1e-3 * direction)
    )
    np.testing.assert_allclose(values, at, atol=1e-6)
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-3, atol=2e-5)


def test_a_plan_serves_nearby_populations():
    plan = cl.plan(dist.Gamma(1.7, 0.8), TABLE, noise=cl.Counts(EXPOSURE))
    assert plan.reason is None
    np.testing.assert_allclose(
        cl.log_likelihood(dist.Gamma(1.8, 0.9), plan), negative_binomial(1.8, 0.9), atol=1e-5
    )


@pytest.mark.parametrize("base", [None, 10.0])
def test_a_background_and_a_population_that_reaches_below_zero(base):
    counts, exposure = np.array([0, 1, 3, 0, 40]), np.array([2.0, 2.0, 0.5, 10.0, 8.0])
    background, law = np.array([0.0, 4.0, 1.0, 6.0, 2.0]), stats.norm(0.5, 0.7)
    z, t, log_weights = brute.true_nodes(law, -background / exposure, step=0.02)
    means = np.maximum(np.outer(exposure, t if base is None else base**t) + background[:, None], 0)
    expected = special.logsumexp(
        stats.poisson.logpmf(counts[:, None], means) + log_weights + stats.norm.logpdf(z), 1
    )
    noise = cl.Counts(exposure, background, base)
    found = cl.log_likelihood(dist.Normal(0.5, 0.7), cl.Measurements(counts), noise=noise)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_true_values_are_gamma():
    found = cl.true_values(dist.Gamma(1.7, 0.8), TABLE[:6], noise=cl.Counts(EXPOSURE[:6]))
    law = stats.gamma(1.7 + TABLE.value[:6, 0], scale=1 / (0.8 + EXPOSURE[:6]))
    np.testing.assert_allclose(found.mean[:, 0], law.mean(), rtol=1e-5)
    np.testing.assert_allclose(found.sd[:, 0], law.std(), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_ready_made_fits_recover_a_population_of_faint_sources(tmp_path):
    rng = np.random.default_rng(0)
    x, exposure = rng.normal(size=300), rng.uniform(1e13, 3e13, 300)
    counts = rng.poisson(exposure * 10 ** (-13 + 0.4 * x + 0.2 * rng.normal(size=300)) + 0.5)
    data = cl.Measurements(np.c_[x, counts], names=["x", "flux"])
    assert np.mean(counts == 0) > 0.1
    line = cl.regress(
        data, "x", "flux", noise={"flux": cl.Counts(exposure, 0.5, 10)}, inference="mle"
    )
    for name, truth in {"intercept": -13, "slope": 0.4, "scatter": 0.2}.items():
        assert abs(line.params[name] - truth) < 3 * line.stderr[name]
    joint = cl.fit_copula(data, ["normal", "lognormal"], noise={"flux": cl.Counts(exposure, 0.5)})
    own = stats.norm(x.mean(), x.std()).logpdf(x).sum()
    assert joint.log_likelihood - own == pytest.approx(line.log_likelihood, abs=0.01)
    joint.save(tmp_path / "fit.clfit")
    assert cl.load(tmp_path / "fit.clfit").plot().axes[0].get_ylim()[1] < 1e-10


def test_a_threshold_on_counts_includes_its_own_number():
    data, law = cl.Measurements([3, 4, 9]), stats.nbinom(1.7, 0.8 / 2.8)
    found = cl.log_likelihood(
        dist.Gamma(1.7, 0.8), data, noise=cl.Counts(2.0), selection=cl.Truncation(lower=3)
    )
    np.testing.assert_allclose(found, law.logpmf([3, 4, 9]) - law.logsf(2), atol=1e-6)


def test_bad_input_is_named():
    population = dist.Gamma(2.0, 1.0)
    with pytest.raises(cl.DataError, match=r"row 1.*whole number"):
        cl.log_likelihood(population, cl.Measurements([1, 2.5]), noise=cl.Counts(1.0))
    with pytest.raises(ValueError, match="table has 2 rows"):
        cl.log_likelihood(population, cl.Measurements([1, 2]), noise=cl.Counts([1.0, 2.0, 3.0]))
    with pytest.raises(ValueError, match=r"S construction.*Counts"):
        cl.log_likelihood(
            population, cl.Measurements([1, 2]), noise=cl.Counts(1.0), method="moment"
        )
    with pytest.raises(ValueError, match=r"exposure\[1\] is 0"):
        cl.Counts([1.0, 0.0])
    with pytest.raises(ValueError, match="background is -1"):
        cl.Counts(1.0, -1.0)
