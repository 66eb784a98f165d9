"""Objects that are given as posterior samples."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import copulalik as cl

RNG = np.random.default_rng(0)
RAGGED = [RNG.normal(m, 0.5, n) for m, n in [(0.0, 200), (1.5, 37), (-1.0, 64)]]
PRIORS = [stats.norm(0, 3).logpdf(x) for x in RAGGED]
TABLE = cl.Measurements.from_samples(RAGGED, PRIORS, "x")


def weights(law, keep=lambda x: 1.0):
    return [law.pdf(x) * keep(x) / np.exp(prior) for x, prior in zip(RAGGED, PRIORS, strict=True)]


def test_the_likelihood_its_gradient_and_its_noise():
    def rows(scale):
        return cl.log_likelihood(dist.Normal(0.3, scale), TABLE)

    def expected(scale):
        return np.log([w.mean() for w in weights(stats.norm(0.3, scale))])

    values, slopes = jax.jit(lambda s: jax.jvp(rows, (s,), (1.0,)))(1.2)
    np.testing.assert_allclose(values, expected(1.2))
    np.testing.assert_allclose(slopes, (expected(1.2001) - expected(1.1999)) / 2e-4, atol=1e-7)
    report, each = (
        cl.Observed(dist.Normal(0.3, 1.2), TABLE).sample_report(),
        weights(stats.norm(0.3, 1.2)),
    )
    np.testing.assert_allclose(report.effective, [w.sum() ** 2 / (w @ w) for w in each])
    assert report.variance == pytest.approx(sum(w.var() / w.mean() ** 2 / len(w) for w in each))
    with pytest.warns(cl.SampleWarning, match="under 10 are effective in rows"):
        cl.log_likelihood(dist.Normal(0.0, 0.02), TABLE)


def test_many_blocks_and_samples_outside_the_support():
    draws = np.random.default_rng(1).normal(1.0, 1.0, (50, 1501))
    found = cl.log_likelihood(dist.LogNormal(0.0, 1.0), cl.Measurements.from_samples(draws))
    np.testing.assert_allclose(found, np.log(stats.lognorm(1.0).pdf(draws).mean(1)))


def test_samples_mix_with_ordinary_rows():
    ordinary = cl.Measurements(
        [0.5, np.nan], 0.3, upper=[np.nan, 1.0], weight=[2.0, 1.0], names="x"
    )
    both, population = cl.Measurements.concatenate([ordinary, TABLE]), dist.Normal(0.3, 1.2)
    np.testing.assert_array_equal(both.sampled, [False, False, True, True, True])
    expected = np.concatenate([cl.log_likelihood(population, part) for part in (ordinary, TABLE)])
    np.testing.assert_allclose(cl.log_likelihood(population, both), expected)
    found = cl.true_values(population, both, draws=5)
    means = [w @ x / w.sum() for w, x in zip(weights(stats.norm(0.3, 1.2)), RAGGED, strict=True)]
    np.testing.assert_allclose(found.mean[2:, 0], means)
    assert found.mean[0, 0] == pytest.approx(0.3 + 0.2 * 1.44 / 1.53)
    assert np.isin(found.draws[:, 3, 0], RAGGED[1]).all()
    laws = [dist.Normal(-1.0, 1.0), dist.Normal(2.0, 1.0)]
    terms = np.array([[w.mean() for w in weights(stats.norm(m))] for m in (-1, 2)]).T * [0.4, 0.6]
    shares = cl.membership(cl.Mixture([0.4, 0.6], laws), both)
    np.testing.assert_allclose(shares[2:], terms / terms.sum(1, keepdims=True))


def test_selections():
    population, law = dist.Normal(0.3, 1.2), stats.norm(0.3, 1.2)
    found = cl.log_likelihood(population, TABLE, selection=cl.Truncation(lower=-1.5, on="true"))
    expected = np.log([w.mean() for w in weights(law, lambda x: x > -1.5)]) - law.logsf(-1.5)
    np.testing.assert_allclose(found, expected)
    drawn = stats.norm(0, 2).ppf((np.arange(4000) + 0.5) / 4000)
    injections = cl.Injections(drawn, stats.norm(0, 2).logpdf(drawn), special.ndtr(drawn))
    found = cl.log_likelihood(population, TABLE, selection=injections)
    expected = np.log([w.mean() for w in weights(law)]) - special.log_ndtr(0.3 / np.hypot(1, 1.2))
    np.testing.assert_allclose(found, expected, atol=1e-4)
    with pytest.raises(ValueError, match="Use Injections"):
        cl.log_likelihood(population, TABLE, selection=cl.Truncation(lower=-1.5))


def test_a_logarithm_carries_the_prior_along():
    draws = np.random.default_rng(2).gamma(20, 0.1, (3, 100))
    data = cl.Measurements.from_samples(draws, -np.log(draws))
    in_logs = cl.log_likelihood(dist.Normal(0.2, 0.3), data.log10())
    np.testing.assert_allclose(
        in_logs, cl.log_likelihood(dist.LogNormal(0.2 * np.log(10), 0.3 * np.log(10)), data)
    )


def test_frames_name_their_variables_and_may_differ_in_order():
    first = pd.DataFrame({"a": [1.0, 2.0, 3.0], "b": [5.0, 5.0, 5.0]})
    data = cl.Measurements.from_samples([first, first[["b", "a"]][:2]])
    assert data.names == ("a", "b") and "2 given by up to 3 samples" in repr(data)
    np.testing.assert_array_equal(data.value, [[2, 5], [1.5, 5]])
    np.testing.assert_array_equal(data[1].select("b").error, [[0]])


@pytest.fixture(scope="module")
def pair():
    """Samples of normal posteriors, and the values and errors that they stand for."""
    rng = np.random.default_rng(3)
    value = rng.multivariate_normal([0, 1], [[1.1, 0.8], [0.8, 1.3]], 60)
    half = rng.normal(size=(60, 300, 2))
    draws = value[:, None] + 0.3 * np.concatenate([half, -half], 1)
    return cl.Measurements.from_samples(draws, names=["x", "y"]), cl.Measurements(
        value, 0.3, names=["x", "y"]
    )


@pytest.mark.parametrize(
    "fit",
    [
        lambda data: cl.fit_copula(data, "normal"),
        lambda data: cl.regress(data, "x", "y", inference="mle"),
        pytest.param(
            lambda data: cl.fit_relation(data, inference="mle", along="normal"),
            marks=pytest.mark.slow,
        ),
        pytest.param(lambda data: cl.fit_mixture(data, 1), marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_every_ready_made_fit_agrees_with_error_bars(fit, pair, tmp_path):
    found, expected = map(fit, pair)
    assert found.converged and "effective samples" in found.summary()
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.5)
    for name, value in expected.params.items():
        assert (np.abs(found.params[name] - value) <= 0.15 * expected.stderr[name] + 1e-9).all()
    found.save(tmp_path / "fit.clfit")
    np.testing.assert_array_equal(
        cl.load(tmp_path / "fit.clfit").observed().data.draws, pair[0].draws
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_the_velocities_of_df2(data_dir):
    data = cl.Measurements.from_samples(np.loadtxt(data_dir / "df2_samples.csv", delimiter=","))

    def model(data):
        loc = numpyro.sample("loc", dist.Uniform(-100, 100))
        cl.observe("v", dist.Normal(loc, numpyro.sample("scale", dist.Uniform(0, 200))), data)

    best = cl.fit_copula(data, "normal").params
    assert (best["x1.loc"], best["x1.scale"]) == pytest.approx((0.1197, 8.1448), abs=2e-3)
    fit = cl.nuts(model, data, draws=2000, progress=False, target_accept=0.9)
    assert (fit.params["loc"], fit.params["scale"]) == pytest.approx((-0.36, 11.7), abs=0.4)
    assert (fit.stderr["loc"], fit.stderr["scale"]) == pytest.approx((4.84, 5.3), abs=0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cl.Measurements.from_samples(np.zeros(5)), r"Give \(N, S, K\)"),
        (lambda: cl.Measurements.from_samples([[1.0, 2.0], []]), "row 1.* empty"),
        (lambda: cl.Measurements.from_samples([[1.0, 2.0], [3.0]]), "only one sample in row 1"),
        (lambda: cl.Measurements.from_samples([[1.0, np.inf]]), "NaN or infinite"),
        (lambda: cl.Measurements.from_samples(RAGGED, PRIORS[::-1]), "one number for each sample"),
        (lambda: cl.Measurements.from_samples([[1.0, 2.0]], [[0, -np.inf]]), "not finite in row 0"),
        (lambda: cl.Measurements.concatenate([TABLE, cl.Measurements([1.0])]), "same variables"),
        (lambda: TABLE.to_frame(), "cannot hold posterior samples"),
        (lambda: cl.Observed(dist.Normal(), TABLE).mock(), "cannot be drawn anew"),
        (lambda: cl.log_likelihood(dist.Normal(), TABLE, noise="laplace"), "their own errors"),
        (lambda: cl.log_likelihood(dist.Normal(), TABLE, variables="x"), "do not apply"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_reports_of_a_fit_need_no_x64():
    figures = np.float64(-1.0), np.float64(50.0), np.float64(0.5)
    reports = (
        cl.InjectionReport(*jax.device_put(figures)),
        cl.Observed(dist.Normal(), TABLE).sample_report(),
    )
    with jax.enable_x64(False):
        assert all("variance of 0." in one.note() and one.warning() is None for one in reports)


def test_a_float64_population_is_reported_on_in_float64_without_x64():
    observed = cl.Observed(dist.Normal(*jax.device_put((np.float64(0.3), np.float64(1.2)))), TABLE)
    expected = observed.sample_report()
    with jax.enable_x64(False):
        found = observed.sample_report().effective.min()
    assert found == expected.effective.min()
