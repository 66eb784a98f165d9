import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import copulalik as cl
from copulalik.analyses.relation import flat_bias


def table(spread, error, limit=-np.inf, rows=1000):
    """Points along y = x, with a scatter of 0.2."""
    rng = np.random.default_rng(0)
    true = rng.normal(0, [spread, 0.2], (rows, 2)) @ [[1, 1], [-1, 1]] / np.sqrt(2)
    value = true + rng.normal(0, error, true.shape)
    below = value < [-np.inf, limit]
    upper = np.where(below, limit, np.nan)
    return cl.Measurements(np.where(below, np.nan, value), error, upper=upper)


def check_the_warning_and_its_remedy(data, cause, **options):
    with pytest.warns(cl.FitWarning, match=f'table\'s {cause}: .*along="normal"'):
        flat = cl.fit_relation(data, inference="mle", **options)
    proper = cl.fit_relation(data, inference="mle", along="normal", **options)
    assert abs(proper.params["slope"] - 1) < 3 * proper.stderr["slope"]
    assert abs(flat.params["slope"] - 1) > 3 * flat.stderr["slope"]
    assert flat.converged and "improper" in flat.summary() and "improper" not in proper.summary()
    return flat, proper


def told(fit, after):
    return float(re.search(rf" {after} ([\d.]*\d)", fit.warnings[0])[1])


def test_a_large_bias_needs_no_second_fit(monkeypatch):
    monkeypatch.setattr(flat_bias, "mle", pytest.fail)
    flat, proper = check_the_warning_and_its_remedy(table(1, [0.5, 0.05]), "errors")
    move = (proper.params["slope"] - flat.params["slope"]) / flat.stderr["slope"]
    assert 0.6 * move < told(flat, "about") <= move


@pytest.mark.slow
def test_the_bias_is_judged_by_the_errors_that_are_shown():
    """Weights that sum to 1 make the Hessian's errors so wide as to hide it."""
    data = table(1, [0.5, 0.05])
    moves = []
    for rows, resamples in ((data, 0), (data.replace(weight=np.full(1000, 1e-3)), 100)):
        with pytest.warns(cl.FitWarning, match="biased"):
            fit = cl.fit_relation(rows, inference="mle", bootstrap=resamples)
        moves.append(told(fit, "about"))
    assert_allclose(*moves, rtol=0.25)


@pytest.mark.slow
def test_limits():
    data = table(1, 0.1, -0.5)
    flat, proper = check_the_warning_and_its_remedy(data, "limits or errors", limits="censored")
    assert_allclose(told(flat, "to"), proper.params["slope"], rtol=1e-3)
    assert not cl.fit_relation(table(1, 0.1, -2.3), inference="mle", limits="censored").warnings


@pytest.mark.parametrize(("spread", "error"), [(1, 0.3), (1, [0.02, 0.01]), (200, [0.5, 0.05])])
def test_a_negligible_bias_costs_no_warning_and_no_second_fit(spread, error, monkeypatch):
    monkeypatch.setattr(flat_bias, "mle", pytest.fail)
    assert not cl.fit_relation(table(spread, error), inference="mle").warnings


def test_the_first_order_bias_is_the_move_to_a_normal_population():
    data = table(5, [0.5, 0.05])
    with pytest.warns(cl.FitWarning, match="biased"):
        flat = cl.fit_relation(data, inference="mle", metric=[1, 1])
    proper = cl.fit_relation(data, inference="mle", along="normal")
    guess, choices = flat.problem.arguments[0][1:3]
    tilt = flat_bias._expected_tilt(data, guess, choices, flat.point, flat.params["scatter"])
    assert_allclose(tilt.item(), flat.point[0] - proper.point[0], rtol=0.05)
