"""A row or a limit that says nothing moves no estimate by over 0.05 standard errors."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import copulalik as cl
from copulalik.analyses.informative import informative

ROWS = 60
KINDS = ("upper", "lower", "interval", "noisy cell", "noisy row", "noisy limit", "no weight")


def tables(seed, kind, error=0.2, weighted=True, limit=8.5):
    """A table in random units with a few cells of this kind, and the same with gaps there.

    Every table has real limits and intervals too, so that all share their compiled code.
    """
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    value = rng.multivariate_normal([10, 10], [[1, 0.7], [0.7, 1]], ROWS)
    value += error * rng.normal(size=value.shape)
    errors, weight = np.full(value.shape, error), np.ones(ROWS)
    lower, upper = np.full((2, ROWS, 2), np.nan)
    upper[value[:, 1] < limit, 1] = limit
    lower[-1, 1], upper[-1, 1] = np.floor(value[-1, 1]) + np.array([0, 1])
    value[~np.isnan(upper)] = np.nan

    count, unit = rng.integers(1, 5), 10 ** rng.uniform(-3, 3)
    cells = np.s_[:count, :] if kind in ("noisy row", "no weight") else np.s_[:count, 1]
    value[cells] = lower[cells] = upper[cells] = np.nan

    def built():
        bounds = {"lower": unit * lower, "upper": unit * upper}
        weights = weight if weighted else None
        return cl.Measurements(unit * value, unit * errors, **bounds, weight=weights, names=[*"xy"])

    gaps, far = built(), 10 ** rng.uniform(1, 9, value[cells].shape)
    if kind in ("upper", "interval"):
        upper[cells] = 10 + far
    if kind in ("lower", "interval"):
        lower[cells] = 10 - 3 * far
    if kind.startswith("noisy"):
        errors[cells] = 100 * far
        (upper if kind == "noisy limit" else value)[cells] = 100 * far * rng.normal(size=far.shape)
    if kind == "no weight":
        value[cells], weight[:count] = -far, 0
    return built(), gaps


def assert_unmoved(fit, reference):
    assert fit.converged and len(fit.warnings) == len(reference.warnings)
    for name, value in reference.params.items():
        allowed = 0.05 * reference.stderr[name] + 1e-9 * np.abs(value)
        assert (np.abs(fit.params[name] - value) <= allowed).all(), name


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(5))
def test_such_cells_count_as_gaps_and_no_others_do(seed, kind):
    data, gaps = tables(seed, kind)
    for field in ("value", "lower", "upper"):
        assert_array_equal(getattr(informative(data), field), getattr(gaps, field))


def test_cells_that_say_little_or_lie_far_out_are_kept():
    rng = np.random.default_rng(0)
    z, blank = rng.normal(size=300), np.full(300, np.nan)
    tail, bins = np.exp(2.5 * z), np.floor(z)
    errors = np.where(np.arange(300) < 5, 0.1, 1e3)
    for data in (
        cl.Measurements(tail * (1 + 0.1 * rng.normal(size=300)), 0.1 * tail),
        cl.Measurements(np.where(errors < 1, 0.1 * z, 1e4 + 1e3 * z), errors),
        cl.Measurements(z, rng.uniform(0.8, 1.5, 300)),
        cl.Measurements(blank, lower=bins, upper=bins + 1),
        cl.Measurements(np.where(z > 1.5, z, np.nan), upper=np.where(z > 1.5, np.nan, 1.5)),
        cl.Measurements(np.r_[z[1:], np.nan], lower=np.r_[blank[1:], 50]),
    ):
        assert informative(data) is data


def test_most_rows_may_say_nothing():
    rng = np.random.default_rng(0)
    errors = np.r_[np.full(20, 0.1), 10 ** rng.uniform(2, 12, 5000)]
    data = cl.Measurements(rng.normal(10, np.hypot(1, errors)), errors)
    assert_array_equal(informative(data).measured[:, 0], errors < 1)


ANALYSES = {
    "normal copula": lambda data: cl.fit_copula(data, "normal"),
    "normal copula, map": lambda data: cl.fit_copula(data, "normal", inference="map"),
    "regression": lambda data: cl.regress(data, "x", "y", inference="mle"),
    "flat relation": lambda data: cl.fit_relation(data, inference="mle", limits="censored"),
    "normal relation": lambda data: cl.fit_relation(data, inference="map", along="normal"),
}


@pytest.mark.filterwarnings("ignore:A flat relation is biased")
@pytest.mark.parametrize("name", [*[*ANALYSES][:-1], slow("normal relation")])
@pytest.mark.parametrize("kind", KINDS)
def test_maxima(name, kind):
    for seed in range(2):
        assert_unmoved(*map(ANALYSES[name], tables(seed, kind)))


@pytest.mark.filterwarnings("ignore:The fitted marginal")
@pytest.mark.parametrize("kind", ["upper", "lower", "interval", "no weight"])
def test_a_flexible_marginal_and_its_imputations(kind):
    both = tables(0, kind, error=0.0)
    fit, reference = (cl.fit_copula(t, ["normal", "semiparametric"], components=5) for t in both)
    assert_unmoved(fit, reference)
    found, expected = fit.impute(both[1]), reference.impute(both[1])
    allowed = 0.05 * reference.stderr["y.mean"]
    np.testing.assert_allclose(found.table.value, expected.table.value, atol=allowed, rtol=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fitted marginal")
def test_a_flexible_marginal_whose_only_limit_says_nothing():
    value = np.random.default_rng(1).normal(10, 1, 96)
    value[0] = np.nan
    both = (cl.Measurements(value, upper=u) for u in (np.where(np.isnan(value), 100, np.nan), None))
    assert_unmoved(*(cl.fit_copula(table, "semiparametric") for table in both))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fitted marginal")
@pytest.mark.parametrize("kind", ["noisy cell", "noisy limit"])
def test_a_flexible_marginal_with_errors(kind):
    both = (table.select("y") for table in tables(0, kind))
    assert_unmoved(*(cl.fit_copula(table, "semiparametric", components=3) for table in both))


def test_empirical_marginals_ignore_rows_of_no_weight():
    fits = [
        cl.fit_copula(table.replace(lower=None, upper=None), "empirical", tolerance=1e-6)
        for table in tables(0, "no weight", error=0.0)
    ]
    np.testing.assert_allclose(*(fit.params["corr"] for fit in fits), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["gibbs", "nuts"])
@pytest.mark.optimised
def test_posteriors_of_a_regression(inference):
    # Two chains may part by rounding, so the draws must be many enough to show 0.05.
    options = {"draws": 2500, "thin": 2} if inference == "gibbs" else {"draws": 10_000}
    for kind in ("interval", "noisy row"):
        both = tables(0, kind, weighted=False)
        options |= {"inference": inference, "chains": 2, "progress": False}
        assert_unmoved(*(cl.regress(table, "x", "y", **options) for table in both))


@pytest.mark.slow
def test_the_choice_of_a_codimension():
    rng = np.random.default_rng(0)
    value = rng.normal(size=(ROWS, 1)) * [1, 2, 3] + rng.normal(0, 0.3, (ROWS, 3))
    error = np.full(value.shape, 0.1)
    value[0], error[0] = np.nan, 1e9
    noisy, gaps = (
        cl.choose_codim(cl.Measurements(v, error)) for v in (np.nan_to_num(value, nan=1e8), value)
    )
    assert noisy.codim == gaps.codim == 2
    assert_unmoved(noisy.fits[2], gaps.fits[2])


@pytest.mark.filterwarnings("ignore:A flat relation is biased")
def test_a_flat_relation_names_the_cells_it_leaves_out_and_keeps_a_limit_that_binds():
    data = tables(0, "upper")[0]
    fit = ANALYSES["flat relation"](data)
    assert any("Cells of 'y' in row" in note and "count as gaps" in note for note in fit.notes)
    value, upper = np.array(data.value), np.array(data.upper)
    value[0, 0], upper[0, 1] = np.nanmax(value) * 2, np.nanmax(value) * 1.5
    bound = ANALYSES["flat relation"](data.replace(value=value, upper=upper))
    upper[0, 1] *= 100
    loose = ANALYSES["flat relation"](data.replace(value=value, upper=upper))
    upper[0, 1] = np.nan
    assert_unmoved(loose, ANALYSES["flat relation"](data.replace(value=value, upper=upper)))
    assert bound.params["slope"] < fit.params["slope"] - fit.stderr["slope"]


@pytest.mark.parametrize("kind", ["lower", "noisy limit"])
def test_a_flat_relation_that_runs_onto_the_censored_axis_says_so(kind):
    with pytest.warns(cl.FitWarning) as caught:  # the optimiser may rightly warn of it too
        assert not ANALYSES["flat relation"](tables(0, kind, limit=9)[1]).converged
    assert any("run onto the axis of 'y'" in str(warning.message) for warning in caught)
