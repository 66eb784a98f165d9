"""Pareto smoothing of importance weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from copulalik.inference import pareto

slow = pytest.mark.slow


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_k_hat_is_the_shape_of_the_weights_tail(shape):
    weights = stats.genpareto(shape).rvs(100_000, random_state=0)
    assert_allclose(pareto.smoothed(np.log(weights))[1], shape, atol=0.12)


@slow
@pytest.mark.filterwarnings("ignore")
def test_smoothed_weights_equal_those_of_arviz():
    arviz = pytest.importorskip("arviz")
    if not hasattr(arviz, "psislw"):
        pytest.skip("this ArviZ has no psislw")
    log_weights = 1.5 * np.random.default_rng(0).normal(size=4000)
    (ours, k_hat), (theirs, their_k) = pareto.smoothed(log_weights), arviz.psislw(log_weights)
    assert_allclose([k_hat, *np.log(ours)], [their_k, *theirs], atol=1e-8)
