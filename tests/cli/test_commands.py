import json
import os
import shlex
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

import copulalik as cl
from copulalik import cli
from copulalik.cli import messages

matplotlib.use("Agg")
QUICK = "--marginals empirical"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line beside t.csv, and gives its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(messages, "_DELAY", 600)
    x, noise = np.random.default_rng(0).normal(size=(2, 30))
    frame = pd.DataFrame({"x": x, "y": 1 + 2 * x + 0.3 * noise}).round(3)
    frame.mask(frame == frame.max()).to_csv("t.csv", index=False, na_rep="NaN")

    def call(line):
        try:
            status = cli.main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.mark.parametrize("command", cli.COMMANDS, ids=lambda c: c.__name__.rpartition(".")[2])
def test_help_has_an_example(run, command):
    status, out, _ = run(f"{command.EXAMPLE.split()[1]} --help")
    assert status == 0 and all(text in out for text in (command.EXAMPLE, "--plot FILE", "--json"))


@pytest.mark.parametrize(
    ("line", "picture", "start"),
    [
        (f"fit t.csv {QUICK}", "a.png", b"\x89PNG"),
        (f"impute t.csv {QUICK} --plot-kind data", "a.SVG", b"<?xml"),
        pytest.param(
            "regress t.csv --x x --y y --inference mle", "a.pdf", b"%PDF", marks=pytest.mark.slow
        ),
        pytest.param(
            "relation t.csv --inference mle", "a.jpg", b"\xff\xd8", marks=pytest.mark.slow
        ),
    ],
)
def test_json_plot_and_save(run, line, picture, start):
    status, out, err = run(f"{line} --json --plot {picture} --save kept")
    assert status == 0 and Path(picture).read_bytes().startswith(start)
    assert json.loads(out) == json.loads(cl.load("kept").to_json())
    assert "30 rows" in err and "Fitting" in err
    if "slope" in (parameters := json.loads(out)["parameters"]):
        assert parameters["slope"]["estimate"] == pytest.approx(2, abs=0.2)
    status, out, err = run(
        f"{line} --quiet --save kept" + " --overwrite --plot b.png" * ("impute" in line)
    )
    assert (status, out.strip(), err) == (0, cl.load("kept").summary(), "")


def test_reading_options_also_reach_the_imputed_table(run):
    text = pd.read_csv("t.csv").fillna(-999).to_csv(sep=";", decimal=",", index=False, header=False)
    Path("odd.csv").write_bytes(("1;2;3\n" + text).encode("cp1251"))
    options = "--encoding cp1251 --skip-lines 1 --header а б --missing -999 --decimal ,"
    assert run(f"impute odd.csv {QUICK} {options}")[0] == run(f"impute t.csv {QUICK}")[0] == 0
    odd = cl.read("odd_imputed.csv", ["а", "б"])
    np.testing.assert_allclose(odd.value, cl.read("t_imputed.csv", ["x", "y"]).value)


@pytest.mark.parametrize(
    ("content", "line", "advice"),
    [
        (
            "x\n1\n-999\n-99",
            "fit b.csv",
            "--missing -999.0 --missing -99.0 if it is one, or --keep-",
        ),
        ("x\n1\n#REF!", "fit b.csv", "--missing '#REF!' if it marks a gap, or --skip-lines 3"),
        ("x\n1\nND", "fit b.csv", "--column x.upper=..."),
        ("x,e_x\n1,1\n2,", "fit b.csv", "--fill-errors"),
        ("", "fit b.csv", "empty"),
        ("", "regress absent.csv --x x --y y", "no file 'absent.csv'"),
        ("", "regress t.csv --x x", "required: --y"),
        ("", "fit t.csv --marginals gauss", "'gauss' is unknown"),
        ("", "fit t.csv --zero x z", "--zero x y"),
        ("", "fit t.csv --seed -1", "--seed"),
        ("", f"fit t.csv {QUICK} --column x.error=0.1", "has errors or limits"),
        ("", "relation t.csv --error-corr x y nope", "no column 'nope'"),
        ("", "fit t.csv --draws 9", "--inference nuts"),
        ("", "fit t.csv --plot a.doc", ".png"),
        ("", "fit t.csv --plot no/a.png", "folder that exists"),
        ("", "fit t.csv --plot-kind data", "needs --plot"),
        ("", "fit t.csv --plot a.png --save a.png", "same file"),
        ("precious", "fit t.csv --save b.csv", "not a saved fit"),
    ],
)
def test_bad_input_gets_one_line(run, content, line, advice):
    Path("b.csv").write_text(content)
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("copulalik: error: ") and advice in err


@pytest.mark.parametrize(
    "line",
    [
        "impute t.csv --overwrite -o ./t.csv",
        "impute t.csv --overwrite -o link.csv",
        "fit t.csv --save t.csv",
        "relation link.png --plot link.png",
    ],
)
def test_the_input_is_never_written_over(run, line):
    before = Path("t.csv").read_bytes()
    for link in ("link.csv", "link.png"):
        Path(link).hardlink_to("t.csv")
    status, _, err = run(line)
    assert status == 2 and "the input are the same file" in err
    assert all(path.read_bytes() == before for path in Path().iterdir())


def test_a_failed_fit_is_shown_and_has_its_own_status(run, monkeypatch):
    fit = cl.fit_copula("t.csv", "empirical").replace(converged=False, warnings=("Raise draws=.",))
    monkeypatch.setattr(cli.fit, "run", lambda args: fit)
    status, out, err = run("fit t.csv --json")
    assert status == 3 and "did not converge" in err
    assert json.loads(out)["warnings"] == ["Raise --draws."]
    status, out, err = run("fit t.csv --plot a.png --plot-kind line")
    assert status == 2 and "NOT CONVERGED" in out and "no line" in err


@pytest.mark.parametrize("redirect", [redirect_stdout, redirect_stderr])
def test_a_reader_that_leaves_early_loses_no_file(run, redirect):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", buffering=1) as pipe, redirect(pipe):
        status, _, err = run(f"fit t.csv {QUICK} --save kept.fit --plot a.png")
    assert status == 0 and "error" not in err
    assert cl.load("kept.fit").converged and Path("a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_copulas_discrete_families_and_mixtures(run):
    frame = pd.read_csv("t.csv")
    frame.assign(y=np.digitize(frame.x + np.cos(9 * frame.y.fillna(0)), [-0.5, 0.5])).to_csv(
        "d.csv", index=False
    )
    status, out, _ = run("fit d.csv --marginals normal ordinal --copula frank --json")
    assert status == 0 and all(f'"{name}"' in out for name in ("theta", "tau", "y.cuts"))
    status, out, _ = run("mixture t.csv --components 1")
    assert status == 0 and "a mixture of 1 normal" in out and "cov[0, x, y]" in out
    status, _, err = run("fit t.csv --copula gumble")
    assert status == 2 and "Did you mean 'gumbel'" in err


@pytest.fixture
def kinds(run):
    x, noise = np.random.default_rng(0).normal(size=(2, 40))
    y = 1 + x + np.arange(40) % 2 + 0.3 * noise
    cells = [f"{value:.4f}" if value > 0 else "<0" for value in y]
    frame = pd.DataFrame(
        {"mass": 10**x, "y": cells, "type": ["a_b & 5%", "S"] * 20, "z": range(40)}
    )
    frame.to_csv("k.csv", index=False)
    return cl.read("k.csv", ["mass", "y"], labels="type", where="z < 36").log10("mass")


def test_correlate_gives_what_the_functions_give(run, kinds):
    line = "correlate k.csv --where 'z < 36' --quiet"
    status, out, _ = run(f"{line} --x mass --y y --log10 mass --json")
    found = json.loads(out)
    assert status == 0 and found["kendall"]["tau"] == cl.kendall(kinds, "mass", "y").tau
    assert found["theil_sen"]["slope"] == cl.theil_sen(kinds, "mass", "y").slope
    assert f"z = {cl.two_sample(kinds, 'y', by='type').z:.3f}" in run(f"{line} --x y --by type")[1]
    assert r"a\_b \& 5\%" in run(f"{line} --x y --by type --latex")[1]
    assert run(f"{line} --x y --given mass")[0] == 2


@pytest.mark.slow
def test_fits_are_prepared_saved_and_compared(run, kinds):
    line = "regress k.csv --x mass --y y --where 'z < 36' --log10 mass --inference mle --quiet"
    status, out, _ = run(f"{line} --by type --share slope scatter --pivot 0.5 --save two --latex")
    assert status == 0 and r"intercept[a\_b \& 5\%]" in out and "0.5$ (fixed)" in out
    assert run(f"{line} --save one")[0] == 0
    status, out, _ = run("compare one two --json")
    assert status == 0 and list(json.loads(out)["scores"]) == ["two", "one"]
    assert run("compare one two --latex --estimates")[1].count("begin{tabular}") == 2
    assert run(f"{line.replace('36', '30')} --save few")[0] == 0
    status, _, err = run("compare one few")
    assert status == 2 and "other rows" in err


@pytest.mark.slow
def test_cuts_shared_errors_and_a_mean_reach_the_fit(run):
    Path("law.py").write_text("def line(x, a=0.0, b=1.0):\n    return a + b * x\n")
    line = "regress t.csv --x x --y y --where 'x < 9' --inference mle --quiet --save f"
    data = cl.read("t.csv", where="x < 9")
    np.savetxt("cov.txt", 0.01 * np.eye(len(data)) + 0.04)
    for flags, table, options in (
        (
            "--shared-cov y cov.txt --mean law.py:line",
            data.replace(shared_cov={"y": np.loadtxt("cov.txt")}),
            {},
        ),
        (
            "--zero-points y 0.2 --cut 'y>-4'",
            data.with_zero_points("y", 0.2),
            {"selection": cl.Truncation({"y": -4})},
        ),
    ):
        status, _, err = run(f"{line} {flags}")
        assert status == 0, err
        expected = cl.regress(table, "x", "y", inference="mle", **options).log_likelihood
        assert cl.load("f").log_likelihood == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "flags",
    [
        "--zero-points y",
        "--zero-points y big",
        "--cut 'y=1'",
        "--cut 'z>1'",
        "--pivot middle",
        "--mean law",
        "--shared-cov y t.csv",
        "--where 'x.sum()'",
        "--by kind",
    ],
)
def test_a_bad_preparation_is_one_line(run, flags):
    status, out, err = run(f"regress t.csv --x x --y y {flags}")
    assert status == 2 and not out and err.count("\n") == 1
