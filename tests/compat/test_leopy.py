"""LEO-Py's interface. Quoted numbers are what LEO-Py 0.9.3 gives."""

import pickle
from contextlib import nullcontext

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats as st
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad

from copulalik import DataError
from copulalik.compat import leopy
from copulalik.compat.leopy.families import STANDARD
from copulalik.data.problems import DataWarning

TABLE = {"v0": [1, 2], "e_v0": [0.1, 0.2], "v1": [3, 4], "e_v1": [0.1, 0.1]}
GAPS = {"v0": [1, nan], "e_v0": [0.1, 0.2], "v1": [nan, 4], "e_v1": [nan, 0.1]}
CENSORED = {**GAPS, "c_v0": [0, 1], "l_v0": [nan, 1.3]}
LOC, SCALE = [0.5, 0.7], [1, 2]
MIXTURES = {  # shapes, and the density at 0.3
    "zi_gamma": ((2, 0.2, 0.3), 0.5441246133),
    "zi_gamma_lognorm": ((2, 0.2, 0.3, 0.5, 0.7, 0.2), 0.5618539938),
    "zi_gamma_gamma": ((2, 0.2, 0.3, 1.5, 0.7, 0.2), 0.5727901034),
    "gamma_lognorm": ((2, 0.5, 0.7, 0.2), 0.3043506761),
    "gamma_gamma": ((2, 1.5, 0.7, 0.2), 0.3152867857),
}


def observed(table, **options):
    return leopy.Observation(table, "testdata", verbosity=0, **options)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("table", "options", "expected"),
    [
        (TABLE, {"pool": object()}, [0.093453, 0.047172]),
        slow(TABLE, {"R_true": [[1, 0.2], [0.2, 1]]}, [0.100776, 0.047915]),
        slow(CENSORED, {}, [0.513766, 0.059190]),
    ],
    ids=["4.1 and 4.6", "4.3", "4.4"],
)
def test_the_papers_scripts(table, options, expected, capsys):
    like = leopy.Likelihood(leopy.Observation(table, "testdata"), p_true="gamma", p_cond="norm")
    found = like.p([0.5, 0.7], [1, 2], shape_true=[1.4, 2], **options)
    assert_allclose(found, np.array(expected)[:, None], 1e-4, strict=True)
    assert "testdata" in capsys.readouterr().out


@pytest.mark.slow
def test_the_papers_outliers():
    like = leopy.Likelihood(observed(TABLE), ["gamma", leopy.stats.gamma_lognorm], "norm")
    found = like.p([0.5, 0.7], [1, 2], shape_true=[1.4, [2, 0.3, 0.9, 0.4]])
    assert_allclose(found[:, 0], [0.141662, 0.034701], 1e-4)


def test_normal_models_with_every_option():
    obs = observed({**TABLE, "r_v0_v1": [0.4, -0.7], "r_v1_v0": [0.6, -0.9]})
    like, corr = leopy.Likelihood(2, p_cond=st.norm), np.array([[1, 0.3], [0.3, 1]])
    loc, scale = [np.array([[0.5, 0.1, 0.2], [0.9, 1, 2]]), [0.7, 1.7]], [1, [[2, 3, 4]]]
    offset, factor = np.array([[0.1, 0.2], [0.3, 0.4]]), np.array([2.0, 5.0])
    options = dict(obs=obs, R_true=corr, offset=offset, rescale_cond=factor, return_log=True)
    found, second = like.p(loc, scale, **options), like.p(loc, scale, vars=[1], **options)
    assert found.shape == second.shape == (2, 3)
    for row, model in np.ndindex(2, 3):
        width, error, r = np.array([1, model + 2]), obs.ev[row] * factor, (0.5, -0.8)[row]
        cov = corr * np.outer(width, width) + np.outer(error, error) * [[1, r], [r, 1]]
        gap = obs.v[row] - offset[row] - [loc[0][row, model], loc[1][row]]
        assert found[row, model] == pytest.approx(st.multivariate_normal(cov=cov).logpdf(gap))
        assert second[row, model] == pytest.approx(st.norm(0, cov[1, 1] ** 0.5).logpdf(gap[1]))


def test_limits_point_the_way_that_leopy_means():
    table = {"v0": [9, 9, 1, nan], "c_v0": [1, 1, 0, 0], "l_v0": [1.3, -inf, 5, 5]}
    like = leopy.Likelihood(observed({**table, "u_v0": [nan, 2, 0, 0], "e_v0": 7.0}))
    expected = [st.norm.cdf(0.8), st.norm.sf(1.5), st.norm.pdf(0.5), 1]
    assert_allclose(like.p([0.2], [1], offset=0.3)[:, 0], expected)
    assert np.isnan(like.p([0.2], [-1])[:3]).all()


@pytest.mark.parametrize(
    "name",
    [n if n in ("lognorm", "gamma_gamma") else slow(n) for n in (*STANDARD, *MIXTURES)],
)
def test_families_match_scipy(name):
    family = getattr(st if name in STANDARD else leopy.stats, name)
    shapes = MIXTURES[name][0] if name in MIXTURES else (2, 3.5)[: family.numargs]
    frozen = family(*shapes, loc=-0.4, scale=1.7)
    x = np.append(frozen.ppf([0.02, 0.4, 0.97]), -5.0)
    found = leopy.Likelihood(1, family).pdf(x, [-0.4], [1.7], shape_true=[shapes])
    assert_allclose(found[:, 0], frozen.pdf(x), 1e-9)


def test_true_density_of_a_copula_with_shapes_by_row():
    def gamma(a):
        return dist.Gamma(a, 1.0)

    obs = observed({"x": [1.0, 2], "y": [3, 4.0], "e_x": 1.0}, variables=["x", "y"])
    like, shapes = leopy.Likelihood(obs, ["norm", gamma], "norm"), np.array([1.5, 2.5])
    parts, corr = (st.norm(0.5, 1), st.gamma(shapes, 0.7, 2)), [[1, 0.6], [0.6, 1]]
    z = np.transpose([st.norm.ppf(part.cdf(v)) for part, v in zip(parts, obs.v.T, strict=True)])
    expected = st.multivariate_normal(cov=corr).pdf(z) / st.norm.pdf(z).prod(1)
    expected *= parts[0].pdf(obs.v[:, 0]) * parts[1].pdf(obs.v[:, 1])
    for v in (obs, obs.v, obs.df[["y", "x"]], {"v0": [1, 2], "v1": [3, 4]}):
        found = like.pdf(v, LOC, SCALE, R_true=corr, shape_true=[None, shapes[None]])
        assert_allclose(found[:, 0], expected)


@pytest.mark.slow
def test_other_error_laws_and_point_masses():
    like = leopy.Likelihood(observed(TABLE), [None, "norm"], ["norm", "t"])
    found = like.p([1.3, 0.7], SCALE, shape_cond=[[], [[3.0, 6.0]]])
    for row, df in enumerate([3, 6]):
        first, error = st.norm(1.3, TABLE["e_v0"][row]), st.t(df, TABLE["v1"][row], 0.1)
        second = quad(lambda t, e=error: e.pdf(t) * st.norm.pdf(t, 0.7, 2), -20, 20, points=[3, 4])
        assert found[row, 0] == pytest.approx(first.pdf(TABLE["v0"][row]) * second[0], rel=1e-4)


@pytest.mark.slow
def test_the_maximum_of_feldmanns_sample(data_dir):
    obs = observed(pd.read_csv(data_dir / "lognormal_incomplete.csv"), variables=["x", "y"])
    options = {"shape_true": [0.5093, 1.637], "R_true": [[1, 0.9183], [0.9183, 1]]}
    found = leopy.Likelihood(obs, "lognorm", "norm").p([0, 0], [0.9586, 1.8973], **options)
    assert np.log(found).sum() == pytest.approx(-477.843, abs=0.005)


@pytest.mark.parametrize("name", MIXTURES)
def test_mixtures_are_scipy_distributions(name):
    shapes, density = MIXTURES[name]
    family = pickle.loads(pickle.dumps(getattr(leopy.stats, name)))
    assert family.pdf(0.3, *shapes) == pytest.approx(density)
    frozen, shares = family(*shapes, scale=2), np.array([1e-6, 0.3, 0.999])
    assert frozen.cdf(1.5) == pytest.approx(quad(frozen.pdf, 0, 1.5)[0])
    assert_allclose([frozen.cdf(x := frozen.ppf(shares)), 1 - frozen.sf(x)], [shares] * 2)
    assert_allclose(frozen.logpdf(x), np.log(frozen.pdf(x)))
    draws = frozen.rvs(4000, random_state=1)
    assert st.kstest(draws, frozen.cdf).pvalue > 0.01 and frozen.rvs(random_state=1) > 0
    assert frozen.mean() == pytest.approx(draws.mean(), abs=4 * frozen.std() / 4000**0.5)
    assert np.isnan(family.pdf(1, *shapes[:-1], 1.1))


@pytest.mark.parametrize(
    ("options", "kept", "warned"),
    [
        ({"drop_missing": "any"}, [0, 4], "rows 3, 6"),
        ({"drop_missing": "any", "auxiliary": ["mass"]}, [4], "rows 3, 6"),
        ({"drop_missing": "any", "remove_censored": ["a"]}, [0], None),
        ({"drop_missing": "all"}, [0, 1, 2, 3, 4, 5, 6], None),
        ({"drop_missing": "all", "censored": []}, [0, 1, 3, 4, 5, 6], None),
        ({"remove_censored": ["a", "b"], "remove_missing": ["b"]}, [0, 1, 5], None),
        ({"remove_missing": ["a"]}, [0, 4, 5, 6], "row 3"),
        ({"remove_missing": ["e_b"]}, [0, 1, 3, 4, 6], None),
        ({"censored": [], "remove_missing": ["a"]}, [0, 4, 5, 6], None),
    ],
)
def test_rows_can_be_dropped(options, kept, warned):
    table = {
        "a": [1, nan, nan, nan, 2, 1, 1],
        "F_a": [0, 0, 0, 1, 1, 0, nan],
        "l_a": 2.0,
        "b": [1, 2, nan, 4, 5, 6, 7],
        "e_b": [1, 1, nan, 1, 1, nan, 1],
        "mass": [nan, 1, 1, 1, 1, 1, 1],
    }
    with pytest.warns(DataWarning, match=warned) if warned else nullcontext():
        obs = observed(table, variables=["a", "b"], prefix_censored="F_", **options)
    assert_array_equal(obs.df.index, kept)
    assert obs.Nobs == len(obs.data) == len(kept)


def test_the_arrays_of_an_observation():
    table = {"v10": [1, 2, 3], "v2": [4, 5, 6], "c_v2": [1, 1, nan], "l_v10": 7.0, "z": [7, 8, 9]}
    limits = {"l_v2": [4.5, -inf, -inf], "u_v2": [inf, 4, inf], "r_v10_v2": 0.5}
    obs = observed(table | limits, auxiliary=["z"])
    assert (obs.variables, obs.censored, list(obs.z)) == (["v2", "v10"], ["v2"], [7, 8, 9])
    assert_array_equal(obs.cv.T, [[1, 1, 0], [0, 0, 0]])
    assert_array_equal(obs.lim.T, [[4.5, 4, nan], [nan] * 3])
    assert_array_equal(obs.limt.T, [[1, -1, 0], [0] * 3])
    assert_array_equal(obs.lv[:, 1], -inf)
    assert_array_equal(obs.rho, [[1, 0.5, 0.5, 1]] * 3)
    assert obs.df["e_v2"].isna().all()
    assert not observed({**TABLE, "r_v0_v1": [0, nan]}).correlated_errors


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"variables": ["v0", "typo", "v1"]}, "variables= skips 'typo'"),
        ({"auxiliary": ["typo"]}, "auxiliary= skips 'typo'"),
        ({"censored": ["v0"]}, "censored= skips 'v0'"),
        ({"remove_censored": ["typo"]}, "remove_censored= skips 'typo'"),
        ({"auxiliary": ["v"]}, "its own 'v'"),
    ],
)
def test_names_that_cannot_be_used_are_skipped_aloud(options, pattern):
    with pytest.warns(DataWarning, match=pattern):
        obs = observed({**TABLE, "v": 0}, **options)
    assert obs.censored == [] and obs.v.tolist() == [[1, 3], [2, 4]]


def test_any_flag_but_zero_is_true():
    with pytest.warns(DataWarning, match="neither 0 nor 1"):
        assert observed({"v0": [1, 2], "c_v0": [-1, 0], "l_v0": 1}).cv.tolist() == [[1], [0]]


def test_offsets_defaults_and_edits():
    obs = observed({"v0": [1.0, 2, 3], "v1": [3.0, 4, 2], "e_v0": 0.5, "e_v1": 1.0})
    like, cells = leopy.Likelihood(obs, p_cond="norm"), np.arange(1.0, 7).reshape(3, 2)

    def expected(offset=0, factor=1):
        return st.norm.pdf(obs.v - offset, 0, np.hypot(1, obs.ev * factor)).prod(1, keepdims=True)

    for given, meant in [(cells, cells), (cells.T, cells), (cells[:, :1],) * 2, (cells[0],) * 2]:
        found = like.p([0, 0], [1, 1], offset=given, rescale_cond=given.tolist())
        assert_allclose(found, expected(meant, meant))
    assert_allclose(like.p(None, [[], 1], vars=[]), expected())
    with pytest.warns(DataWarning, match="leaves the errors alone"):
        assert_allclose(like.p(None, None, rescale_cond=0), expected())
    obs.v[0], obs.ev[1] = 0.25, 2.0
    assert_allclose(like.p(None, None), expected())
    empty = observed({"v0": [nan], "v1": [1]}, drop_missing="any")
    assert like.p([[[1, 2, 3]], 0], None, obs=empty).shape == (0, 3)


def test_only_what_is_used_is_read():
    obs = observed({"v0": [1.0, 2], "c_v0": [1, 0], "l_v0": 5.0, "v1": [3.0, 4]})
    like, density = leopy.Likelihood(obs, ["norm", "gamma"]), st.norm.pdf([[1], [2]])
    assert_allclose(like.p([0, "?"], [1, None], vars=[0]), [[st.norm.cdf(5)], density[1]])
    assert_allclose(like.pdf({"any name": [1, 2]}, [0], [1]), density)
    with pytest.warns(DataWarning, match="both None is normal"):
        like = leopy.Likelihood(1, None)
    assert_allclose(like.pdf(observed(obs.df, variables="v0"), [0], [1]), density)


def test_the_measured_values_have_a_scipy_distribution():
    like = leopy.Likelihood(3, ["gamma", "expon", None], ["norm", None, "t"])
    assert like.p_true == [st.gamma, st.expon, None] and like.p_cond == [st.norm, None, st.t]
    assert like.p_obs[1:] == [st.expon, st.t]
    # The paper's first script, a variable at a time.
    found = like.p_obs[0].pdf([1, 3], [1.4, 2], 0.1, LOC, SCALE).prod()
    assert found == pytest.approx(0.093453, rel=1e-4)


@pytest.mark.parametrize(
    ("table", "pattern"),
    [
        ({"x": [1]}, "variables="),
        ({"v0": ["<1"]}, "must hold numbers"),
        ({"v0": [1], "c_v0": [1]}, "exactly one detection limit"),
        ({"v0": [1], "c_v0": [1], "l_v0": [1], "u_v0": [2]}, "exactly one detection limit"),
        ({"v0": [1], "e_v0": [-1]}, "negative"),
    ],
)
def test_bad_tables(table, pattern):
    with pytest.raises(DataError, match=pattern):
        observed(table)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"loc_true": [0]}, "2 entries"),
        ({"loc_true": [[1, 2, 3], 0]}, r"loc_true\[0\] has shape \(3,\)"),
        ({"loc_true": [[[1, 2]], [[1, 2, 3]]]}, "Nmod"),
        ({"shape_true": None}, "takes 1"),
        ({"vars": [2]}, "0 to 1"),
        ({"offset": [1, 2, 3]}, "offset must be"),
        ({"R_true": [[1, 2], [2, 1]]}, "corr"),
        ({"obs": observed({"v0": [1], "v1": [1]})}, "no error"),
    ],
)
def test_bad_parameters(options, pattern):
    like = leopy.Likelihood(observed(TABLE), "gamma", "norm")
    with pytest.raises(ValueError, match=pattern):
        like.p(**{"loc_true": LOC, "scale_true": SCALE, "shape_true": [1, 1], **options})


def test_a_density_in_numpy_is_refused():
    own = type("own", (st.rv_continuous,), {"_pdf": lambda self, x: x})(name="gamma")
    for family in (own, "vonmises", st.norm(0, 2)):
        with pytest.raises(ValueError, match="returns a NumPyro distribution"):
            leopy.Likelihood(1, family)
