"""Pure functions say when float32 cannot hold their table."""

from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import copulalik as cl
from copulalik.data import DataWarning

Z = np.random.default_rng(0).normal(size=12)
LIMITS = np.where(np.arange(12) < 3, 1e30, np.nan)
LOST = {
    "dates": cl.Measurements(2.45e6 + 0.01 * Z, 0.003),
    "one date": cl.Measurements([2.45e6], 0.003),
    "dates over years": cl.Measurements(2.45e6 + 500 * Z, 0.003),
    "dates beside loose limits": cl.Measurements(
        np.where(LIMITS > 0, np.nan, 2.45e6 + 0.01 * Z), upper=LIMITS / 1e23
    ),
    "luminosities": cl.Measurements(1e43 * np.exp(Z)),
    "one luminosity": cl.Measurements([1e43]),
    "limits alone": cl.Measurements(np.nan * Z, upper=1e43 * np.exp(Z)),
    "fluxes": cl.Measurements(1e-29 * np.exp(Z), 1e-30),
    "fluxes with fractional errors": cl.Measurements(1e-29 * np.exp(Z), 0.1),
}
HELD = {
    "magnitudes": cl.Measurements(20 + Z, 0.001),
    "nearly exact": cl.Measurements(Z, 1e-12),
    "masses": cl.Measurements(1e10 * np.exp(3 * Z)),
    "zeros": cl.Measurements(0 * Z),
    "loose limits": cl.Measurements(np.where(LIMITS > 0, np.nan, Z), 0.1, upper=LIMITS),
}


@pytest.mark.parametrize("name", [*LOST, *HELD])
def test_which_tables_get_a_warning(name):
    data = (LOST | HELD)[name]
    cl.Observed(dist.Normal(), data)
    with jax.enable_x64(False):
        if name in HELD:
            cl.Observed(dist.Normal(), data)
        else:
            with pytest.raises(DataWarning, match=r"'x1', row.*float32.*jax_enable_x64"):
                cl.Observed(dist.Normal(), data)


@pytest.mark.parametrize("entry", ["log_likelihood", "true_values", "membership", "Observed"])
def test_every_entry_point_names_the_variable_even_under_jit(entry):
    data = cl.Measurements(np.column_stack([Z, 2.45e6 + 0.01 * Z]), 0.003, names=["mag", "time"])
    function = partial(getattr(cl, entry), dist.MultivariateNormal(np.zeros(2), np.eye(2)))
    with jax.enable_x64(False), pytest.raises(DataWarning, match=r"^Variable 'time': .*float32"):
        jax.jit(function)(data)  # warnings are errors


def test_an_observed_that_was_made_in_float64_warns_when_it_is_used():
    observed = cl.Observed(dist.Normal(2.45e6, 0.01), LOST["dates"])
    for use in (observed.mock, partial(observed.log_prob, observed.data.value)):
        with jax.enable_x64(False), pytest.raises(DataWarning, match="float32"):
            use()
