import csv
import io
import os

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from copulalik import DataError, Fit, Measurements, load, read

FIELDS = ("value", "error", "error_minus", "error_plus", "lower", "upper", "error_corr", "weight")
PLAIN = ["x", "y", "mass", "[Fe/H]"]
AWKWARD = [
    *("x", "X", " x", "e_x", "x_ul", "xCen", "r_x_X", "row_weight", "id", "ul", "v2", "x (km)"),
    *("#n", "3.6", "NaN", "a,b", 'say "a"', "a\tb;c", "two\nlines", "=1+1", "σ²", "-", "a b"),
]


def random_table(rng, pool):
    n, k = rng.choice([1, 2, 7]), rng.integers(1, 5)
    kind = rng.choice(5, (n, k), p=rng.dirichlet(np.ones(5) / 2))
    number = rng.normal(size=(n, k)) * 10.0 ** rng.choice([-300, -10, 0, 0, 3, 300], k)
    number = np.where(rng.random((n, k)) < 0.1, rng.choice([0, 1, -999, 1.234], (n, k)), number)

    def bars():
        return rng.random((n, k)) * (rng.random((n, k)) < 0.8) * rng.integers(2, size=k)

    errors = [{}, {"error": bars()}, {"error_minus": bars(), "error_plus": bars()}]
    options = errors[rng.integers(3)]
    if k > 1 and rng.random() < 0.5:
        options["error_corr"] = [np.corrcoef(rng.normal(size=(k, 9))) for _ in range(n)]
    if rng.random() < 0.5:
        options["weight"] = rng.integers(3, size=n) / 3
    return Measurements(
        np.where(kind == 0, number, nan),
        lower=np.where((kind == 1) | (kind == 3), np.nextafter(number, -np.inf), nan),
        upper=np.where((kind == 2) | (kind == 3), number, nan),
        names=rng.choice(pool, k, replace=False).tolist(),
        **options,
    )


def assert_same(back, data):
    assert (back.names, back.layout) == (data.names, data.layout)
    for field in FIELDS:
        assert_array_equal(getattr(back, field), getattr(data, field), field, strict=True)


@pytest.mark.parametrize("pool", [PLAIN, AWKWARD], ids=["plain", "awkward"])
@pytest.mark.parametrize("form", ["csv", "tsv", "parquet", "frame"])
def test_writing_and_reading_loses_nothing(form, pool, tmp_path):
    rng = np.random.default_rng([len(pool), *form.encode()])
    for _ in range(40):
        data = random_table(rng, pool)
        if form == "frame":
            stored = data.to_frame()
        else:
            data.write(stored := tmp_path / f"table.{form}")
        assert_same(read(stored), data)


def test_a_usual_table_is_written_as_plain_csv(tmp_path):
    data = read(io.StringIO("x,y\n1±0.5,<2\n,3"))
    data.write(path := tmp_path / "table.csv")
    assert path.read_text() == "x,e_x,y,y_ul\n1.0,0.5,NaN,2.0\nNaN,0.0,3.0,NaN\n"
    assert_same(read(pd.read_csv(path)), data)
    assert list(tmp_path.iterdir()) == [path]


def test_some_variables_of_a_table_with_a_recipe(tmp_path):
    data = Measurements([[1, 2, 3]], 1, error_corr=np.eye(3) / 2 + 0.5, names=["x", "e_x", "=y"])
    data.write(path := tmp_path / "table.csv")
    assert path.read_text().splitlines()[1].startswith("v1,e_v1,")
    assert_same(read(path, ["=y", "x"]), data.select("=y", "x"))


@pytest.mark.parametrize(("name", "pattern"), [("t.doc", r"\.csv"), ("no/t.csv", "Check the path")])
def test_bad_destinations(name, pattern, tmp_path):
    with pytest.raises(DataError, match=pattern):
        Measurements([1]).write(tmp_path / name)


@pytest.mark.parametrize("name", ["a\r=1+1", "a\r\nb", "a\nb", 'a"\r"b'])
def test_a_line_break_in_a_name_stays_in_its_cell(name):
    params = {name: np.array(1.5), "b": np.array(2.5)}
    fit = Fit(inference="mle", params=params, stderr=params, log_likelihood=0.0, converged=True)
    rows = list(csv.reader(io.StringIO(fit.to_csv(), newline="")))
    assert rows[1:] == [[name, "1.5", "1.5"], ["b", "2.5", "2.5"]]
    assert fit.to_csv().endswith("1.5\nb,2.5,2.5\n")


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_overwriting_keeps_the_mode_and_follows_links(mode, tmp_path):
    (folder := tmp_path / "store").mkdir()
    (link := tmp_path / "link.csv").symlink_to("store/table.csv")
    Measurements([1, 2]).write(link)
    (plain := tmp_path / "plain").touch()
    assert link.stat().st_mode == plain.stat().st_mode
    link.chmod(mode)
    Measurements([3]).write(link)
    assert link.is_symlink() and link.stat().st_mode & 0o777 == mode
    assert [path.read_text() for path in folder.iterdir()] == ["x1\n3.0\n"]


@pytest.mark.parametrize("method", ["save", "to_csv"])
def test_a_fits_files_keep_their_mode_and_link(method, tmp_path):
    numbers = {"params": {"a": np.float64(1)}, "stderr": {"a": np.float64(2)}}
    fit = Fit(inference="mle", **numbers, log_likelihood=0.0, converged=True)
    (target := tmp_path / "target").touch(0o600)
    (link := tmp_path / "link").symlink_to(target)
    getattr(fit, method)(link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    read_back = load(target).stderr["a"] if method == "save" else read(target, "stderr").value
    assert read_back == 2


def test_a_last_row_that_equals_the_total_reads_back_quietly(tmp_path):
    data = Measurements([[1, 2], [2, 3], [3, 5], [6, 10]], names=["x", "y"])
    data.write(path := tmp_path / "table.csv")
    assert read(path).value.tolist() == data.value.tolist()


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "pipe.csv")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        Measurements([3]).write(path)
        assert pipe.read() == "x1\n3.0\n"
