import functools
import hashlib
import http.server
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose

import copulalik as cl
from copulalik import datasets
from copulalik.datasets.files import PinnedFile, locate

CONTENT = b"x,y\n1,2\n"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A file on a local server, the server, and the cache folder."""
    (site := tmp_path / "site").mkdir()
    (site / "t.csv").write_bytes(CONTENT)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=site)
    monkeypatch.delenv("COPULALIK_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / name)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/t.csv"
        source = PinnedFile("t.csv", url, hashlib.sha256(CONTENT).hexdigest())
        yield source, server, tmp_path / "copulalik" / "datasets"
        server.shutdown()


def go_offline(server):
    server.shutdown()
    server.server_close()


def test_a_download_is_kept_for_use_offline(served):
    source, server, cache = served
    assert locate(source).read_bytes() == CONTENT
    go_offline(server)
    assert locate(source) == (cache / "t.csv").resolve()


def test_a_damaged_cached_copy_is_replaced(served):
    locate(served[0]).write_bytes(b"x,y\n1,")
    assert locate(served[0]).read_bytes() == CONTENT


def test_a_download_with_another_checksum_is_not_kept(served):
    source, _, cache = served
    with pytest.raises(OSError, match="intact"):
        locate(source._replace(sha256="0" * 64))
    assert list(cache.iterdir()) == []


def test_the_advice_given_offline_works(served):
    source, server, cache = served
    go_offline(server)
    with pytest.raises(OSError) as caught:
        locate(source)
    assert f"Fetch {source.url} and save it as {cache / 't.csv'}" in str(caught.value)
    (cache / "t.csv").write_bytes(CONTENT)
    assert locate(source).read_bytes() == CONTENT


def test_a_folder_of_ones_own_is_checked_and_never_written(served, tmp_path, monkeypatch):
    source, path = served[0], tmp_path / "t.csv"
    monkeypatch.setitem(sys.modules, "pooch", None)
    with pytest.raises(ImportError, match='pip install "pooch>='):
        locate(source)
    monkeypatch.setenv("COPULALIK_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=source.url):
        locate(source)
    path.write_bytes(b"edited")
    with pytest.raises(OSError, match="checksum"):
        locate(source)
    assert path.read_bytes() == b"edited"
    path.write_bytes(CONTENT)
    assert locate(source) == path


def test_xgass_has_the_counts_of_feldmanns_table_two(data_dir, monkeypatch):
    monkeypatch.setenv("COPULALIK_DATA", str(data_dir))
    data = datasets.xgass()
    assert (len(data), data.censored.sum(), data.missing.sum()) == (1179, 184, 362)


def test_black_holes_equal_the_prepared_table(data_dir, monkeypatch):
    monkeypatch.setenv("COPULALIK_DATA", str(data_dir))
    found, expected = datasets.black_holes(), cl.read(data_dir / "m_sigma.csv")
    assert found.names == expected.names
    for field in ("value", "error", "upper"):
        assert_allclose(getattr(found, field), getattr(expected, field), atol=1e-4)
    assert np.sum(found.censored) == 49


def test_the_claims_are_the_same_with_the_tabs_of_the_download(data_dir, tmp_path, monkeypatch):
    text = (data_dir / "loss_alae.csv").read_bytes()
    (tmp_path / "loss_alae.csv").write_bytes(text.replace(b",", b"\t").replace(b"\n", b"\r\n"))
    found = []
    for folder in (data_dir, tmp_path):
        monkeypatch.setenv("COPULALIK_DATA", str(folder))
        found.append(datasets.claims())
    assert (len(found[0]), found[0].censored.sum()) == (1500, 34)
    assert_allclose([found[0].value, found[0].lower], [found[1].value, found[1].lower])
