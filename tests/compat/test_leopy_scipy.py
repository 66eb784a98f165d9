"""The parts of LEO-Py's interface that run in SciPy. Quoted numbers are LEO-Py 0.9.3's."""

import pickle

import numpy as np
import pytest
import scipy.stats as st
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal

from copulalik.compat import leopy

SHAPES = (2, 0.2, 0.3, 1.5, 0.7, 0.2)


@pytest.mark.parametrize(
    ("error", "true", "args", "total"),
    [
        (st.norm, st.norm, (2, 1, 1.5), st.norm(1, 2.5)),
        (st.norm, st.norm, (1e-4, 1, 2), st.norm(1, np.hypot(2, 1e-4))),
        (st.norm, st.expon, (3e-20, 1e-20, 6e-20), st.exponnorm(2, 1e-20, 3e-20)),
        (st.gamma, st.gamma, (1.5, 0.5, 2, -1, 2), st.gamma(2, -1, 2)),
        (st.cauchy, st.cauchy, (30, 1, 0.5), st.cauchy(1, 30.5)),
        (st.uniform, st.uniform, (2, 1, 2), st.triang(0.5, 1, 4)),
    ],
)
def test_convolutions_with_a_closed_form(error, true, args, total):
    family, shares = leopy.Convolution(error, true), np.array([1e-8, 0.3, 0.9, 1 - 1e-6])
    x = total.ppf(shares)
    for name in {family.name, "composite"}:
        family.name = name
        for method in ("pdf", "cdf", "sf"):
            assert_allclose(getattr(family, method)(x, *args), getattr(total, method)(x), 1e-5)
        assert_allclose([family.ppf(0.3, *args), family.isf(0.1, *args)], x[1:3], 1e-6)


def test_a_convolution_is_a_scipy_distribution():
    family = pickle.loads(pickle.dumps(leopy.Convolution(st.norm, st.lognorm, atol=1e-6)))
    assert family.shapes == "s_y, scale_xy, loc_y, scale_y"
    found = family.pdf([1, 3], s_y=0.5, scale_xy=1, loc_y=-1, scale_y=2)
    assert_allclose(found, [0.28262273, 0.10754648], 1e-6)
    frozen, true = family(0.5, 1, -1, 2), st.lognorm(0.5, -1, 2)
    assert_allclose(frozen.stats(), [true.mean(), true.var() + 1])
    assert st.kstest(frozen.rvs(200, random_state=0), frozen.cdf).pvalue > 0.01
    assert np.isnan(family.pdf(1, [-1, 1, 1], [1, 0, 1], 0, [1, 1, -1])).all()
    with pytest.raises(TypeError, match="unfrozen"):
        leopy.Convolution(st.norm(0, 1), st.gamma)


def test_a_convolved_mixture_is_the_mixture_of_its_convolved_parts():
    x = np.array([-0.3, 0.1, 1, 5, 30])
    found = leopy.Convolution(st.norm, leopy.stats.gamma_gamma).pdf(x, 1, 1, 4, 0.2, 0.5, 0, 1)
    expected = 0.8 * st.exponnorm.pdf(x, 2, 0, 0.5) + 0.2 * st.exponnorm.pdf(x, 8, 0, 0.5)
    assert_allclose(found, expected, 1e-6)


def test_moments_of_the_true_score():
    family, x, args = leopy.Convolution(st.norm, st.norm), np.array([[-2.0], [7.0]]), (3, 1, 4)
    density, mean = st.norm.pdf(x, 1, 5), 4 * (x - 1) / 25
    assert_allclose(family.mom(lambda z: z, x, *args), density * mean, strict=True)
    assert_allclose(family.mom(np.square, x, *args), density * (mean**2 + 9 / 25))


def test_draws_can_say_which_part_they_came_from():
    family, (a, s, z, A, S, Z) = leopy.stats.zi_gamma_lognorm_gen(name="own"), SHAPES
    family.set_return_index(True)
    x, zero, outlier = family.rvs(*SHAPES, loc=1, scale=np.full(6000, 3), random_state=0)
    assert_allclose([zero.mean(), outlier.mean(), zero @ outlier / 6000], [z, Z, z * Z], atol=0.02)
    parts = st.gamma(a), st.halfnorm(0, s), st.lognorm(A, 0, S)
    for number, part in enumerate(parts):
        drawn = x[np.where(outlier, 2, zero) == number]
        assert st.kstest((drawn - 1) / 3, part.cdf).pvalue > 0.01
    family.set_return_index(False)
    assert family.rvs(*SHAPES, size=5).shape == (5,)
    indexed = leopy.stats.gamma_gamma_gen(index=True)
    assert indexed.rvs(2, 1, 1, 1.0, size=5)[1].tolist() == [1] * 5
    with pytest.raises(ValueError, match="between 0 and 1"):
        indexed.rvs(2, 1, 1, 1.5)


def test_values_are_assigned_to_parts():
    family = leopy.stats.zi_gamma_gamma_gen(seed=0)
    expected = [
        [0.0257371877, 0.690478559],
        [0.896741745, 1.1959057e-5],
        [0.0775210676, 0.30950948],
    ]
    assert_allclose(family.prob_component([0.1, 2], *SHAPES, scale=2), expected, 1e-7)
    parts = family.rvs_component(np.full(5000, 0.1), *SHAPES, scale=2)
    assert_allclose(np.bincount(parts) / 5000, np.array(expected)[:, 0], atol=0.015)
    assert_array_equal(family.rvs_component([nan, -1], *SHAPES), -1)


def test_limits_of_a_cdf():
    shapes = np.array([0.1, 1, 50])
    lower, upper = leopy.stats.find_cdf_limits(1e-3, st.gamma.cdf, 0, inf, args=(shapes,))
    assert (st.gamma.cdf(lower, shapes) <= 1e-3).all()
    assert_allclose([lower, upper], st.gamma.ppf([[1e-3], [0.999]], shapes))
    found = leopy.stats.find_cdf_limits(0.01, st.norm(-9).cdf, -inf, inf, return_iterations=True)
    assert_allclose(np.ravel(found[:2]), st.norm(-9).interval(0.98))
    with pytest.warns(leopy.misc.AccuracyWarning):
        leopy.stats.find_cdf_limits(0.01, lambda x: st.norm.cdf(x) / 2, -inf, inf)


def test_the_nearest_semidefinite_matrix():
    # The symmetric part has eigenvalues 3 and -1, and the first belongs to (1, 1).
    assert_allclose(leopy.stats.nearest_psd([[1, 4], [0, 1]]), np.full((2, 2), 1.5))


def test_integrals_over_many_intervals():
    a, b = np.array([0, 1, 2.0]), np.array([1, 30, 0.0])
    assert_allclose(leopy.integrate.fixed_quad(np.power, a, b, (2,))[0], (b**3 - a**3) / 3)
    value, error = leopy.integrate.quadrature(np.cos, a, b)
    assert_allclose(value, [np.sin(1), np.sin(30) - np.sin(1), 0])
    assert error.max() < 1e-8
    with pytest.warns(leopy.misc.AccuracyWarning, match="maxiter"):
        leopy.integrate.quadrature(np.sqrt, 0, 1, maxiter=1)
    with pytest.raises(ValueError, match="finite"):
        leopy.integrate.fixed_quad(np.cos, 0, inf)
