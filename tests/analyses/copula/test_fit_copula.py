"""`fit_copula` and its command, on simulated tables."""

import functools

import numpy as np
import pytest
from likelihood.brute import log_between
from numpy.testing import assert_allclose
from scipy import stats

import copulalik as cl
from copulalik.analyses import sample
from copulalik.cli import main

slow = pytest.mark.slow


def censored(law, rows=300):
    y, limit = law.rvs(rows, random_state=1), law.ppf(0.3)
    return cl.Measurements(
        np.where(y < limit, np.nan, y), upper=np.where(y < limit, limit, np.nan), names="y"
    )


@pytest.mark.parametrize(
    ("family", "names", "law", "truth"),
    [
        ("gamma", ["concentration", "rate"], lambda a, b: stats.gamma(a, scale=1 / b), (2, 0.5)),
        pytest.param("beta", ["concentration1", "concentration0"], stats.beta, (2, 3), marks=slow),
        pytest.param("student_t", ["df", "loc", "scale"], stats.t, (3, 1, 2), marks=slow),
    ],
)
def test_standard_errors_of_censored_shapes(family, names, law, truth):
    data = censored(law(*truth))
    fit = cl.fit_copula(data, family)
    best, errors = (np.array([d[f"y.{name}"] for name in names]) for d in (fit.params, fit.stderr))
    y, limit = data.value[data.measured], data.upper[data.censored]

    def total(p):
        return law(*p).logpdf(y).sum() + len(limit) * log_between(law(*p), -np.inf, limit[0])

    steps = np.diag(0.01 * errors)
    corners = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
    hessian = [
        [sum(s * total(best + i * a + j * b) for i, j, s in corners) for a in steps] for b in steps
    ]
    assert fit.converged and fit.log_likelihood == pytest.approx(total(best), abs=1e-8)
    assert_allclose(np.diag(np.linalg.inv(-np.array(hessian) / 4e-4)), 1, rtol=5e-3)


@functools.cache
def fitted(factor, shift):
    rng = np.random.default_rng(0)
    z = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 80)
    y = np.c_[np.exp(0.5 * z[:, 0]), stats.gumbel_r.ppf(stats.norm.cdf(z[:, 1]))]
    y += 0.3 * rng.normal(size=y.shape)

    value, limit = y * factor + [0, shift], y < [0.6, -0.5]
    upper = np.where(limit, np.array([0.6, -0.5]) * factor + [0, shift], np.nan)
    data = cl.Measurements(
        np.where(limit, np.nan, value), 0.3 * factor, upper=upper, names=["x", "y"]
    )
    fit = cl.fit_copula(data, ["gamma", "gumbel"])
    units = {"x.concentration": 1, "x.rate": 1 / factor, "y.scale": factor, "y.loc": factor}
    params = fit.params | {"y.loc": fit.params["y.loc"] - shift}
    total = fit.log_likelihood + (~limit).sum() * np.log(factor)
    return (
        [params[n] / u for n, u in units.items()]
        + [fit.stderr[n] / u for n, u in units.items()]
        + [params["corr"][0, 1], total / 100]
    )


@slow
@pytest.mark.parametrize(("factor", "shift"), [(1e40, 0), (1e-40, 0), (1, 1e9)])
def test_units_change_a_fit_only_as_they_must(factor, shift):
    assert_allclose(fitted(factor, shift), fitted(1, 0), rtol=1e-3, atol=1e-5)


def test_the_command_recovers_the_shipped_sample(capsys):
    assert main(["fit", "sample", "--marginals", "lognormal"]) == 0
    fit = cl.fit_copula(cl.sample_table(), "lognormal")
    assert fit.summary() in capsys.readouterr().out
    assert fit.method == "exact" and abs(fit.accuracy_shift) < 1e-4
    for name, truth in sample.TRUTH.items():
        found, error = (np.ravel(d[name])[int(name == "corr")] for d in (fit.params, fit.stderr))
        assert abs(found - truth) < 3 * error


def test_the_sample_is_what_the_package_simulates():
    assert_allclose(sample.simulate().value, cl.sample_table().value, atol=1.1e-3)


@pytest.mark.parametrize(
    ("marginals", "message"),
    [
        ("lognorm?", "Variable 'y'.* is unknown.* Choose from"),
        (["normal", "normal"], "2 "),
        ("lognormal", "'y'.*row.* 1.*outside"),
    ],
)
def test_bad_families_are_named(marginals, message):
    with pytest.raises(ValueError, match=message):
        cl.fit_copula(cl.Measurements([1.0, -2.0, 3.0, 4.0], names="y"), marginals)


def test_the_command_reports_bad_input_in_one_line(capsys, tmp_path):
    (path := tmp_path / "bad.csv").write_text("x,e_x\n1,0.1\n2,-0.1\n")
    assert main(["fit", str(path)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "'x'" in line and "negative" in line
