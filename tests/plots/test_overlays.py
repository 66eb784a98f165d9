"""Several fits on one axis, weights, rugs and legends."""

import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from pytest import approx

import copulalik as cl

VALUES = np.random.default_rng(0).uniform(size=(400, 2))


@pytest.mark.parametrize(("name", "kind"), [("regression", "line"), ("copula", "contours")])
def test_two_fits_share_axes_and_one_legend(saved, name, kind):
    figure = saved(name).plot(kind, color="red", label="_first")
    saved(name).plot(kind, color="blue", label="a $5", data=False, ax=figure.axes)
    (key,) = figure.legends
    texts = " ".join(text.get_text() for text in key.get_texts())
    assert "_first" in texts and "a $5" in texts
    assert {"red", "blue"} <= {line.get_color() for line in figure.axes[0].lines}


def test_areas_show_weights():
    ax = cl.plots.data(cl.Measurements(VALUES[:3], weight=[1, 2, 4])).axes[0]
    sizes = ax.collections[0].get_sizes()
    assert sizes / sizes[0] == approx([1, 2, 4])


def test_a_rug_follows_the_axis():
    ax = cl.plots.data(cl.Measurements([[0.0, 1], [1, 2], [0.5, np.nan]])).axes[0]
    ax.set_ylim(-100, 100)
    (rug,) = (line for line in ax.lines if line.get_label() == "x2 missing")
    assert rug.get_xydata() == approx(np.array([[0.5, -97]]))


@pytest.mark.parametrize("values", [VALUES, np.sort(VALUES, 0)])
def test_a_legend_hides_no_point(values):
    figure, ax = plt.subplots()
    cl.plots.data(cl.Measurements(values), ax=ax)
    figure.canvas.draw()
    assert not ax.get_legend().get_window_extent().count_contains(ax.transData.transform(values))


def test_a_distribution_is_blank_where_it_is_unknown():
    data = cl.Measurements([np.nan, 2, 3, 4], upper=[1, np.nan, np.nan, np.nan])
    x, y = cl.plots.cumulative(cl.kaplan_meier(data, "x1")).axes[0].lines[0].get_data()
    assert np.isnan(y[x < 1]).all() and np.unique(y[x >= 1]) == approx([0.25, 0.5, 0.75, 1])


@pytest.mark.slow
@pytest.mark.parametrize("linear", [False, True])
def test_an_own_regression_has_the_bands_of_regress(linear):
    def model(data):
        a, b = (numpyro.sample(name, dist.Normal(0, 5.0)) for name in "ab")
        s = numpyro.sample("s", dist.HalfNormal(5.0))
        curve = cl.Regression(dist.Normal(), lambda x: dist.Normal(a + b * x, s))
        cl.observe("data", cl.LinearRegression(dist.Normal(), a, b, s) if linear else curve, data)

    data = cl.Measurements(1 + VALUES @ [[1, 1], [0, 1]], names=["x", "y"])
    own, ready = cl.mle(model, data), cl.regress(data, "x", "y", inference="mle")
    for band, slack in (("confidence_band", 0.005), ("prediction_band", 0.02)):
        found, expected = (np.array(getattr(fit, band)([0.5, 2.0])) for fit in (own, ready))
        assert found == approx(expected, abs=slack)
    lines = {line.get_label(): line.get_data() for line in own.plot("line").axes[0].lines}
    assert lines["fit"][1] == approx(own.params["a"] + own.params["b"] * lines["fit"][0])
