"""LIBSVM files as people save them, downloads, and the synthetic data."""

import bz2
import gzip
import http.server
import lzma
import re
import sys
import tarfile
import threading
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
from problems import SHARED, needs_shared

import optax_vr as vr
from optax_vr.datasets import _text, load_libsvm

CLEAN = "1 1:0.5 3:-2\n-1\n1 2:1e-3 4:7\n"
EXPECTED = np.array([[0.5, 0, -2, 0], [0, 0, 0, 0], [0, 1e-3, 0, 7]]), np.array([1, -1, 1])
each_line = lambda change: (
    lambda t: "".join(change(line) + "\n" for line in t.splitlines()).encode()
)
FORMS = {
    "clean": str.encode,
    **{
        e: (lambda t, e=e: t.encode(e))
        for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "cr": lambda t: t.replace("\n", "\r").encode(),
    "utf-16 crlf": lambda t: t.replace("\n", " # é\r\n").encode("utf-16"),
    "blank lines": lambda t: ("\n" + t.replace("\n", "\n \n\n")).encode(),
    "tabs": lambda t: t.replace(" ", "\t").encode(),
    "spaces": lambda t: (" " + t.replace(" ", "  \t ")).encode(),
    "no-break spaces": lambda t: t.replace(" ", "\u00a0").encode(),
    "latin-1 comments": lambda t: ("# café_\x85 9:9\n" + t.replace("\n", " # été\n")).encode(
        "latin-1"
    ),
    "shift-jis comments": lambda t: t.replace("\n", "#表_1\n").encode("shift-jis"),
    "qid": each_line(lambda line: re.sub(r"^(\S+)", r"\1 qid:12", line)),
    "no final newline": lambda t: t.rstrip().encode(),
    "end-of-file mark": lambda t: (t + "\x1a").encode(),
    "labels": each_line(lambda line: re.sub(r"^\+?1(?= |$)", "+1.0", line)),
    "unsorted": each_line(lambda line: " ".join([line.split()[0], *line.split()[:0:-1]])),
    "gz": lambda t: gzip.compress(t.encode()),
    "bz2": lambda t: bz2.compress(t.encode()),
    "xz": lambda t: lzma.compress(t.encode("utf-16")),
}


@pytest.fixture
def write(tmp_path):
    def write(content, name="données du jour.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def assert_read(loaded, X, y):
    np.testing.assert_array_equal(loaded[0].toarray(), X)
    np.testing.assert_array_equal(loaded[1], y)


@pytest.mark.parametrize("form", FORMS)
def test_forms(write, form):
    assert_read(load_libsvm(write(FORMS[form](CLEAN))), *EXPECTED)


@needs_shared
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_real_file(write, form):
    from sklearn.datasets import load_svmlight_file

    path = SHARED / "data" / "heart_scale"
    X, y = load_svmlight_file(path)
    assert_read(load_libsvm(write(FORMS[form](path.read_text()))), X.toarray(), y)


@pytest.mark.parametrize("seed", range(40))
def test_round_trip(write, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(_text, "_BLOCK", int(rng.integers(1, 400)))
    (n, d), base = rng.integers(1, 20, 2), int(rng.integers(2))
    X = (
        rng.normal(size=(n, d))
        * 10.0 ** rng.integers(-200, 200, (n, d))
        * (rng.random((n, d)) < 0.4)
    )
    y = rng.integers(2, 9, n) / 4 + 1
    pairs = lambda row: "".join(f" {j + base}:{float(row[j])!r}" for j in np.flatnonzero(row))
    text = "".join(f"{label}{pairs(row)}\n" for label, row in zip(y, X))
    path = write(FORMS[rng.choice(list(FORMS))](text))
    assert_read(load_libsvm(path, n_features=d, zero_based=not base), X, y)


def test_files_share_their_columns(write):
    paths = [write("1 0:1 2:1\n", "train"), write("1 1:5\n", "test")]
    train, test = vr.datasets.load_libsvm_files(paths)
    assert_read(train, [[1, 0, 1]], [1])
    assert_read(test, [[0, 5, 0]], [1])
    with pytest.raises(ValueError, match=r"line 1: index 0 is below the first"):
        load_libsvm(paths[0], zero_based=False)
    with pytest.raises(ValueError, match=r"line 1: index 2 is beyond 1, .*n_features"):
        load_libsvm(paths[0], n_features=2)


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        ("1 2:1 1:1 2:3", "index 2 is repeated"),
        ("1 1:1 2:", "cut off"),
        ("1 1:1 2", "cut off"),
        ("1 1:0,5", "decimal comma"),
        ("0,5 1:1", "decimal comma"),
        ("1 1:nan", "not finite"),
        ("1 1:1e999", "not finite"),
        ("-inf 1:1", "not finite"),
        ("1 1:1_0", "not a number"),
        ("1:1 2:1", "label is missing"),
        ("1 -1:1", "below the first"),
        ("1,0.5,3", "CSV"),
        ("label;a;b", "CSV"),
        ("<!DOCTYPE html>", "HTML"),
        ("1 4294967296:1", "index 4294967296 is beyond"),
        ("1 2000000000:1", "index 2000000000 is beyond"),
    ],
)
def test_a_message_has_file_line_and_cause(write, last, cause, monkeypatch):
    monkeypatch.setattr(_text, "_BLOCK", 10)
    with pytest.raises(ValueError, match=f"données du jour.txt, line 4: .*{cause}"):
        load_libsvm(write(CLEAN.replace("\n", "\r\n") + last))


@pytest.mark.parametrize(
    "content", ["", "\n# nothing\n", gzip.compress(b"")], ids=["no bytes", "a comment", "gzip"]
)
def test_an_empty_file(write, content):
    with pytest.raises(ValueError, match="line 1: the file is empty"):
        load_libsvm(write(content))


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_damaged_archive(write, module):
    whole = module.compress(CLEAN.encode() * 50)
    for damaged in (whole[:-9], whole[:30] + b"\xff" * 9 + whole[39:]):
        with pytest.raises(ValueError, match=r"jour.txt, line \d+: the archive is damaged"):
            load_libsvm(write(damaged))


def test_an_archive_that_expands_too_far_is_refused_in_little_memory(write):
    bomb = write(gzip.compress(b"1 1:1\n" * 2**20) * 400)  # 2.5 GB
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"expands past the limit.*max_bytes"):
        load_libsvm(bomb)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**27
    with pytest.raises(ValueError, match="limit of 10 bytes"):
        load_libsvm(write(gzip.compress(CLEAN.encode())), max_bytes=10)


@pytest.fixture
def server():
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            httpd.requests.append(self.path)
            body = {"/w8a": b"<html>moved</html>", "/ijcnn1.bz2": FORMS["bz2"](CLEAN)}.get(
                self.path, CLEAN.encode()
            )
            self.send_response(404 if self.path == "/a2a" else 200)
            self.send_header("Content-Length", str(len(body) + 99 * (self.path == "/phishing")))
            self.end_headers()
            self.wfile.write(body)

    httpd = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    httpd.requests, httpd.url = [], f"http://127.0.0.1:{httpd.server_port}"
    threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
    yield httpd
    httpd.shutdown()
    httpd.server_close()


@pytest.fixture
def fetch(server, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return lambda name: vr.datasets.fetch(name, cache=tmp_path, base_url=server.url)


def test_a_data_set_is_downloaded_once(fetch, server):
    for name in ("a1a", "ijcnn1", "a1a", "ijcnn1"):
        assert_read(fetch(name), *EXPECTED)
    assert server.requests == ["/a1a", "/ijcnn1.bz2"]


@pytest.mark.parametrize(
    "name", ["a2a", "w8a", "phishing", "mushrooms"], ids=["404", "html", "cut", "offline"]
)
def test_a_failed_download_leaves_nothing(fetch, server, tmp_path, name):
    if name == "mushrooms":
        server.shutdown()
        server.server_close()
    with pytest.raises(OSError, match=f"could not download {name}.*offline.*save it as"):
        fetch(name)
    assert not list(tmp_path.iterdir())


def test_synthetic_data_has_its_margin():
    X, y = vr.datasets.make_separable(200, 4, margin=0.3)
    np.testing.assert_allclose(np.linalg.norm(X, axis=1), 1)
    separates = {"type": "ineq", "fun": lambda w: y * (X @ w) - 1}
    widest = scipy.optimize.minimize(lambda w: w @ w, y @ X, constraints=separates)
    assert widest.success and 0.3 <= widest.fun**-0.5 < 0.35


def test_a_wrong_first_line_is_refused_before_the_parser_is_imported(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.datasets", None)
    (path := tmp_path / "rows.svm").write_text("a,b,c\n1,2,3\n")
    with pytest.raises(ValueError, match=r"line 1: .* looks like CSV"):
        vr.datasets.load_libsvm(path)


def test_a_space_after_the_colon(tmp_path):
    (tmp_path / "padded").write_text("2 qid: 4  1:1.00   3: .25\n1   2:\t-.75   3:1.00\n")
    X, y = vr.datasets.load_libsvm(tmp_path / "padded")
    assert X.toarray().tolist() == [[1, 0, 0.25], [0, -0.75, 1]] and y.tolist() == [2, 1]
    (tmp_path / "cut").write_text("1 1: 2:3\n")
    with pytest.raises(ValueError, match="'1:' is cut off"):
        vr.datasets.load_libsvm(tmp_path / "cut")


def test_weights_after_the_labels_are_named(tmp_path):
    (tmp_path / "rows").write_text("1:2.5 1:0.5 2:1\n0:1.0 1:3\n")
    with pytest.raises(ValueError, match="label:weight"):
        vr.datasets.load_libsvm(tmp_path / "rows")


@pytest.mark.parametrize("mode", ["w", "w:gz"])
@pytest.mark.parametrize("form", [tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
def test_a_tar_file_is_named(mode, form, tmp_path):
    (tmp_path / "rows").write_text("1 1:0.5\n")
    with tarfile.open(tmp_path / "archive", mode, format=form) as archive:
        archive.add(tmp_path / "rows", "rows")
    with pytest.raises(ValueError, match="tar archive"):
        vr.datasets.load_libsvm(tmp_path / "archive")
