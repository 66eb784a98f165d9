import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import copulalik as cl
from copulalik.cli import main

NAN, ROWS = np.nan, 60


def table(value, cov):
    error = np.sqrt(np.diagonal(cov, 0, 1, 2))
    return cl.Measurements(value, error, error_corr=cov / error[:, None] / error[:, :, None])


def cloud(size=2, seed=0):
    """Values about a hyperplane, with an error covariance for each row."""
    rng = np.random.default_rng(seed)
    turn, roots = stats.ortho_group.rvs(size, random_state=rng), rng.normal(0, 0.1, (ROWS, size, 5))
    true = rng.normal(size=(ROWS, size)) * np.r_[0.3, np.arange(2, size + 1)] @ turn + 3
    value = true + (roots @ rng.normal(size=(ROWS, 5, 1)))[..., 0]
    return value, roots @ roots.swapaxes(1, 2)


@pytest.mark.parametrize(
    ("size", "options"),
    [
        (2, {"inference": "mle"}),
        (2, {"inference": "map", "mode_in": "angle"}),
        pytest.param(
            3, {"inference": "map", "mode_in": "angle", "along": "normal"}, marks=pytest.mark.slow
        ),
    ],
)
def test_no_axis_or_unit_is_special(size, options):
    value, cov = cloud(size)
    first = cl.fit_relation(table(value, cov), **options).params
    rng, eye = np.random.default_rng(1), np.eye(size)
    upright = np.vstack([first["normal"], linalg.null_space(first["normal"][None]).T])
    changes = [eye[::-1], stats.ortho_group.rvs(size, random_state=rng), upright]
    changes += [np.diag([1e-6, 1e5, 1.0][:size]), rng.normal(size=(size, size))]
    for change in changes:
        inverse = np.linalg.inv(change)
        shift = -change @ first["normal"] * first["offset"]  # which puts the origin on the relation
        moved = table(value @ change.T + shift, change @ cov @ change.T)
        fit = cl.fit_relation(moved, metric=inverse.T @ inverse, **options)
        normal = fit.params["normal"] @ change
        assert fit.converged
        assert_allclose(normal * np.sign(normal @ first["normal"]), first["normal"], atol=1e-6)
        assert_allclose(fit.params["offset"], 0, atol=1e-6)
        assert_allclose(fit.params["scatter"], first["scatter"], rtol=1e-6)


def test_a_vertical_line():
    value = np.c_[np.tile([-0.3, 0.3], ROWS // 2), np.repeat(np.arange(ROWS // 2), 2) / 6]
    data = cl.Measurements(value, 0.1, error_corr=0.0)
    fit = cl.fit_relation(data, inference="mle", init={"slope": 2.0})
    assert_allclose(np.abs(fit.params["normal"]), [1, 0], atol=1e-6)
    assert_allclose(fit.params["scatter"], np.sqrt(0.3**2 - 0.1**2), rtol=1e-6)
    assert "close to vertical" in fit.summary()
    with pytest.warns(cl.FitWarning, match="may be vertical"):
        cl.fit_relation(data, inference="map")


def test_posterior_matches_a_grid_under_the_invariant_prior():
    """Six rows, so that the prior matters."""
    x, y = np.array([[-1.5, -1.0, -0.2, 0.4, 1.1, 1.6], [-1.2, -1.3, 0.4, 0.1, 1.5, 1.2]])
    fit = cl.fit_relation(np.c_[x, y], draws=5000, target_accept=0.97, progress=False)
    angle, offset, scatter = np.meshgrid(
        np.linspace(0, np.pi, 120, endpoint=False) - np.pi / 4,
        np.linspace(-2, 2, 81),
        np.geomspace(0.05, 6, 60),
        sparse=True,
    )
    distances = (b * np.cos(angle) - a * np.sin(angle) - offset for a, b in zip(x, y, strict=True))
    mass = np.exp(sum(stats.norm.logpdf(d, 0, scatter) for d in distances))
    mass /= mass.sum()
    assert_allclose(np.log(fit.draws["scatter"]).mean(), np.sum(mass * np.log(scatter)), atol=0.02)
    turned = np.cos(2 * np.arctan(fit.draws["slope"]) - np.pi / 2)
    assert_allclose(1 - turned.mean(), 1 - np.sum(mass * np.cos(2 * angle - np.pi / 2)), rtol=0.15)


DIRECTION = np.array([1.0, 2.0, -1.0, 0.5]) / 2.5


def four_variables(rng, widths, count=400, along="normal"):
    axes = np.vstack([linalg.null_space(DIRECTION[None]).T, DIRECTION])
    scores = rng.normal(size=(count, 4))
    if along == "two clumps":
        scores[:, -1] = 0.4 * scores[:, -1] + rng.choice([-1, 1], count)
    return cl.Measurements(5 + scores * widths @ axes + rng.normal(0, 0.05, (count, 4)), 0.05)


@pytest.mark.slow
def test_a_line_in_four_dimensions():
    data = four_variables(np.random.default_rng(0), [0.1, 0.2, 0.3, 3.0])
    fit = cl.fit_relation(data, codim=3, inference="mle", starts=1)
    slope = DIRECTION[1:] / DIRECTION[0]
    for name, truth in {
        "slope": slope,
        "intercept": 5 - 5 * slope,
        "scatter": [0.1, 0.2, 0.3],
    }.items():
        assert (np.abs(fit.params[name] - truth) < 3 * fit.stderr[name]).all()
    residual = data.value[:, 1:] - fit.params["intercept"] - data.value[:, :1] * fit.params["slope"]
    blur = 0.05**2 * (1 + fit.params["slope"] ** 2)
    assert_allclose(fit.params["vertical_scatter"] ** 2 + blur, residual.var(0), rtol=1e-5)
    assert_allclose(fit.distances().mean(0), 0, atol=1e-7)
    assert "slope[x3]" in fit.summary()


@pytest.mark.slow
def test_the_codimension_is_recovered():
    rng = np.random.default_rng(0)
    for codim in (1, 2, 3):
        widths = np.where(np.arange(4) < codim, 0.1, [0, 1.0, 1.5, 3.0])
        assert cl.choose_codim(four_variables(rng, widths)).codim == codim
    with pytest.warns(cl.FitWarning, match="largest gap at codim 3"):
        cl.choose_codim(four_variables(rng, [0.1, 0.2, 0.3, 3.0]))


@pytest.mark.slow
def test_a_proper_population_removes_the_flat_bias():
    rng = np.random.default_rng(0)
    along = rng.choice([-0.8, 0.8], 3000) + rng.normal(0, 0.3, 3000)
    true = np.c_[along, rng.normal(0, 0.2, 3000)] @ [[1, 1], [-1, 1]] / np.sqrt(2)
    data = cl.Measurements(true + rng.normal(0, [0.5, 0.05], true.shape), [0.5, 0.05])
    with pytest.warns(cl.FitWarning, match="flat relation is biased"):
        flat = cl.fit_relation(data, inference="mle")
    mixed = cl.fit_relation(data, along="mixture", inference="mle")
    assert 1 - flat.params["slope"] > 5 * flat.stderr["slope"]
    assert abs(mixed.params["slope"] - 1) < 3 * mixed.stderr["slope"]
    assert abs(mixed.params["scatter"] - 0.2) < 3 * mixed.stderr["scatter"]


@pytest.mark.slow
def test_scatter_that_may_be_zero_is_flagged():
    rng = np.random.default_rng(0)
    x = np.linspace(-2, 2, ROWS)
    data = cl.Measurements(np.c_[x, x] + rng.normal(0, 0.08, (ROWS, 2)), 0.1)
    with pytest.warns(cl.FitWarning, match="no intrinsic scatter"):
        cl.fit_relation(data, progress=False, target_accept=0.95)
    fit = cl.fit_relation(data, inference="map", priors={"scatter": dist.Gamma(2.0, 10.0)})
    assert 0 < fit.params["scatter"] < 0.05


def with_limits(upper):
    value = np.vstack([cloud()[0], np.where(np.isnan(upper), 1.0, NAN)])
    return cl.Measurements(value, upper=np.vstack([np.full((ROWS, 2), NAN), upper]))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (with_limits([NAN, 1.0]), {}, "depends on how they are read"),
        (with_limits([NAN, -1.0]), {"limits": "linear"}, "from 0 to the limit"),
        (with_limits([1.0, 1.0]), {"limits": "censored"}, "too many limits"),
        (with_limits([NAN, 1.0]), {"limits": {"y": "ln"}}, "The variables are"),
        (cloud()[0], {"init": {"scatter": 1}}, "'slope' alone"),
        (cloud()[0], {"codim": 2}, "from 1 to 1"),
        (cloud()[0], {"along": "uniform"}, "Choose from"),
        (cloud()[0], {"bootstrap": 100}, "repeats a maximisation"),
        (cloud()[0], {"components": 3}, "along='mixture'"),
        (cloud()[0], {"metric": [1, 1, 1]}, "there are 2 variables"),
        (cloud()[0], {"selection": object()}, "flat along its length"),
        (cloud()[0][:2], {}, "at least 3"),
        (cloud()[0][:, :1], {}, "at least two variables"),
        (cl.Measurements(np.ones((9, 2)), 0.1), {}, "do not vary enough"),
        (np.ones((9, 2)), {}, "do not vary"),
        (np.c_[np.arange(9.0), np.ones(9)], {}, "do not vary and have no errors"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        cl.fit_relation(data, **options)


def test_flat_codimensions_are_not_compared():
    with pytest.raises(ValueError, match="different units"):
        cl.choose_codim(cloud(3)[0], along="flat")


def test_command(tmp_path, capsys):
    data, path = table(*cloud()), str(tmp_path / "table.csv")
    data.write(path)
    assert main(["relation", path, "--inference", "mle", "--unit", "x2=2"]) == 0
    expected = cl.fit_relation(data, inference="mle", metric=[1, 0.25])
    assert capsys.readouterr().out.strip() == expected.summary()
    assert main(["relation", "sample"]) == 2
    assert "Set limits to" in capsys.readouterr().err
    assert main(["relation", path, "--unit", "z=2"]) == 2
