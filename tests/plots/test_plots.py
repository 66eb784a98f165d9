"""What the figures hold, read back from their artists. The fits are loaded ones."""

import io

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats as st
from matplotlib.collections import PolyCollection
from matplotlib.contour import ContourSet
from matplotlib.path import Path
from numpy import inf, nan
from numpy.testing import assert_allclose
from results.saved_fits import table

import copulalik as cl
from copulalik import plots
from copulalik.plots import cells, density
from copulalik.ranks.turnbull import turnbull_cdf


def drawn(ax, label):
    (artist,) = (a for a in [*ax.lines, *ax.patches, *ax.collections] if a.get_label() == label)
    return artist


def share_inside(path, points):
    """By the even-odd rule, since a contour may have several rings."""
    rings = [Path(ring).contains_points(points) for ring in path.to_polygons()]
    return np.mean(np.sum(rings, 0) % 2)


def test_each_kind_of_cell_is_drawn_where_it_belongs():
    data = cl.Measurements(
        [[1, 2], [3, nan], [nan, 4], [nan, 5], [6, nan], [nan, nan]],
        [0.5, 0.2],
        error_corr=-0.6,
        upper=[[nan, nan], [nan, 1], [nan, nan], [nan, nan], [nan, 9], [nan, nan]],
        lower=[[nan, nan], [nan, nan], [2, nan], [nan, nan], [nan, 7], [nan, nan]],
        names=["$a_$", "b"],
    )
    figure, (other, ax) = plt.subplots(2)
    assert plots.data(data, ax=ax) is figure and not other.has_data()
    figure.savefig(io.BytesIO())  # as mathematics, the name could not be typeset
    assert ax.get_xlabel() == "$a_$"
    for label, place, tip in [
        ("upper limit on b", [3, 1], [0, -1]),
        ("lower limit on $a_$", [2, 4], [1, 0]),
    ]:
        assert_allclose(drawn(ax, label).get_xydata(), [place])
        assert tip in drawn(ax, label).get_marker().vertices.tolist()
    ((edge, height),) = drawn(ax, "$a_$ missing").get_xydata()
    assert height == 5 and ax.get_xlim()[0] < edge < 0.5
    assert_allclose(drawn(ax, "interval").get_segments(), [[[6, 7], [6, 9]]])
    (ellipses,) = (c for c in ax.collections if isinstance(c, PolyCollection))
    scores = (ellipses.get_paths()[0].vertices - [1, 2]) / [0.5, 0.2]
    assert_allclose((scores @ np.linalg.inv([[1, -0.6], [-0.6, 1]]) * scores).sum(1), 1)


def test_logarithmic_and_reversed_axes_lose_nothing():
    data = cl.Measurements([[1, -2], [2, 10], [3, nan]], upper=[[nan, nan]] * 2 + [[nan, 5]])
    ax = plots.data(data, log="x2").axes[0]
    assert ax.get_ylim()[0] < drawn(ax, "not positive").get_ydata()[0] < 5
    ax = plt.subplots()[1]
    ax.invert_yaxis()
    plots.data(data, ax=ax)
    assert ax.yaxis_inverted()
    assert [0, 1] in drawn(ax, "upper limit on x2").get_marker().vertices.tolist()
    ax = plots.data(data.select("x2")).axes[0]
    assert_allclose(drawn(ax, "measured").get_xydata(), [[0, -2], [1, 10]])


def test_bars_follow_the_error_law():
    data = cl.Measurements([[100.0] * 3, [100, 100, -1]], [0.1, 1, 90])
    laws = ["proportional", cl.LogNormalNoise(10), cl.LinearNoise(10)]
    found = cells.of_table(data, laws)
    assert_allclose(found.point, [[100, 100, 2], [100, 100, -inf]])
    assert_allclose([found.minus[0], found.plus[0]], [[10, 90, 1], [10, 900, np.log10(1.9)]])


def test_limits_and_errors_pass_through_a_projection():
    value, upper = [[1, 2], [nan, 2], [nan, nan]], [[nan, nan], [1, nan], [1, 2]]
    data = cl.Measurements(value, [0.3, 0.4], upper=upper, error_corr=0.5)
    found = cells.of_table(data).combined(("u", "v"), np.array([[1.0, 0], [-2, 1]]), [0, 5])
    assert_allclose([found.lower[:, 1], found.upper[:, 1]], [[5, 5, -inf], [5, inf, inf]])
    assert found.plus[0, 1] ** 2 == pytest.approx(0.36 + 0.16 - 4 * 0.5 * 0.12)
    assert found.corr[0, 0, 1] == pytest.approx((-0.18 + 0.06) / 0.3 / 0.28**0.5)


def test_a_regression_line_and_its_bands(saved):
    fit = saved("regression")
    ax, draws = fit.plot(level=0.9).axes[0], fit.draws
    x, y = drawn(ax, "fit").get_data()
    assert_allclose(y, fit.params["intercept"] + fit.params["slope"] * x)
    line = (draws["intercept"] + draws["slope"] * x[30]).ravel()
    for label, scatter in (("the line", 1e-9), ("true values", draws["scatter"].ravel())):
        outline = drawn(ax, f"90% for {label}").get_xy()
        edges = outline[outline[:, 0] == x[30], 1]
        assert_allclose(st.norm.cdf(edges[:, None], line, scatter).mean(1), [0.05, 0.95], atol=0.01)


def test_a_relation_and_its_bands(saved):
    fit = saved("relation")
    ax, draws, rng = fit.plot().axes[0], fit.bootstrap.draws, np.random.default_rng(0)
    x, y = drawn(ax, "fit").get_data()
    assert_allclose(y, fit.params["intercept"] + fit.params["slope"] * x)
    y = (
        draws["intercept"]
        + 4 * draws["slope"]
        + draws["vertical_scatter"] * rng.normal(size=(200, 1))
    )
    band = Path(drawn(ax, "68% for true values").get_xy())
    assert share_inside(band, np.c_[np.full(y.size, 4), y.ravel()]) == pytest.approx(0.68, abs=0.05)
    ax = fit.replace(converged=False).plot().axes[0]
    assert [text.get_text() for text in ax.texts] == ["NOT CONVERGED"] and not ax.patches


@pytest.mark.slow
def test_planes_are_seen_through_their_data():
    rng = np.random.default_rng(0)
    free = rng.normal(size=(30, 2)) @ [[1, 0.5], [0, 2]] + 3
    value = np.c_[free, 1 + free @ [2, -1] + 0.01 * rng.normal(size=30)]
    data = cl.Measurements(value, names=["a", "b", "c"])
    fits = (
        cl.regress(data, ["a", "b"], "c", inference="mle"),
        cl.fit_relation(data, inference="mle"),
    )
    axes = [ax for fit in fits for ax in fit.plot().axes]
    for ax, slope in zip(axes, [2, -1, 1], strict=True):
        (x, y), line = drawn(ax, "measured").get_data(), drawn(ax, "fit").get_data()
        assert_allclose(y, np.interp(x, *line), atol=0.04)
        assert np.polyfit(*line, 1)[0] == pytest.approx(slope, abs=0.01)
        assert (
            Path(drawn(ax, "68% for true values").get_xy()).contains_points(np.c_[x, y]).sum() > 14
        )


@pytest.mark.parametrize("log", [False, "x"])
def test_contours_hold_their_probability(saved, log):
    fit, rng = saved("copula"), np.random.default_rng(0)
    ax, p = fit.plot(log=log).axes[0], fit.params
    parts = st.lognorm(p["x.scale"], scale=np.exp(p["x.loc"])), st.norm(p["y.loc"], p["y.scale"])
    shares = st.norm.cdf(rng.multivariate_normal([0, 0], p["corr"], 20000))
    points = np.transpose([part.ppf(u) for part, u in zip(parts, shares.T, strict=True)])
    (contours,) = (c for c in ax.collections if isinstance(c, ContourSet))
    assert_allclose(
        [share_inside(c, points) for c in contours.get_paths()], [0.95, 0.68], atol=0.01
    )
    top, side = ax.child_axes
    x, height = drawn(top, "fit").get_data()
    assert_allclose(height, parts[0].pdf(x) * (x if log else 1))
    # The limits' share of the probability is left out of the histogram, and not spread over it.
    heights, edges, _ = drawn(side, "measured").get_data()
    assert heights @ np.diff(edges) == pytest.approx(fit.data.measured[:, 1].mean())


def test_sampled_contours_hold_their_probability():
    draws = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.99], [0.99, 1]], (2, 20000))
    draws[..., 0] = np.exp(draws[..., 0])
    *grid, levels = density.Sampled(draws[0]).surface((0, 1), (True, False), [0.68, 0.95])
    paths = plt.contour(*grid, levels[::-1]).get_paths()
    assert_allclose([share_inside(path, draws[1]) for path in paths], [0.95, 0.68], atol=0.015)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("semiparametric", {}),
        ("empirical", {"x": "y"}),
        ("own", {"truth": dist.Normal(4.2, 0.94)}),
        pytest.param("regression", {}, marks=pytest.mark.slow),
    ],
)
def test_other_fits_have_densities(saved, name, options):
    ax = saved(name).plot("contours", **options).axes[0]
    for panel, order in zip(ax.child_axes or [ax], (1, -1), strict=False):
        at, height = drawn(panel, "fit").get_data()[::order]
        assert np.trapezoid(height, at) == pytest.approx(1, abs=0.02)
        assert np.trapezoid(height * at, at) == pytest.approx(4.1, abs=0.3)


def test_more_variables_make_a_triangle():
    figure = cl.fit_copula(np.random.default_rng(0).normal(size=(20, 3)), "empirical").plot()
    assert [ax.get_xlabel() for ax in figure.axes[6:]] == ["x1", "x2", "x3"]
    assert [ax.axison for ax in figure.axes] == np.tri(3, dtype=bool).ravel().tolist()


def test_corner_and_trace(saved):
    fit, names = saved("regression"), ["slope", "intercept"]
    axes = np.reshape(fit.plot("corner", parameters=names).axes, (2, 2))
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("slope", "intercept")
    marks = [line.get_xdata()[0] for line in axes[0, 0].lines]
    assert_allclose(marks, np.quantile(fit.draws["slope"], [0.16, 0.5, 0.84]))
    assert axes[0, 0].get_title().startswith(f"slope\n{marks[1]:.2f}"[:-1])
    points = np.transpose([fit.draws[name].ravel() for name in names])
    inner = axes[1, 0].collections[-1].get_paths()[0]
    assert share_inside(inner, points) == pytest.approx(0.68, abs=0.02)

    figure, axes = plt.subplots(2, 2)
    assert fit.plot("trace", parameters=names, ax=axes) is figure
    assert_allclose([line.get_ydata() for line in axes[1, 0].lines[:2]], fit.draws["intercept"])


def test_a_maximum_has_a_normal_corner(saved):
    fit = saved("own")
    low, middle, high = (line.get_xdata()[0] for line in fit.plot().axes[0].lines)
    assert_allclose([middle, (high - low) / 2], [fit.params["loc"], fit.stderr["loc"]], 0.03)


def test_turnbulls_estimate_is_kaplan_and_meiers():
    rng = np.random.default_rng(0)
    true, stop = rng.exponential(size=(2, 3, 60))
    value, lower = np.where(true < stop, true, nan), np.where(true < stop, -inf, stop)
    value[:, 0], lower[:, 0] = nan, -inf  # a gap
    edges, weight = np.unique(np.minimum(true, stop)), rng.integers(1, 3, 60)
    found = turnbull_cdf(value, lower, np.full(value.shape, inf), weight, edges)
    for curve, v, low in zip(found, value, lower, strict=True):
        v, low = np.repeat(v, weight), np.repeat(low, weight)
        expected = st.ecdf(st.CensoredData(v[~np.isnan(v)], right=low[low > -inf])).cdf
        known = edges <= np.nanmax(v)
        assert_allclose(curve[known], expected.evaluate(edges[known]), atol=1e-4)


def test_the_predictive_check_counts_limits_and_finds_a_wrong_model(saved):
    fit, data = saved("own"), table(0.2, 3.2)
    ax = fit.plot("predictive").axes[0]
    at, share = drawn(ax, "data").get_data()
    assert at[0] == 3.2 and share[0] == pytest.approx(data.censored[:, 1].mean())
    law = st.norm(fit.params["loc"], np.hypot(fit.params["scale"], 0.2))
    assert_allclose(drawn(ax, "their median").get_ydata(), law.cdf(at), atol=0.05)

    def covered(ax):
        band = drawn(ax, "95% of mock tables").get_paths()[0]
        return band.contains_points(drawn(ax, "data").get_xydata()).mean()

    wrong = fit.replace(point=fit.point + np.array([1.5, 0]), converged=False)
    assert covered(ax) > 0.85 and covered(wrong.plot("predictive").axes[0]) < 0.3


@pytest.mark.parametrize(
    ("name", "kind", "options", "pattern"),
    [
        ("copula", "pie", {}, "Choose from 'line'"),
        ("copula", "line", {}, "no line"),
        ("copula", "trace", {}, "needs draws"),
        ("copula", None, {"x": "z"}, "Choose from 'x', 'y'"),
        ("copula", None, {"levels": [68]}, "between 0 and 1"),
        ("copula", None, {"truth": dist.Normal()}, "all 2 variables"),
        ("copula", "data", {"x": "x", "y": "x"}, "different"),
        ("empirical", "corner", {}, "no density"),
        ("regression", "corner", {"parameters": "tilt"}, "'slope'"),
        ("regression", "trace", {"parameters": "slope", "ax": [None]}, "needs 1 × 2"),
        ("relation", "predictive", {"tables": 1}, "at least 2"),
    ],
)
def test_bad_requests(saved, name, kind, options, pattern):
    with pytest.raises(ValueError, match=pattern):
        saved(name).plot(kind, **options)
