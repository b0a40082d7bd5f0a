import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

from experiments.problems import data

CONTENT = b"the published bytes"
NAME = "paper/sample.bin"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The file that a loopback server offers in place of the real host."""
    source = {"repo": "owner/name", "commit": "abc", "path": "a (b)/sample.bin"}
    file = tmp_path / "host/owner/name/abc" / source["path"]
    file.parent.mkdir(parents=True)
    file.write_bytes(CONTENT)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "host")
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        digest = hashlib.sha256(CONTENT).hexdigest()
        monkeypatch.setattr(data, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(data, "SOURCES", {NAME: source | {"sha256": digest}})
        monkeypatch.setattr(data, "cache_folder", lambda: tmp_path / "cache")
        monkeypatch.setenv("IRTD_DATA", str(tmp_path / "local"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        (tmp_path / "local/paper").mkdir(parents=True)
        yield file
        server.shutdown()
        thread.join()


def test_a_download_is_cached(served, tmp_path):
    assert data.fetch(NAME) == tmp_path / "cache" / NAME
    served.unlink()
    assert data.fetch(NAME).read_bytes() == CONTENT


def test_irtd_data_comes_first_and_is_checked(served, tmp_path):
    local = tmp_path / "local" / NAME
    local.write_bytes(CONTENT)
    assert data.fetch(NAME) == local
    local.write_bytes(b"something else")
    with pytest.raises(data.UnavailableData, match="not the published file"):
        data.fetch(NAME)


def test_a_corrupt_download_is_refused_and_not_kept(served, tmp_path):
    served.write_bytes(b"something else")
    with pytest.raises(data.UnavailableData, match="checksum"):
        data.fetch(NAME)
    assert not (tmp_path / "cache" / NAME).exists()


def test_a_failed_download_says_which_file_to_put_where(served, tmp_path):
    served.unlink()
    with pytest.raises(data.UnavailableData, match="IRTD_DATA") as caught:
        data.fetch(NAME)
    assert str(tmp_path / "cache" / NAME) in str(caught.value)
    assert f"{data.HOST}/owner/name/abc/" in str(caught.value)


@pytest.mark.parametrize(
    ("load", "shape"), [(data.amino, (5, 201, 61)), (data.flow, (12, 100, 89))]
)
def test_flat_tensors_are_folded_in_the_right_order(data_dir, load, shape):
    tensor = load()
    assert tensor.shape == shape
    # Spectra are smooth along both axes only if the folding is right.
    for mode in (1, 2):
        assert np.std(np.diff(tensor, axis=mode)) < 0.2 * np.std(tensor)


def test_alog_counts_from_zero(data_dir):
    indices, values = data.alog("train")
    assert indices[0].tolist() == [29, 0, 0]
    assert values[0] == 1.9459
    assert (indices < data.ALOG_SHAPE).all()
