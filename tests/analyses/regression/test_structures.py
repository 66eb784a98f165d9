"""Categories, groups, curves, counts and shared errors in regress, against brute force."""

from functools import cache

import numpy as np
import numpyro.distributions as dist
import pytest
from pytest import approx
from scipy import optimize, special, stats

import copulalik as cl
from benchmarks import structured_tables as tables
from copulalik.inference.result.arviz_export import pointwise

slow = pytest.mark.slow
GRID = np.linspace(-7, 7, 281)
WEIGHTS = stats.norm.pdf(GRID) * (GRID[1] - GRID[0])


def mle(data, x="x", y="y", **options):
    return cl.regress(data, x, y, inference="mle", **options)


def response(data, rows, mean, scale):
    """Each row's density or probability, for means whose last axis runs over the rows."""
    value, upper = data.value[rows, 1], data.upper[rows, 1]
    limit = stats.norm.cdf(upper, mean, scale)
    return np.where(np.isnan(value), limit, stats.norm.pdf(np.nan_to_num(value), mean, scale))


def brute_broken(data, p):
    x = np.linspace(-6, 6, 12001)[:, None]
    mean = p["intercept"] + p["slope"][0] * x + np.diff(p["slope"]) * np.maximum(x - p["break"], 0)
    terms = stats.norm.pdf(x, p["x_mean"], p["x_scale"]) * stats.norm.pdf(data.value[:, 0], x, 0.15)
    terms *= response(data, ..., mean, np.hypot(p["scatter"], 0.1))
    return np.log(terms.sum(0) * 1e-3).sum()


def brute_mixed(data, p):
    factor = p["group_scatter"][:, None] * np.linalg.cholesky(p["group_corr"])
    a, b = np.tensordot(factor, np.meshgrid(GRID, GRID), 1)[..., None]
    total = 0
    for rows in data.codes("g") == np.unique(data.codes("g"))[:, None]:
        mean = p["intercept"] + a + (p["slope"] + b) * data.value[rows, 0]
        total += np.log(
            WEIGHTS @ response(data, rows, mean, np.hypot(p["scatter"], 0.1)).prod(-1) @ WEIGHTS
        )
    return total


def brute_zero_points(data, p):
    total = 0
    for rows in np.arange(120).reshape(4, 30):
        mean = p["intercept"] + 0.3 * GRID[:, None] + p["slope"] * data.value[rows, 0]
        total += np.log(WEIGHTS @ response(data, rows, mean, np.hypot(p["scatter"], 0.1)).prod(-1))
    return total


@cache
def simulated(name):
    design = tables.DESIGNS[name]
    return mle(design.draw(np.random.default_rng(1)), **design.options)


@pytest.mark.parametrize(
    ("name", "brute"),
    [
        pytest.param("broken line", brute_broken, marks=slow),
        pytest.param("mixed model", brute_mixed, marks=slow),
        ("zero points", brute_zero_points),
    ],
)
def test_the_maximum_is_that_of_brute_force(name, brute):
    fit = simulated(name)
    assert fit.converged and fit.data.censored.sum() > 10
    assert fit.log_likelihood == approx(brute(fit.data, fit.params), abs=1e-4)
    for key in tables.DESIGNS[name].truth:
        step = 0.01 * fit.stderr[key]
        ahead, behind = (
            brute(fit.data, fit.params | {key: fit.params[key] + s}) for s in (step, -step)
        )
        assert abs(ahead - behind) / 0.02 < 0.02


@slow
@pytest.mark.parametrize("name", tables.DESIGNS)
def test_saving_bands_and_plots_carry_over(name, tmp_path):
    fit = simulated(name)
    fit.save(tmp_path / "fit")
    again = cl.load(tmp_path / "fit")
    assert str(again) == str(fit)
    line, new = again.confidence_band([0.0, 1.0]), again.prediction_band([0.0, 1.0])
    assert line.median[0] == approx(fit.params["intercept"], abs=0.2 * fit.stderr["intercept"])
    assert (new.lower < line.lower).all() and (line.upper < new.upper).all()
    true, limits = again.true_values(), fit.data.censored[:, 1]
    assert (true.mean[limits, 1] < fit.data.upper[limits, 1] + 0.5).all()
    assert again.predict([0.5], 0.15 * (name == "broken line")).mean == approx(1.4, abs=0.5)
    assert again.plot().axes[0].get_ylabel() == "y"


@cache
def two_kinds():
    rng = np.random.default_rng(0)
    x, late = rng.normal(size=60), np.arange(60) % 2
    y = 1 + late + (0.5 + 0.3 * late) * x + 0.3 * rng.normal(size=60)
    labels = {"type": np.array(["E", "S"])[late], "g": np.arange(60) // 5}
    return cl.Measurements(np.c_[x, y], names=["x", "y"], labels=labels)


def test_each_category_gets_its_least_squares_line():
    data = two_kinds()
    fit = mle(data, by="type", starts=1)
    each = [stats.linregress(*data[data.labels["type"] == name].value.T) for name in "ES"]
    assert fit.params["slope"] == approx([own.slope for own in each], abs=1e-4)
    error = np.hypot(*(own.stderr for own in each)) * (28 / 30) ** 0.5
    row = fit.to_frame().loc["slope_difference[S - E]"]
    assert [*row] == approx([each[1].slope - each[0].slope, error], abs=1e-4)
    assert fit.confidence_band(0.0, category="S").median == approx(each[1].intercept, abs=0.01)
    with pytest.raises(ValueError, match="category="):
        fit.confidence_band(0.0)
    lines = {line.get_label(): line for line in fit.plot().axes[0].lines}
    x, y = lines["S"].get_data()
    assert y == approx(each[1].intercept + each[1].slope * x, abs=1e-3)


@slow
def test_a_label_as_predictor_is_a_shared_slope_and_scatter():
    dummy = mle(two_kinds(), ["x", "type"])
    shared = mle(two_kinds(), by="type", share=["slope", "scatter"])
    assert dummy.log_likelihood == approx(shared.log_likelihood, abs=1e-6)
    assert dummy.params["slope"][1] == approx(shared.params["intercept_difference"][0], abs=1e-4)


@slow
def test_a_polynomial_is_numpys_and_is_drawn_with_the_other_predictor_taken_out():
    x, z, noise = np.random.default_rng(0).normal(size=(3, 50))
    y = 1 + (x + 3) - 0.5 * x**2 + 2 * z + 0.1 * noise
    fit = mle(cl.Measurements(np.c_[x + 3, z, y], names=["x", "z", "y"]), ["x", "z"], degree=2)
    best = np.linalg.lstsq(np.c_[x**0, x + 3, (x + 3) ** 2, z], y)[0]
    assert [fit.params["intercept"], *fit.params["slope"]] == approx(best, abs=1e-4)
    for ax in fit.plot().axes:
        lines = {line.get_label(): line.get_data() for line in ax.lines}
        assert np.std(lines["measured"][1] - np.interp(lines["measured"][0], *lines["fit"])) < 0.12


@slow
def test_an_automatic_pivot_leaves_intercept_and_slope_uncorrelated():
    data = two_kinds().replace(value=two_kinds().value + np.array([10, 0]))
    assert mle(data, pivot="auto").params["pivot"] == approx(data.value[:, 0].mean(), abs=1e-3)


@slow
@pytest.mark.parametrize("options", [{"breaks": 2}, {"breaks": 1, "bend": True}])
def test_breaks_are_found_without_a_start(options):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 300)
    if options["breaks"] == 2:
        y, truth = np.interp(x, [0, 2, 7, 10], [0, 3, 2, 6]), {"break": [2, 7]}
    else:
        y, truth = x - 2 * 0.7 * np.logaddexp(0, (x - 6) / 0.7), {"break": 6, "bend": 0.7}
    fit = mle(cl.Measurements(np.c_[x, y + rng.normal(0, 0.2, 300)], names=["x", "y"]), **options)
    for name, value in truth.items():
        assert (abs(fit.params[name] - value) < 3 * fit.stderr[name]).all()
        assert (fit.stderr[name] < 0.2).all()


@slow
def test_scatter_that_changes():
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    y = x + 0.3 * np.exp(0.5 * x) * noise
    fit = mle(cl.Measurements(np.c_[x, y], names=["x", "y"]), changing_scatter=True, pivot=0)
    best = optimize.minimize(
        lambda p: -stats.norm.logpdf(y, p[0] + p[1] * x, np.exp(p[2] + p[3] * x)).sum(), np.zeros(4)
    )
    assert [fit.log_likelihood, fit.params["scatter_slope"]] == approx(
        [-best.fun, best.x[3]], abs=1e-4
    )


@slow
@pytest.mark.parametrize("kind", ["poisson", "bernoulli"])
@pytest.mark.parametrize("hidden", ["x", "groups"])
def test_counts_with_a_noisy_predictor_or_with_groups(kind, hidden):
    rng = np.random.default_rng(2)
    x, group, noisy = rng.normal(size=150), np.arange(150) // 6, hidden == "x"

    def law(linear):
        return (
            stats.poisson(np.exp(linear))
            if kind == "poisson"
            else stats.bernoulli(special.expit(linear))
        )

    y = law(0.3 + 0.8 * x + (not noisy) * rng.normal(0, 0.9, 25)[group]).rvs(random_state=rng)
    x = x + noisy * rng.normal(0, 0.4, 150)
    data = cl.Measurements(np.c_[x, y], [0.4 * noisy, 0], names=["x", "y"], labels={"g": group})
    fit = mle(data, response=kind, groups=None if noisy else "g")
    p, u = fit.params, GRID[:, None]
    if noisy:
        true = p["x_mean"] + p["x_scale"] * u
        terms = stats.norm.pdf(x, true, 0.4) * law(p["intercept"] + p["slope"] * true).pmf(y)
    else:
        terms = law(p["intercept"] + p["slope"] * x + p["group_scatter"] * u).pmf(y)
        terms = terms.reshape(len(u), 25, 6).prod(-1)
    assert fit.converged and fit.log_likelihood == approx(np.log(WEIGHTS @ terms).sum(), abs=1e-4)


@slow
def test_groups_are_sampled_and_left_out_whole():
    priors = {"slope": dist.Normal(0, 5)}
    fit = cl.regress(two_kinds(), "x", "y", groups="g", priors=priors, draws=500, warmup=300)
    ((terms, rows),) = pointwise(fit).values()
    assert fit.converged and terms.shape[-1] == 12 and (rows == np.arange(0, 60, 5)).all()
    assert len(fit.group_estimates()) == 12


@slow
def test_the_bootstrap_resamples_groups():
    fit = simulated("mixed model")
    assert cl.bootstrap(fit, 100).stderr["intercept"] == approx(fit.stderr["intercept"], rel=0.25)


@slow
def test_whole_weights_of_groups_count_as_copies_of_their_rows():
    data, weight = two_kinds(), 1 + np.arange(60) % 3
    data = data.replace(value=data.value + np.c_[np.zeros(60), np.arange(60) // 5 % 3])
    weighted = mle(data.replace(weight=weight), groups="g")
    copied = mle(data[np.repeat(np.arange(60), weight)].replace(), groups="g")
    assert weighted.log_likelihood == approx(copied.log_likelihood, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "g", "outliers": True}, "groups= cannot be combined with outliers="),
        ({"by": "type", "inference": "gibbs"}, "cannot be combined with by="),
        ({"groups": "g", "varying": ["tilt"]}, "varying names 'tilt'"),
        ({"varying": ["slope"]}, "Give groups= too"),
        ({"by": "kind"}, "There is no label 'kind'"),
        ({"by": "type", "share": ["tilt"]}, "tilt"),
        ({"response": "poisson"}, "whole number"),
        ({"exposure": "x"}, "exposure= is for counts"),
        ({"degree": 2, "pivot": "auto"}, "polynomial"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        cl.regress(two_kinds(), "x", "y", **options)
