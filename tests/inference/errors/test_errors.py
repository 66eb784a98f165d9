"""The sandwich, the weights, and what a fit says that it rests on."""

import json

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import copulalik as cl
from copulalik.cli import main
from copulalik.inference.errors.uncertainty import covariance_root, plausible

ROWS = 300
RNG = np.random.default_rng(0)
X = RNG.normal(size=ROWS)
Y = 1 + 0.5 * X + 0.3 * RNG.normal(size=ROWS)
SURVEY, EVEN = np.maximum(1, np.exp(-2 * X - 1)), RNG.uniform(0.9, 1.1, ROWS)
DESIGN = np.c_[np.ones(ROWS), X]


def table(weight, y=Y):
    return cl.Measurements(np.c_[X, y], weight=weight, names=["x", "y"])


def line(weight, y=Y, **options):
    return cl.regress(table(weight, y), "x", "y", inference="mle", **options)


def least_squares(weight):
    """The covariances of weighted least squares: for repeats, and White's."""
    bread = np.linalg.inv(DESIGN.T @ (DESIGN * weight[:, None]))
    residual = Y - DESIGN @ bread @ DESIGN.T @ (weight * Y)
    scores = DESIGN * (weight * residual)[:, None]
    return bread * np.average(residual**2, weights=weight), bread @ scores.T @ scores @ bread


def errors_of(fit):
    return [fit.stderr["intercept"], fit.stderr["slope"]]


@pytest.mark.parametrize("unit", [1, 1e-7, 1e5])
def test_the_sandwich_is_whites_in_any_unit_of_weight(unit):
    weight = SURVEY * (np.arange(ROWS) % 7 > 0)
    fit = line(weight * unit, errors="sandwich")
    assert fit.converged
    assert_allclose(errors_of(fit), np.sqrt(np.diag(least_squares(weight)[1])), rtol=1e-3)


def test_resamples_do_not_depend_on_the_unit_of_weight():
    fits = (line(SURVEY * unit, errors="hessian") for unit in (1, 1e-7))
    assert_allclose(*(cl.bootstrap(fit, 20).draws["slope"] for fit in fits), atol=1e-4)


def test_bands_and_files_follow_the_sandwich(tmp_path):
    line(SURVEY, errors="sandwich").save(tmp_path / "fit")
    fit, at = cl.load(tmp_path / "fit"), np.array([1, 2.0])
    band = fit.confidence_band(2.0, level=stats.norm.cdf(1) - stats.norm.cdf(-1))
    width = np.sqrt(at @ least_squares(SURVEY)[1] @ at)
    assert_allclose((band.upper - band.lower) / 2, width, rtol=0.02)
    result = json.loads(fit.to_json())
    assert result["errors"] == "sandwich" and result["basis"] == fit.basis
    effective = f"worth {SURVEY.sum() ** 2 / (SURVEY @ SURVEY):.0f} rows"
    for text in (" ".join(fit.summary().split()), fit.to_html()):
        assert "repeats" in text and "sandwich" in text and effective in text


@pytest.mark.parametrize(("weight", "wrong"), [(SURVEY, "small"), (EVEN / ROWS, "large")])
def test_sampling_weights_earn_a_warning(weight, wrong):
    with pytest.warns(cl.FitWarning, match=f'times too {wrong}. Fit with errors="sandwich"'):
        fit = line(weight)
    assert_allclose(errors_of(fit), np.sqrt(np.diag(least_squares(weight)[0])), rtol=1e-3)
    assert fit.converged and line(weight, errors="hessian").stderr == fit.stderr


def test_counts_and_harmless_weights_earn_none():
    assert "repeats" in line(np.round(SURVEY)).summary()
    heavy = 1 + 0.5 * X + 0.3 * X * np.random.default_rng(1).standard_t(3, ROWS)
    fit = line(EVEN, heavy)  # the two errors differ, but not through the weights
    assert line(EVEN, heavy, errors="sandwich").stderr["slope"] > 1.5 * fit.stderr["slope"]


def shrunk(y, weight):
    mean = numpyro.sample("mean", dist.Normal(0, 0.05))
    numpyro.deterministic("double", 2 * mean)
    with numpyro.handlers.scale(scale=weight):
        numpyro.sample("y", dist.Normal(mean, 0.6), obs=y)


def test_own_model_with_a_prior_and_numpyros_scale():
    precision = SURVEY.sum() / 0.6**2 + 0.05**-2
    mean = SURVEY @ Y / 0.6**2 / precision
    expected = np.std(SURVEY * (Y - mean) / 0.6**2) * np.sqrt(ROWS) / precision
    fit = cl.map_estimate(shrunk, Y, SURVEY, errors="sandwich")
    assert_allclose([fit.params["mean"], fit.stderr["double"]], [mean, 2 * expected], rtol=1e-5)
    assert_allclose(plausible(fit)[0]["mean"].std(), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_posterior_is_checked_too():
    with pytest.warns(cl.FitWarning, match='map_estimate and errors="sandwich"') as seen:
        fit = cl.nuts(shrunk, Y, SURVEY, chains=2, progress=False)
    robust = cl.map_estimate(shrunk, Y, SURVEY, errors="sandwich")
    factor = float(str(seen[0].message).split(" times")[0].split()[-1])
    assert_allclose(factor, robust.stderr["mean"] / fit.stderr["mean"], rtol=0.1)
    assert cl.nuts(shrunk, Y, EVEN, chains=2, progress=False).errors == "draws"


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["mle", "em"])
@pytest.mark.parametrize("unit", [1, 1e-7])
def test_the_sandwich_of_a_copula(inference, unit):
    fit = cl.fit_copula(table(SURVEY * unit), "normal", inference=inference, errors="sandwich")
    assert fit.converged
    for name, values in (("x", X), ("y", Y)):
        scores = SURVEY * (values - np.average(values, weights=SURVEY))
        assert_allclose(fit.stderr[f"{name}.loc"], np.linalg.norm(scores) / SURVEY.sum(), rtol=0.01)


def summed():
    numpyro.factor("total", dist.Normal(numpyro.sample("mean", dist.Normal())).log_prob(Y).sum())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda **o: cl.regress(table(SURVEY), "x", "y", **o), "spread of its draws"),
        (lambda **o: cl.fit_copula(table(SURVEY), "normal", inference="nuts", **o), "its draws"),
        (lambda **o: cl.fit_relation(table(SURVEY), **o), "spread of its draws"),
        (lambda **o: cl.fit_relation(table(SURVEY), inference="mle", bootstrap=9, **o), "Keep one"),
        (lambda **o: cl.fit_copula(table(SURVEY), "empirical", **o), "no likelihood"),
        (lambda **o: cl.fit_copula(table(SURVEY), "normal", penalty=0.1, **o), "a penalty"),
        (lambda **o: cl.mle(summed, **o), "'total' is a single term"),
    ],
)
def test_the_sandwich_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=f'errors="sandwich".*{message}'):
        call(errors="sandwich")


def test_an_unknown_kind_of_error_is_refused():
    with pytest.raises(ValueError, match="errors='robust' is unknown"):
        cl.mle(shrunk, Y, SURVEY, errors="robust")


def test_command(tmp_path, capsys):
    table(SURVEY).write(path := str(tmp_path / "table.csv"))
    command = ["regress", path, "--x", "x", "--y", "y", "--inference", "mle", "--json", "--quiet"]
    assert main([*command, "--no-cache"]) == 0
    assert "--errors sandwich" in json.loads(capsys.readouterr().out)["warnings"][0]
    assert main([*command, "--no-cache", "--errors", "sandwich"]) == 0
    found = json.loads(capsys.readouterr().out)["parameters"]["slope"]["stderr"]
    assert_allclose(found, np.sqrt(least_squares(SURVEY)[1][1, 1]), rtol=1e-3)


def test_a_regression_says_what_its_likelihood_covers():
    assert line(np.ones(ROWS)).basis["likelihood"] == "The log likelihood covers 'y', given 'x'."
    late = np.arange(ROWS) % 2
    data = cl.Measurements(np.c_[X - 2 * late, late, Y], [0.1, 0, 0], names=["x", "late", "y"])
    said = cl.regress(data, ["x", "late"], "y", inference="mle").basis["likelihood"]
    assert "covers 'x', 'y' jointly, given 'late'" in said
    assert "reward 'late' for predicting 'x'" in said


class Halving:
    """An optimiser that derives from nothing in optax."""

    def init(self, params):
        return ()

    def update(self, grad, state, params):
        return -5e-4 * grad, state


@pytest.mark.parametrize("batch_size", [None, 50])
@pytest.mark.parametrize("optimizer", [optax.MultiSteps(optax.sgd(5e-4), 3), Halving()])
def test_any_optimiser_with_init_and_update(optimizer, batch_size):
    fit = cl.mle(shrunk, Y, np.ones(ROWS), optimizer=optimizer, batch_size=batch_size, starts=1)
    assert fit.converged
    assert_allclose(fit.params["mean"], Y.mean(), atol=1e-5)


@pytest.mark.slow
def test_the_priors_of_a_flexible_maximum_stay_with_it(tmp_path):
    """Half the rows lie under one limit, so only its prior holds the lower centre."""
    hidden = X[:60] < 0
    value = np.where(hidden, np.nan, X[:60])
    data = cl.Measurements(value, upper=np.where(hidden, 0, np.nan), names="x")
    fit = cl.fit_copula(data, "semiparametric", components=3)
    assert "log prior of 'x.centres'" in fit.basis["maximum"]
    fit.save(tmp_path / "fit")
    assert cl.load(tmp_path / "fit").objective == fit.objective
    older = fit.replace(objective=None, point_root=None)  # as a file without them gives it
    root = covariance_root(older)
    assert_allclose(root @ root.T, fit.point_root @ fit.point_root.T, rtol=0.02, atol=1e-4)

    problem, result = fit.problem, cl.bootstrap(older, 4)
    assert result.failed == 0

    def loss(z, counts):
        run = problem.run(z)
        prior = run.sites["_x centres"]
        rows = run.sites["data"]["fn"].log_prob(run.sites["data"]["value"])
        return -counts @ rows - prior["fn"].log_prob(prior["value"]).sum()

    with problem.precision():
        slope = jax.jit(jax.grad(loss))
        counts = np.random.default_rng(0).multinomial(60, np.full(60, 1 / 60), 4)
        for z, own in zip(result.points, counts, strict=True):
            assert np.linalg.norm(slope(z, own * 1.0) @ root) < 0.02


@pytest.mark.slow
def test_a_resample_keeps_the_penalty():
    value = np.c_[X, Y + RNG.normal(size=ROWS)]
    fit = cl.fit_copula(value, "normal", penalty=0.1)
    assert "lasso" in fit.basis["maximum"]
    counts = np.random.default_rng(0).multinomial(ROWS, np.full(ROWS, 1 / ROWS), 3)
    for found, own in zip(cl.bootstrap(fit, 3).draws["corr"][:, 0, 1], counts, strict=True):

        def loss(p, own=own):
            cov = np.outer(p[2:4], p[2:4]) * [[1, p[4]], [p[4], 1]]
            penalty = 0.1 * ROWS * abs(p[4]) / (1 - p[4] ** 2)
            return penalty - own @ stats.multivariate_normal(p[:2], cov).logpdf(value)

        bounds = [(None, None)] * 2 + [(0.1, None)] * 2 + [(-0.9, 0.9)]
        best = optimize.minimize(loss, [0, 1, 1, 1, 0.3], bounds=bounds).x
        assert_allclose(found, best[4], atol=1e-3)
