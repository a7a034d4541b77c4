import gzip
import socket
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from jaxsub.datasets import download_youtube

pytest.importorskip("pooch", reason="downloads need the repro extra")

GRAPH, COMMUNITIES = "com-youtube.ungraph.txt.gz", "com-youtube.top5000.cmty.txt.gz"


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def site(tmp_path):
    folder = tmp_path / "site"
    folder.mkdir()
    (folder / GRAPH).write_bytes(gzip.compress(b"# Nodes: 5 Edges: 4\n1\t2\n2\t3\n3\t4\n4\t5\n"))
    (folder / COMMUNITIES).write_bytes(gzip.compress(b"1\t2\n2\t3\t5\n"))
    return folder


@pytest.fixture
def download(site, tmp_path):
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=site)) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        url = f"http://127.0.0.1:{server.server_port}"
        yield partial(download_youtube, tmp_path / "cache", base_url=url, num_nodes=4, num_edges=2)
        server.shutdown()
        thread.join()


def test_downloads_once(download, site):
    assert download().labels.tolist() == [1, 2, 3, 5]
    (site / GRAPH).unlink()
    assert download().adjacency.sum(axis=0).tolist() == [1, 2, 1, 0]


def test_the_wrong_size_is_refused(download):
    with pytest.raises(ValueError, match=r"4 nodes and 2 edges, not 4 and 3\. Delete"):
        download(num_edges=3)


def test_a_damaged_file_is_refused(download, site):
    (site / GRAPH).write_bytes((site / GRAPH).read_bytes()[:-10])
    with pytest.raises(ValueError, match=r"damaged.*Delete"):
        download()


def test_a_missing_file_is_named(download, site):
    (site / COMMUNITIES).unlink()
    with pytest.raises(OSError, match=rf"{COMMUNITIES} \(HTTP 404\)"):
        download()


def test_offline_gives_one_line(tmp_path):
    with socket.socket() as closed:  # Bound but not listening, so nothing else can have the port.
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(OSError, match=r"\ACould not download .*no connection.*offline.*\Z"):
            download_youtube(tmp_path, base_url=f"http://127.0.0.1:{closed.getsockname()[1]}")


def test_without_pooch_the_extra_is_named(download, monkeypatch):
    monkeypatch.setitem(sys.modules, "pooch", None)
    with pytest.raises(ImportError, match=r"jaxsub\[repro\]"):
        download()
