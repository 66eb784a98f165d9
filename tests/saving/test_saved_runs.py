"""Checkpoints and tables of the first release still open."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from results.saved_runs import CHECKPOINTS, KEPT, RUNS, TABLES, WARMING, run, table, tables
from scipy import stats

import copulalik as cl
from copulalik.inference.nuts.checkpoint import _HEADER, REVISED

pytestmark = pytest.mark.filterwarnings("ignore::copulalik.FitWarning")  # the chains are short


def cases(names):
    return [n if n == "own" else pytest.param(n, marks=pytest.mark.slow) for n in names]


def copied(name, tmp_path):
    return shutil.copy(CHECKPOINTS / f"{name}.npz", tmp_path)


def kept_draws(name):
    with np.load(CHECKPOINTS / "expected.npz") as saved:
        return {key.partition("/")[2]: saved[key] for key in saved if key.startswith(f"{name}/")}


@pytest.mark.parametrize("name", cases(RUNS))
def test_an_interrupted_run_keeps_its_draws(name, tmp_path):
    fit = run(name, copied(f"{name}_sampling", tmp_path))
    for key, expected in kept_draws(name).items():
        assert_allclose(fit.draws[key][:, :KEPT], expected, 1e-9, 1e-12)
        assert fit.draws[key].shape[1] == 200
    energy = fit.sample_stats["energy"][0]
    assert np.isnan(energy[:KEPT]).all() and np.isfinite(energy[KEPT:]).all()
    assert np.isfinite(fit.sample_stats["lp"]).all()


@pytest.mark.parametrize("name", cases(WARMING))
def test_a_run_interrupted_in_its_warm_up_reaches_the_posterior(name, tmp_path):
    fit, data = run(name, copied(f"{name}_warming", tmp_path), draws=1500), table("y")
    loc, scale = np.meshgrid(np.linspace(0.01, 6, 150), np.linspace(0.05, 3, 100))
    if name == "own":
        law = stats.norm(loc[..., None], np.hypot(scale, 0.3)[..., None])
        rows = np.where(data.measured[:, 0], law.logpdf(data.value[:, 0]), law.logcdf(2.0))
        weight = np.exp(rows.sum(-1)) * stats.norm.pdf(loc, 0, 10) * stats.norm.pdf(scale, 0, 5)
        assert fit.params["loc"] == pytest.approx(np.average(loc, weights=weight), abs=0.04)
    else:
        assert fit.params["y.loc"] == pytest.approx(kept_draws(name)["y.loc"].mean(), abs=0.05)
    assert np.isfinite(fit.sample_stats["energy"]).all()


def rewritten(path, tilt, derived=("0" * 64,)):
    """As if a version with other starting values, default priors and nodes had made the file."""
    with np.load(path) as file:
        saved = dict(file)
    header = json.loads(str(saved[_HEADER]))
    header["init"]["y.loc"] += 0.1
    saved[_HEADER] = json.dumps({**header, "data": [*header["data"], *derived]})
    for place in (saved["0/chosen"], *saved["0/record"]):
        place[4:6] += [tilt * place[0], 0.01]
    np.savez(path, **saved)
    return path


@pytest.mark.slow
def test_only_a_harmless_change_in_what_the_package_derives_is_let_through(tmp_path):
    fit = run("lognormal", rewritten(copied("lognormal_sampling", tmp_path), 0.1))
    assert REVISED in fit.notes
    assert_allclose(fit.draws["y.loc"][:, :KEPT], kept_draws("lognormal")["y.loc"], 1e-9)
    assert fit.log_likelihood == pytest.approx(fit.problem.log_likelihood(fit.point), abs=1e-6)
    for change in [(5.0,), (0.1, ())]:  # the second is a change that only the user can have made
        with pytest.raises(ValueError, match="another posterior"):
            run("lognormal", rewritten(copied("lognormal_sampling", tmp_path), *change))


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet"])
@pytest.mark.parametrize("name", ["plain", "odd"])
def test_a_written_table_reads_back_whole(name, suffix):
    found, expected = cl.read(TABLES / f"{name}.{suffix}"), tables()[name]
    assert found.names == expected.names
    for field in [
        "value",
        "error",
        "error_minus",
        "error_plus",
        "lower",
        "upper",
        "error_corr",
        "weight",
    ]:
        assert_array_equal(getattr(found, field), getattr(expected, field))
