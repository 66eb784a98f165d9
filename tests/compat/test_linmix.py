"""linmix's arguments. tests/analyses/regression compares its chains with those of NUTS."""

import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_array_equal

from copulalik import read
from copulalik.compat.linmix import LinMix


def test_arguments_in_linmixs_order():
    sampler = LinMix([1, 2], [3, 4], [0.5, 0], [2, 2], [0.25, 0], [True, False], 2, 3)
    assert_array_equal(sampler.data.value, [[1, 3], [2, nan]])
    assert_array_equal(sampler.data.upper, [[inf, inf], [inf, 4]])
    assert_array_equal(sampler.data.error_corr[:, 0, 1], [0.25, 0])
    assert (sampler.K, sampler.nchains) == (2, 3)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"ysig": [1, 2, 3]}, "ysig has shape"),
        ({"delta": [1, -1]}, "1 for a detection"),
        ({"xsig": 1, "ysig": 1, "xycov": 2}, "outside"),
        ({"K": 0}, "at least 1"),
    ],
)
def test_bad_arguments(options, pattern):
    with pytest.raises(ValueError, match=pattern):
        LinMix([1, 2], [3, 4], **options)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_chain_matches_linmixs(data_dir):
    data = read(data_dir / "kelly_censored.csv")
    x, y = np.where(data.measured, data.value, data.upper).T
    sampler = LinMix(x, y, *data.error.T, delta=data.measured[:, 1], K=2, seed=0)
    sampler.run_mcmc(silent=True)
    found = sampler.chain["alpha"], sampler.chain["beta"], sampler.chain["sigsqr"] ** 0.5
    for draws, mean, sd in zip(found, (1.022, 0.574, 0.765), (0.073, 0.073, 0.076), strict=True):
        assert abs(draws.mean() - mean) < 0.15 * sd and draws.std() == pytest.approx(sd, rel=0.1)
