"""The sampler's statistics and the observed data, as ArviZ gets them."""

import arviz
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import copulalik as cl

Y = np.array([[0.5, 1.0], [2.0, -1.0], [9.0, 9.0], [1.5, 0.0]])
KEEP = np.array([True, True, False, True])


def model(y):
    loc = numpyro.sample("loc", dist.Normal(np.zeros(2), 2.0).to_event(1))
    numpyro.sample("y", dist.Normal(loc, 1.0).to_event(1).mask(KEEP), obs=y)


@pytest.fixture(scope="module")
def fit():
    return cl.nuts(model, Y, chains=2, draws=2000, progress=False)


def test_the_statistics_are_those_of_the_draws(fit):
    found, loc = fit.sample_stats, fit.draws["loc"]
    density = stats.norm.logpdf(Y[KEEP], loc[..., None, :]).sum(-2) + stats.norm.logpdf(loc, 0, 2)
    assert_allclose(found["lp"], density.sum(-1))
    kinetic = (found["energy"] + found["lp"]).ravel()  # exponential, in two dimensions
    assert kinetic.min() >= 0 and stats.kstest(kinetic, "expon").statistic < 0.035
    steps, depth = found["n_steps"], found["tree_depth"]
    assert ((2 ** (depth - 1) <= steps) & (steps < 2**depth)).all() and depth.max() > 1
    assert 0.7 < found["acceptance_rate"].mean() < 0.97 and found["acceptance_rate"].max() <= 1
    # The mass matrix whitens this posterior, and leapfrog steps are stable up to 2.
    assert 0.5 < found["step_size"].min() < found["step_size"].max() < 2


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # between ArviZ and matplotlib
def test_energy_diagnostics_work_after_resuming_saving_and_loading(fit, tmp_path):
    options = {"chains": 2, "progress": False, "checkpoint": tmp_path / "run.npz"}
    cl.nuts(model, Y, draws=1100, **options)
    cl.nuts(model, Y, draws=2000, **options).save(tmp_path / "fit")
    tree = cl.load(tmp_path / "fit", model).to_arviz()
    for name, array in fit.sample_stats.items():
        assert_array_equal(tree["sample_stats"][name].values, array, strict=True)
    energy, bfmi = fit.sample_stats["energy"], arviz.bfmi(tree)
    bfmi = bfmi if isinstance(bfmi, np.ndarray) else bfmi["energy"]
    assert_allclose(bfmi, np.mean(np.diff(energy) ** 2, 1) / energy.var(1), 0.01)
    arviz.plot_energy(tree)
    assert_array_equal(tree["observed_data"]["y"], Y[KEEP])
    assert_array_equal(tree["observed_data"]["y_row"], tree["log_likelihood"]["y_row"])


def test_the_observed_table_is_labelled(saved):
    fit = saved("regression")
    observed = fit.to_arviz(log_likelihood=False)["observed_data"]["data"]
    assert_array_equal(observed.sel(data_variable="y"), fit.data.value[:, 1])
