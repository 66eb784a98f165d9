"""Labels, where= and shared errors, in a table and on their way through files."""

import numpy as np
import pytest
from pytest import approx

import copulalik as cl
from copulalik.data.io.matrices import read_matrix

TEXT = "x,y,type,field\n1,<2,E,7\n2,3,S0,7\n3,,E,12\n4,5,NA,12\n"


@pytest.fixture
def path(tmp_path):
    (tmp_path / "t.csv").write_text(TEXT.replace("NA", "Sb"))
    return tmp_path / "t.csv"


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet"])
def test_labels_and_shared_errors_survive_slicing_and_writing(path, suffix):
    data = cl.read(path, labels=["type", "field"]).with_zero_points("y", 0.2, by="field")[1:]
    data.write(target := path.with_suffix(f".out.{suffix}"))
    again = cl.read(target)
    assert again.names == ("x", "y") and again.labels["type"].tolist() == ["S0", "E", "Sb"]
    assert again.labels["field"].tolist() == [7, 12, 12]
    assert again.systematics == approx(data.systematics)


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("x > 1 and type == 'E'", [3]),
        ("x <= 1 or field != 7", [1, 3, 4]),
        ("(x < 2 or x > 3) and field == 12", [4]),
    ],
)
def test_where_picks_rows(path, where, kept):
    assert cl.read(path, ["x"], where=where).value[:, 0].tolist() == kept


@pytest.mark.parametrize("where", ["x >", "z > 1", "x > 9", "x.sum() > 1", "open('made', 'w')"])
def test_where_is_only_comparisons(path, where, monkeypatch):
    monkeypatch.chdir(path.parent)
    with pytest.raises(cl.DataError):
        cl.read(path, ["x"], where=where)
    assert not (path.parent / "made").exists()


def test_doubtful_labels_are_named():
    with pytest.raises(cl.DataError, match="'type' is missing in row 1"):
        cl.Measurements([1.0, 2.0], labels={"type": ["E", None]})
    with pytest.warns(cl.DataWarning, match="only in case or spaces"):
        cl.Measurements([1.0, 2.0], labels={"type": ["Sb", "sb "]})


def test_a_full_matrix_is_checked_and_limited():
    cov = 0.1 + 0.2 * np.eye(3)
    shifts = cl.Measurements(np.ones(3), 0.1, names="y", shared_cov={"y": cov}).systematics[:, 0]
    assert shifts @ shifts.T == approx(cov)
    with pytest.raises(cl.DataError):
        cl.Measurements(np.ones(3), names="y", shared_cov={"y": cov - 0.25 * np.eye(3)})
    with pytest.raises(cl.DataError, match="2,000"):
        cl.Measurements(np.ones(2001), names="y", shared_cov={"y": np.eye(2001)})


@pytest.mark.parametrize("text", ["2,1\n1,3\n", "\ufeff# cov\r\n2 1\r\n1\t3", "2\n2\n1\n1\n3\n"])
def test_a_matrix_is_read_in_its_usual_layouts(tmp_path, text):
    (tmp_path / "m").write_text(text, "utf-8")
    assert read_matrix(tmp_path / "m").tolist() == [[2, 1], [1, 3]]


@pytest.mark.parametrize("text", ["", "a,b\n2,1\n1,3", "2,0;1,0\n1,0;3,0", "2 1 1\n3"])
def test_other_files_are_no_matrix(tmp_path, text):
    (tmp_path / "m").write_text(text)
    with pytest.raises(cl.DataError):
        read_matrix(tmp_path / "m")
