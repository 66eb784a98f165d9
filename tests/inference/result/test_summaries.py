import io
import json
import subprocess
import sys

import arviz
import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
from numpy.testing import assert_allclose, assert_array_equal

import copulalik as cl

NAME = "=<b>$σ/2$"


def point_fit(**changes):
    corr = np.array([[1, 0.25], [0.25, 1]])
    fields = {
        "params": {NAME: 1.23456e-10, "held": 2.0, "lost": 3.0, "corr": corr},
        "stderr": {NAME: 2e-12, "held": 0.0, "lost": np.nan, "corr": 0.1 - 0.1 * np.eye(2)},
        "labels": {"corr": ("a", "<i>")},
        "warnings": ("<script> is on a boundary.",),
    }
    facts = {"inference": "mle", "log_likelihood": -10.0, "n_parameters": 3, "n_rows": 20}
    return cl.Fit(**{**fields, **facts, "converged": False, "title": "<u>", **changes})


def test_text():
    lines = [" ".join(line.split()) for line in str(point_fit()).splitlines()]
    assert lines[1] == "Maximum likelihood, 20 rows, NOT CONVERGED"
    assert lines[4:8] == [
        f"{NAME} 1.2346e-10 2.00e-12",
        "held 2 fixed",
        "lost 3 nan",
        "corr[a, <i>] 0.250 0.100",
    ]
    assert f"log likelihood -10.000, AIC 26.000, BIC {20 + 3 * np.log(20):.3f}" in lines
    assert lines[-1] == "Warning: <script> is on a boundary."


def test_names_stay_text_in_html_and_spreadsheets(tmp_path):
    fit = point_fit()
    html = fit._repr_html_()
    assert not any(tag in html for tag in ("<script>", "<i>", "<u>", NAME))
    assert "=&lt;b&gt;$σ/2$" in html and html.index("Warning") < html.index("<table>")
    fit.to_csv(tmp_path / "fit.csv")
    frame = pd.read_csv(tmp_path / "fit.csv", index_col=0)
    assert frame.loc[f"'{NAME}"].tolist() == [1.23456e-10, 2e-12]


def test_json_is_strict():
    result = json.loads(point_fit(log_likelihood=-np.inf).to_json(), parse_constant=pytest.fail)
    assert result["converged"] is False and result["log_likelihood"] is None
    assert result["parameters"]["lost"] == {"estimate": 3.0, "stderr": None}
    assert result["parameters"]["corr"]["labels"] == ["a", "<i>"]
    assert result["warnings"] == ["<script> is on a boundary."]


def test_draws_give_intervals_and_diagnostics(saved):
    fit = saved("regression")
    slope, row = fit.draws["slope"], fit.to_frame(0.5).loc["slope"]
    assert_allclose(row[["lower", "median", "upper"]], np.quantile(slope, [0.25, 0.5, 0.75]))
    assert row["estimate"] == pytest.approx(slope.mean()) and row["r_hat"] == fit.r_hat["slope"]
    assert json.loads(fit.to_json(0.5))["parameters"]["slope"] == row.to_dict()
    assert pd.read_csv(io.StringIO(fit.to_csv()), index_col=0).index.equals(fit.to_frame().index)
    (line,) = (line for line in fit.summary().splitlines() if line.startswith("slope"))
    shown = [slope.mean(), slope.std(), *np.quantile(slope, [0.025, 0.975])]
    assert_allclose(list(map(float, line.split()[1:5])), shown, atol=1e-3)
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit.to_frame(95)


def test_arviz_gets_draws_and_each_rows_likelihood(saved):
    fit = saved("regression")
    tree, data = fit.to_arviz(), fit.data
    assert_array_equal(tree["posterior"]["slope"], fit.draws["slope"])
    assert tree["sample_stats"]["diverging"].shape == (2, 400)
    assert float(arviz.ess(tree)["slope"]) == pytest.approx(fit.ess["slope"], rel=0.05)

    p = {name: draws[1, 7] for name, draws in fit.draws.items()}
    mean = np.array([p["x_mean"], p["intercept"] + p["slope"] * p["x_mean"]])
    cov = p["x_scale"] ** 2 * np.outer([1, p["slope"]], [1, p["slope"]])
    cov += np.diag([0.04, 0.04 + p["scatter"] ** 2])
    rows, whole = np.asarray(tree["log_likelihood"]["data"]), data.measured.all(1)
    assert rows.shape == (2, 400, 40)
    assert_allclose(rows[1, 7, whole], st.multivariate_normal(mean, cov).logpdf(data.value[whole]))
    assert rows[1, 7, 0] == pytest.approx(
        st.norm(mean[1], cov[1, 1] ** 0.5).logpdf(data.value[0, 1])
    )

    loo = arviz.loo(tree)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(fit.log_likelihood - 5, abs=2)  # it has five parameters


def test_arviz_keeps_labels_and_awkward_names():
    draws = {NAME: np.random.default_rng(0).normal(size=(2, 50, 2))}
    fit = point_fit(draws=draws, labels={NAME: ("a", "b")})
    (array,) = fit.to_arviz(log_likelihood=False)["posterior"].data_vars.values()
    assert_array_equal(array.sel({array.dims[2]: "b"}), draws[NAME][..., 1])
    assert "log_likelihood" not in fit.replace(inference="abc").to_arviz()
    with pytest.raises(ValueError, match="needs draws"):
        point_fit().to_arviz()


def test_extras_are_imported_only_when_used():
    modules = "copulalik.cli, copulalik.plots, copulalik.compat.leopy, copulalik.compat.linmix"
    heavy = {"matplotlib", "arviz", "astropy", "pandas", "pyarrow"}
    code = f"import sys, {modules}; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_an_absent_extra_gives_its_install_command(saved, monkeypatch):
    for module in ("arviz", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match='pip install "arviz>='):
        saved("regression").to_arviz()
    with pytest.raises(ValueError, match='pip install "matplotlib>='):
        saved("empirical").plot("data")
