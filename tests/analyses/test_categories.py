from functools import cache

import numpy as np
import pytest
from pytest import approx

import copulalik as cl
from copulalik.inference.result.arviz_export import pointwise


@cache
def table():
    x, noise = np.random.default_rng(0).normal(size=(2, 80))
    late = np.arange(80) % 2
    labels = {"type": np.array(["E", "S"])[late]}
    return cl.Measurements(np.c_[x, late + (1 + late) * x + noise], names=["x", "y"], labels=labels)


def test_each_category_has_its_own_copula_and_is_saved(tmp_path):
    fit = cl.fit_copula(table(), "normal", by="type")
    each = [np.corrcoef(table().value[k::2].T)[0, 1] for k in range(2)]
    row = fit.to_frame().loc["corr_difference[S - E, x, y]"]
    error = np.hypot(*(1 - np.square(each))) / 40**0.5
    assert [*row] == approx([each[1] - each[0], error], abs=1e-3)
    assert fit.log_likelihood == fit["E"].log_likelihood + fit["S"].log_likelihood
    assert (fit.n_rows, fit.n_parameters) == (80, 10)
    fit.save(tmp_path / "fit")
    again = cl.load(tmp_path / "fit")
    assert str(again) == str(fit) and again["S"].conditional({"x": 0.0}).mean() == approx(
        1, abs=0.4
    )
    assert again.true_values().mean == approx(table().value)
    assert {"E", "S"} <= {
        text.get_text().partition(",")[0] for text in again.plot().legends[0].get_texts()
    }
    with pytest.raises(ValueError, match=r"fit\['E'\]"):
        fit.observed()


@pytest.mark.slow
def test_draws_of_categories_are_independent():
    fit = cl.fit_relation(table(), along="normal", by="type", draws=500, warmup=300)
    assert fit.stderr["slope_difference"] == approx(np.hypot(*fit.stderr["slope"]), rel=0.1)
    ((terms, rows),) = pointwise(fit).values()
    assert (rows == np.arange(80)).all()
    assert terms[..., 1::2] == approx(next(iter(pointwise(fit["S"]).values()))[0])
    assert {"E", "S"} <= {line.get_label() for line in fit.plot().axes[0].lines}


def test_a_fault_names_its_category():
    data = table().replace(labels={"type": ["E"] * 79 + ["A"]})
    with pytest.raises(ValueError, match="whose 'type' is 'A'"):
        cl.fit_relation(data, by="type", inference="mle")
    with pytest.raises(ValueError, match="shared between rows"):
        cl.fit_copula(table().with_zero_points("y", 0.1), "normal", by="type")
