"""Fits that plan by themselves, beside the adaptive integral and beside grids."""

import json

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from likelihood import brute
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy import optimize, special, stats

import copulalik as cl
from copulalik.inference import progress
from copulalik.inference.model.problem import Problem, self_contained
from copulalik.inference.planning import planner, verifying
from copulalik.inference.planning.report import Recipe

slow = pytest.mark.slow
SHORT = {"chains": 2, "warmup": 300, "draws": 1500, "starts": 1, "progress": False}


def censored(value, error, limit):
    faint = value < limit
    return cl.Measurements(
        np.where(faint, np.nan, value), error, upper=np.where(faint, limit, np.nan)
    )


RNG = np.random.default_rng(3)
TABLE = censored(RNG.lognormal(0.2, 0.7, 48) + 0.4 * RNG.normal(size=48), 0.4, 0.7)
GRID = np.linspace(-6, 4, 801)
REPORTS = np.array(
    [
        brute.reported((y, y) if np.isfinite(y) else (-np.inf, 0.7), np.exp(GRID), 0.4)
        for y in TABLE.value[:, 0]
    ]
)


def on_grid(loc, scale, weight=1.0):
    density = stats.norm.pdf(GRID, np.expand_dims(loc, -1), np.expand_dims(scale, -1))
    return (weight * np.log(density @ REPORTS.T * (GRID[1] - GRID[0]))).sum(-1)


@self_contained
def model(data):
    loc = numpyro.sample("loc", dist.Uniform(-3, 3))
    scale = numpyro.sample("scale", dist.Uniform(0.05, 3))
    cl.observe("rows", dist.LogNormal(loc, scale), data)


def grid_maximum(weight=1.0):
    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-7, "fatol": 1e-10}}
    return optimize.minimize(lambda p: -on_grid(*p, weight), [0.2, 0.7], **options)


def grid_posterior():
    axes = np.meshgrid(np.linspace(-0.6, 1, 61), np.linspace(0.3, 1.5, 61))
    share = special.softmax(on_grid(*axes))
    means = np.array([(share * a).sum() for a in axes])
    return means, np.sqrt([(share * a**2).sum() for a in axes] - means**2)


def numbers(values):
    return np.array([values["loc"], values["scale"]])


@pytest.fixture(scope="module")
def best():
    return cl.mle(model, TABLE, progress=False)


def test_the_maximum_is_that_of_a_grid_and_its_check_is_reported(best):
    expected = grid_maximum()
    assert best.converged and "4 of 4 starts" in best.notes[0]
    assert_allclose(numbers(best.params), expected.x, atol=1e-5)
    assert best.log_likelihood == pytest.approx(-expected.fun, abs=1e-5)
    assert abs(best.plan.error) < 1e-5 and best.plan.shift < 1e-3
    assert "A finer plan" in best.summary()
    assert json.loads(best.to_json())["plan"]["shift"] == best.plan.shift


# The second start is on the plateau at the end of the scale's range.
@pytest.mark.parametrize("init", [{"loc": -2.5, "scale": 0.06}, {"loc": -0.76, "scale": 2.99995}])
def test_a_start_far_away_leads_to_the_same_maximum(best, init):
    far = cl.mle(model, TABLE, init=init, progress=False)
    assert_allclose(numbers(far.params), numbers(best.params), atol=1e-5)


def test_a_planned_fit_is_saved_with_its_check(best, tmp_path):
    best.save(tmp_path / "fit")
    loaded = cl.load(tmp_path / "fit", model)
    assert loaded.summary() == best.summary() and loaded.plan.error == best.plan.error


def test_a_stale_plan_fails_its_check(best):
    own = planner.Planner(best.problem)
    recipe = Recipe.about(0, best.problem.initial({"loc": 1.0, "scale": 0.08}))
    stale = own.plan(recipe).problem
    values = lambda points: verifying.values_of(stale, points)  # noqa: E731
    assert not verifying.at_maximum(own, recipe, values, best.point, best.point_root).shape_holds
    draws = best.point + np.random.default_rng(0).normal(size=(50, 2)) @ best.point_root.T
    assert not verifying.over_draws(own, recipe, values, draws, best.point).shape_holds


def test_resamples_reach_their_own_maxima(best):
    found = cl.bootstrap(best, 3, seed=5)
    counts = np.random.default_rng(5).multinomial(48, np.full(48, 1 / 48), 3)
    assert_allclose(numbers(found.draws).T, [grid_maximum(c).x for c in counts], atol=1e-3)
    assert found.plan.shift < 0.02


@pytest.fixture(scope="module")
def posterior(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "run.npz"
    return cl.nuts(model, TABLE, checkpoint=path, **SHORT), path


def test_draws_follow_the_posterior_of_a_grid(posterior):
    fit, (means, spreads) = posterior[0], grid_posterior()
    assert fit.plan.shift < 0.01 and not fit.divergences
    assert_allclose((numbers(fit.params) - means) / spreads, 0, atol=0.2)
    assert_allclose(numbers(fit.stderr), spreads, rtol=0.15)


def test_a_planned_run_resumes_on_the_same_plan(posterior):
    fit, path = posterior
    longer = {**SHORT, "draws": 1600}
    resumed = cl.nuts(model, TABLE, checkpoint=path, **longer)
    assert (resumed.draws["loc"] == cl.nuts(model, TABLE, **longer).draws["loc"]).all()
    assert (resumed.draws["loc"][:, :1500] == fit.draws["loc"]).all() and not resumed.notes


@pytest.mark.optimised
def test_draws_that_fail_their_check_are_drawn_again(monkeypatch):
    def stale(climber, _):
        return Recipe.about(0, climber.problem.initial({"loc": 0.2, "scale": 0.12}))

    monkeypatch.setattr("copulalik.inference.nuts.starting._tried_recipe", stale)
    fit, (means, spreads) = cl.nuts(model, TABLE, **SHORT), grid_posterior()
    assert fit.plan.recipe.level > 0 and fit.plan.shift < 0.02
    assert_allclose((numbers(fit.params) - means) / spreads, 0, atol=0.2)


@slow
def test_vectorised_chains_in_float32():
    fit = cl.nuts(model, TABLE, vectorize=True, dtype="float32", **SHORT)
    means, spreads = grid_posterior()
    assert fit.plan.shift < 0.02
    assert_allclose((numbers(fit.params) - means) / spreads, 0, atol=0.2)


@slow
def test_numpyros_own_sampler_takes_the_plans_at_the_mode():
    plans = cl.plans_at_mode(model, TABLE, starts=1, progress=False)
    kernel = NUTS(model, init_strategy=init_to_value(values=plans.mode))
    mcmc = MCMC(kernel, num_warmup=200, num_samples=800, progress_bar=False)
    mcmc.run(jax.random.key(0), plans["rows"])
    draws, (means, spreads) = mcmc.get_samples(), grid_posterior()
    assert_allclose((numbers(draws).mean(1) - means) / spreads, 0, atol=0.2)
    assert plans.check(draws).shift < 0.01
    with pytest.warns(cl.FitWarning, match="not accurate enough"):
        plans.check({"loc": draws["loc"], "scale": draws["scale"] / 8 + 0.02})
    with pytest.raises(ValueError, match="lack"):
        plans.check({"loc": draws["loc"]})


@slow
def test_without_plans_the_maximum_is_the_same(best):
    plain = cl.mle(model, TABLE, planned=False, starts=1, progress=False)
    assert plain.plan is None
    assert_allclose(numbers(plain.params), numbers(best.params), atol=1e-5)
    assert_allclose(numbers(plain.stderr), numbers(best.stderr), rtol=1e-3)


def curved(data):
    height = numpyro.sample("height", dist.Uniform(0.1, 3))
    scatter = numpyro.sample("scatter", dist.Uniform(0.01, 1))
    cl.observe(
        "rows", cl.Regression(dist.Normal(), lambda x: dist.Normal(height * x**2, scatter)), data
    )


def curved_table():
    """A thin parabola with limits and gaps in x and y, and its likelihood on a grid of x."""
    rng, errors, floors = np.random.default_rng(2), np.array([0.15, 0.03]), np.array([-0.8, 0.1])
    x = rng.normal(size=60)
    value = np.c_[x, rng.normal(0.8 * x**2, 0.2)] + errors * rng.normal(size=(60, 2))
    value[:4, 0] = value[4:8, 1] = np.nan
    t = np.linspace(-6, 6, 1201)

    def reports(k, mean, sd):
        own = value[:, k, None]
        limit = stats.norm.cdf(floors[k], mean, sd)
        seen = np.where(own < floors[k], limit, stats.norm.pdf(own, mean, sd))
        return np.where(np.isnan(own), 1.0, seen)

    weights = reports(0, t, 0.15) * stats.norm.pdf(t) * (t[1] - t[0])

    def log_likelihood(p):
        return np.log(np.sum(weights * reports(1, p[0] * t**2, np.hypot(p[1], 0.03)), 1)).sum()

    return censored(value, errors, floors), log_likelihood


def test_the_maximum_of_a_curved_regression_is_that_of_a_grid():
    data, log_likelihood = curved_table()
    with jax.enable_x64(False):  # the fit is in float64 all the same
        fit = cl.mle(curved, data, starts=1, progress=False)
    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-6, "fatol": 1e-9}}
    expected = optimize.minimize(lambda p: -log_likelihood(p), [0.8, 0.2], **options)
    assert fit.converged and fit.plan.shift < 1e-3
    assert_allclose([fit.params["height"], fit.params["scatter"]], expected.x, atol=1e-4)
    assert fit.log_likelihood == pytest.approx(-expected.fun, abs=1e-4)


@slow
@pytest.mark.optimised
def test_draws_of_a_curved_regression_follow_the_posterior_of_a_grid():
    data, log_likelihood = curved_table()
    fit = cl.nuts(curved, data, **{**SHORT, "draws": 800})
    axes = np.meshgrid(np.linspace(0.5, 1.1, 19), np.linspace(0.04, 0.5, 19))
    points = np.reshape(axes, (2, -1)).T
    share = special.softmax([log_likelihood(p) for p in points])
    means = share @ points
    spreads = np.sqrt(share @ (points - means) ** 2)
    assert fit.plan.shift < 0.02
    assert_allclose(([fit.params["height"], fit.params["scatter"]] - means) / spreads, 0, atol=0.2)
    assert_allclose([fit.stderr["height"], fit.stderr["scatter"]], spreads, rtol=0.15)


def sliding(data):
    width = numpyro.sample("width", dist.Uniform(1, 3))
    cl.observe("rows", cl.Regression(dist.Normal(), lambda x: dist.Uniform(x, x + width)), data)


def test_a_response_whose_support_moves_with_a_parameter_is_not_planned():
    assert planner.prepared(Problem(sliding, (curved_table()[0],)))[1] is None


def shifted(data):
    low = numpyro.sample("low", dist.Normal(0, 1))
    law = dist.TransformedDistribution(dist.LogNormal(), dist.transforms.AffineTransform(low, 1.0))
    cl.observe(
        "rows", law if len(data.names) == 1 else cl.Copula([law] * 3, np.eye(3) / 2 + 0.5), data
    )


def cut(data):
    threshold = numpyro.sample("threshold", dist.Uniform(-1, 0))
    cl.observe("rows", dist.LogNormal(), data, selection=cl.Truncation(lower=threshold))


@pytest.mark.parametrize("moving", [shifted, cut])
def test_supports_and_cuts_that_move_with_a_parameter_are_not_planned(moving):
    assert planner.prepared(Problem(moving, (TABLE,)))[1] is None


def test_auto_gives_way_to_the_s_construction_where_no_plan_can_serve():
    problem = Problem(shifted, (cl.Measurements(np.ones((4, 3)), 0.5),))
    assert problem.info.methods == {"rows": "exact"}
    assert planner.prepared(problem)[0].info.methods == {"rows": "moment"}


@slow
@pytest.mark.optimised
def test_a_maximum_at_a_correlation_of_one_is_named_and_can_be_sampled():
    rng = np.random.default_rng(1)
    true = np.exp(rng.multivariate_normal([0, 0], [[0.5, 0.485], [0.485, 0.5]], 25))
    data = censored(true + 0.3 * rng.normal(size=(25, 2)), 0.3, 0.7)
    with pytest.warns(cl.FitWarning, match="boundary of 'corr'"):
        fit = cl.fit_copula(data, "lognormal", progress=False)
    z, total = np.linspace(-8, 8, 1601), 0.0
    true = [np.exp(fit.params[f"{x}.loc"] + fit.params[f"{x}.scale"] * z) for x in data.names]
    for row in data.value:
        cells = [(y, y) if np.isfinite(y) else (-np.inf, 0.7) for y in row]
        reports = [brute.reported(cell, t, 0.3) for cell, t in zip(cells, true, strict=True)]
        total += np.log(np.prod(reports, 0) @ stats.norm.pdf(z) * (z[1] - z[0]))
    assert fit.log_likelihood == pytest.approx(total, abs=0.01)
    draws = cl.fit_copula(data, "lognormal", inference="nuts", chains=2, progress=False)
    assert draws.converged and draws.plan.shift < 0.02 and draws.params["corr"][0, 1] > 0.8


@slow
def test_the_bias_of_the_s_construction_is_estimated():
    rng = np.random.default_rng(7)
    true = np.exp(rng.multivariate_normal(np.zeros(3), 0.7 + 0.3 * np.eye(3), 480))
    data = cl.Measurements(true + rng.normal(size=true.shape), 1.0)
    exact = cl.fit_copula(data, "lognormal", progress=False)
    with pytest.warns(cl.FitWarning, match="S construction biases"):
        moment = cl.fit_copula(data, "lognormal", method="moment", progress=False)
    assert exact.method == "exact" and exact.bias is None
    shifts = np.abs(exact.point - moment.point) / np.linalg.norm(moment.point_root, axis=1)
    assert moment.bias == pytest.approx(shifts.max(), rel=0.15)


@pytest.mark.parametrize("wanted", [True, False])
def test_a_long_fit_shows_its_progress(best, wanted, monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", 0.0)
    cl.mle(model, TABLE, starts=1, progress=wanted)
    assert ("Fitting: " in capsys.readouterr().err) == wanted


@pytest.mark.slow
def test_a_start_that_strays_far_behind_is_given_up(monkeypatch):
    """The last of these starts heads for a correlation of -1, where each plan takes seconds."""

    def pair(data):
        loc = numpyro.sample("loc", dist.Normal(0, 5).expand([2]))
        scale = numpyro.sample("scale", dist.HalfNormal(2).expand([2]))
        corr = numpyro.sample("corr", dist.Uniform(-1, 1))
        cl.observe(
            "rows", cl.Copula([dist.LogNormal(loc[k], scale[k]) for k in (0, 1)], corr), data
        )

    made, plan = [], planner.Planner.plan
    monkeypatch.setattr(planner.Planner, "plan", lambda *args: made.append(0) or plan(*args))
    fit = cl.mle(pair, cl.sample_table(), progress=False)
    assert fit.converged and fit.plan.recipe.level == 0 and len(made) < 25
    assert "3 of 4 starts reached this maximum." in fit.notes
    assert_allclose(fit.log_likelihood, -424.690, atol=1e-3)
