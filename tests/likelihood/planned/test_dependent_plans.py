"""The kernel that sums a planned pair, against the general density on the same nodes."""

import functools

import jax
import numpy as np
import pytest
from likelihood import dependent_cases as cases
from populations import copulas

from copulalik.numerics.logspace import log_sum
from copulalik.numerics.quadrature.pair_sum import log_pair_sum
from copulalik.populations.dependence.base import ScoreCell

RNG = np.random.default_rng(0)
MASSES, OFFSETS = RNG.normal(size=(2, 2, 5))
DIRECTION = np.array([1.0, 0.4, -0.6])


def scores(p):
    return p[1] + OFFSETS[0], p[2] + OFFSETS[1]


def quick(name, p):
    pair = copulas.built(name, p[0], 2)._prepared()._pair(*scores(p))
    sides = (
        side._replace(log_mass=side.log_mass + p[1] * m)
        for side, m in zip(pair[3:], MASSES, strict=True)
    )
    return log_pair_sum(*pair[:3], *sides)


def general(name, p):
    first, second = scores(p)
    terms = copulas.built(name, p[0], 2).log_probability(
        [ScoreCell(True, first[:, None]), ScoreCell(True, second)]
    )
    return log_sum(terms + p[1] * (MASSES[0][:, None] + MASSES[1]))


@functools.partial(jax.jit, static_argnums=0)
def both(name, p):
    def slope(p):
        return jax.jvp(functools.partial(quick, name), (p,), (DIRECTION,))

    return jax.jvp(slope, (p,), (DIRECTION,)), general(name, p)


@pytest.mark.parametrize("name", cases.NAMES)
def test_values_and_two_derivatives_far_into_the_tails(name):
    for tau, centre in [(0.01, 0.0), (0.5, 1.0), (0.5, -20.0), (0.9, 0.0), (0.9, 9.0), (0.9, -9.0)]:
        p = np.array([copulas.theta_for(name, tau), centre, centre + 0.3])
        ((value, slope), (_, bend)), expected = both(name, p)
        ahead, behind = (both(name, p + h * DIRECTION) for h in (1e-5, -1e-5))
        assert value == pytest.approx(float(expected), rel=1e-10, abs=1e-10)
        assert slope == pytest.approx(float(ahead[1] - behind[1]) / 2e-5, rel=1e-5, abs=1e-6)
        assert bend == pytest.approx(
            float(ahead[0][0][1] - behind[0][0][1]) / 2e-5, rel=1e-4, abs=1e-5
        )


@pytest.mark.parametrize(
    ("name", "theta"), [("Clayton", 0.0), ("Clayton", -0.3), ("Frank", 0.0), ("Frank", -9.0)]
)
def test_through_independence(name, theta):
    p = np.array([theta, -0.5, 0.3])
    ((value, slope), _), expected = both(name, p)
    ahead, behind = (both(name, p + h * DIRECTION)[1] for h in (1e-5, -1e-5))
    assert value == pytest.approx(float(expected), abs=1e-7)
    assert slope == pytest.approx(float(ahead - behind) / 2e-5, abs=1e-5)


def test_nodes_that_span_more_than_float64_give_nan():
    assert np.isnan(both("Clayton", np.array([500.0, -3.0, -3.0]))[0][0][0])
