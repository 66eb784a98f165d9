import numpy as np
import pytest
from scipy import stats

from copulalik import gamma_scatter


@pytest.mark.parametrize("reach", [1.0, 3.0])
def test_the_density_of_the_logarithm_falls_as_defined(reach):
    shape = np.geomspace(1e-4, 1e5, 19)
    upward, downward = gamma_scatter(shape, reach)
    law, peak = stats.loggamma(shape), np.log(shape)
    for step in (upward, -downward):
        fall = law.logpdf(peak) - law.logpdf(peak + step * reach * np.log(10))
        np.testing.assert_allclose(fall, reach**2 / 2, rtol=1e-7)


def test_feldmanns_upward_scatter_at_ten_billion_suns():
    upward, downward = gamma_scatter(10**0.0973)
    assert upward == pytest.approx(0.34, abs=0.005) and downward > upward
