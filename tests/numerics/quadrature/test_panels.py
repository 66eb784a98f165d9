import jax
import jax.numpy as jnp
import numpy as np
import pytest

from copulalik.numerics.quadrature.panels import PanelRule, refine


@pytest.mark.parametrize("ulps", [0, 2, -2])
def test_a_moving_edge_counts_when_another_break_lies_within_rounding(ulps):
    edge = -1.75
    breaks = jnp.array([-3.0, edge, edge + ulps * np.spacing(1.75), 0.0])

    def log_f(x):
        return jnp.where(x > edge + 4 * np.spacing(1.75), x, -jnp.inf)

    panels = refine(lambda x: (log_f(x), ()), breaks, PanelRule(8, 4, 1e-10))

    def integral(low):
        points, log_weights = panels.pinned(low).nodes()
        return jnp.exp(points + log_weights).sum()

    value, slope = jax.value_and_grad(integral)(edge)
    np.testing.assert_allclose([value, slope], [1 - np.exp(edge), -np.exp(edge)], rtol=1e-9)
