import jax
import numpy as np
import pytest
from pytest import approx

import copulalik as cl
from copulalik.analyses import held_entries

VALUES = np.random.default_rng(0).normal(size=(60, 3)) @ np.triu(np.ones((3, 3)))
DATA = cl.Measurements(VALUES, names=["x", "z", "y"])


def test_one_slope_is_held_and_the_other_fitted(tmp_path):
    fit = cl.regress(DATA, ["x", "z"], "y", fixed={"slope[z]": 0.5}, inference="mle")
    x, z, y = VALUES.T
    assert fit.params["slope"] == approx([np.polyfit(x, y - 0.5 * z, 1)[0], 0.5], abs=1e-5)
    assert fit.n_parameters == 3 and fit.stderr["slope"][1] == 0
    fit.save(tmp_path / "fit")
    assert cl.load(tmp_path / "fit").confidence_band([0, 0]).median == approx(
        fit.params["intercept"], abs=0.01
    )


@pytest.mark.slow
def test_held_entries_agree_with_the_test_and_can_be_sampled():
    for analysis, key in (
        (lambda **o: cl.fit_copula(DATA, "normal", **{"inference": "mle", **o}), "corr[y, x]"),
        (
            lambda **o: cl.regress(DATA, "x", "y", degree=2, **{"inference": "mle", **o}),
            "slope[x^2]",
        ),
    ):
        free, held = analysis(), analysis(fixed={key: 0.3})
        key = key.replace("y, x", "x, y")
        assert held.n_parameters == free.n_parameters - 1
        assert free.test({key: 0.3}).statistic == approx(
            2 * (free.log_likelihood - held.log_likelihood), abs=1e-4
        )
        drawn = analysis(fixed={key: 0.3}, inference="nuts")
        assert drawn.converged and [*drawn.to_frame().loc[key]][:2] == [approx(0.3), 0]


def test_the_jacobian_of_a_matrix_with_held_entries():
    held = held_entries.split({"corr[d, b]": 0.2}, {"corr": ["abcd"] * 2})[1]["corr"]
    transform, z = held_entries.HeldCorrelations(held, 4), np.linspace(-0.4, 0.5, 5)
    slopes = jax.jacobian(lambda z: transform(z)[transform.free])(z)
    assert transform.log_abs_det_jacobian(z, None) == approx(np.linalg.slogdet(slopes)[1])
    assert transform(z)[1, 3] == 0.2 and np.asarray(transform.inv(transform(z))) == approx(z)


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"slope[w]": 0}, r"slope\[x\]"),
        ({"slope[x]": [0, 1]}, "one number"),
        ({"slope[x]": 0, "slope": 1}, "whole"),
    ],
)
def test_a_wrong_entry_is_named(fixed, message):
    with pytest.raises(ValueError, match=message):
        cl.regress(DATA, ["x", "z"], "y", fixed=fixed)
