import bz2
import gzip
import hashlib
import json
import lzma
import struct
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io, sparse
from sklearn.datasets import dump_svmlight_file
from support import problem

from sparse_perceptron import load_dataset
from sparse_perceptron.preprocessing.encoder import Encoder
from sparse_perceptron.tables.formats.reader import read_file as read_source
from sparse_perceptron.tables.formats.source import ReadOptions, opened
from sparse_perceptron.tables.formats.svmlight_kernel import parse
from sparse_perceptron.tables.task import file_task

X, Y = problem(30, 6, 3)
IMAGES, LABELS = "train-images-idx3-ubyte", "train-labels-idx1-ubyte"


def read_file(path, options, encoder=None):
    with opened(path) as source:
        return read_source(source, options, encoder)


def idx(array, shape=None):
    shape = shape or array.shape
    return struct.pack(f">HBB{len(shape)}I", 0, 8, len(shape), *shape) + array.astype(np.uint8).tobytes()


def write_set(folder, prefix="", test="t10k", pack=lambda content: content, suffix="", y=Y):
    folder.mkdir(parents=True, exist_ok=True)
    for part in ("train", test):
        (folder / f"{prefix}{part}-images-idx3-ubyte{suffix}").write_bytes(pack(idx(X.reshape(-1, 2, 3))))
        (folder / f"{prefix}{part}-labels-idx1-ubyte{suffix}").write_bytes(pack(idx(y)))


def test_mnist_is_the_original(mnist):
    train, test = mnist
    assert hashlib.md5(idx(train.x.numpy(), (60_000, 28, 28))).hexdigest() == "6bbc9ace898e44ae57da46a324031adb"
    assert hashlib.md5(idx(test.y.numpy())).hexdigest() == "27ae3e4e09519cfbb04c329615203637"


@pytest.mark.parametrize("form", [{}, {"pack": gzip.compress, "suffix": ".gz"}, {"pack": gzip.compress}])
def test_any_folder_of_idx_files(tmp_path, form):
    write_set(tmp_path, **form)
    for part in load_dataset("mine", tmp_path):
        assert (part.x.tolist(), part.y.tolist()) == (X.tolist(), Y.tolist())


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        (IMAGES, idx(X)[:-1], "truncated"),
        (IMAGES, idx(X)[:9], "inside its header"),
        (IMAGES, idx(X, (2**31, 28, 28)), "promises"),
        (IMAGES, gzip.compress(idx(X, (1000, 1000, 1000))), "promises"),
        (IMAGES, gzip.compress(idx(X, (31, 2, 3))), "promises"),
        (IMAGES, gzip.compress(idx(X))[:-20], "damaged gzip"),
        (IMAGES, idx(X) + b"x", "more data"),
        (IMAGES, idx(Y), "like a label file"),
        (IMAGES, b"<html>", "not an IDX file"),
        (LABELS, idx(X), "like an image file"),
        (LABELS, idx(Y[1:]), "29 labels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_idx_files_are_refused_before_allocating(tmp_path, name, content, cause):
    write_set(tmp_path)
    (tmp_path / name).write_bytes(content)
    tracemalloc.start()
    with pytest.raises(ValueError, match=cause):
        load_dataset("mnist", tmp_path)
    assert tracemalloc.get_traced_memory()[1] < 1e7
    tracemalloc.stop()


def test_relatives_come_through_torchvision(tmp_path, monkeypatch):
    def download(dataset):
        write_set(Path(dataset.raw_folder), "emnist-letters-", "test", y=Y + 1)

    monkeypatch.setattr("torchvision.datasets.EMNIST.download", download)
    train, _ = load_dataset("emnist-letters", tmp_path)
    assert train.x.tolist() == X.reshape(-1, 2, 3).transpose(0, 2, 1).reshape(-1, 6).tolist()
    assert train.y.tolist() == Y.tolist()


def test_a_failed_download_says_which_files_go_where(tmp_path, monkeypatch):
    def offline(dataset):
        raise RuntimeError("no network")

    monkeypatch.setattr("torchvision.datasets.FashionMNIST.download", offline)
    with pytest.raises(OSError, match=f"no network.*{IMAGES}.*{tmp_path}.FashionMNIST.raw"):
        load_dataset("fashion-mnist", tmp_path)
    write_set(tmp_path / "FashionMNIST" / "raw", pack=gzip.compress, suffix=".gz")
    assert len(load_dataset("fashion-mnist", tmp_path)[0].x) == 30


def svmlight_with_queries(path):
    dump_svmlight_file(1.0 * X, Y, str(path), query_id=Y)
    return path.read_bytes()


def save_sparse(path):
    sparse.save_npz(path, sparse.csr_array(X))
    np.savez(path, **np.load(path), y=Y)


@pytest.mark.filterwarnings("ignore:.*transposed")
@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("d.npz", lambda path: np.savez(path, X=X.reshape(-1, 2, 3), y=Y)),
        ("d.npz", save_sparse),
        ("d.txt", lambda path: dump_svmlight_file(1.0 * X, Y, str(path), comment="made here")),
        ("d.svm", lambda path: dump_svmlight_file(1.0 * X, Y, str(path), zero_based=False)),
        (IMAGES, lambda path: write_set(path.parent)),
        (f"{IMAGES}.xz", lambda path: write_set(path.parent, pack=lzma.compress, suffix=".xz")),
        ("d.mat", lambda path: io.savemat(path, {"X": X, "y": Y})),
        ("d.mat", lambda path: io.savemat(path, {"X": sparse.csc_array(1.0 * X.T), "y": Y.astype(str).astype(object)})),
        ("d.bz2", lambda path: path.write_bytes(bz2.compress(svmlight_with_queries(path)))),
    ],
)
def test_every_format_gives_the_same_stratified_task(tmp_path, name, write):
    write(tmp_path / name)
    with pytest.warns(UserWarning, match="stratified 6 of its 30 rows"):
        task = file_task(tmp_path / name, None, ReadOptions())
    rows = [np.c_[sparse.csr_array(x).toarray(), y].tolist() for x, y, *_ in (task.train, task.test)]
    assert sorted(rows[0] + rows[1]) == sorted(np.c_[X, Y].tolist())
    assert (np.bincount(task.test[1]).tolist(), task.encoder.classes) == ([2, 2, 2], ["0", "1", "2"])


def test_npz_objects_are_never_unpickled(tmp_path):
    np.savez(tmp_path / "d.npz", x=X, y=Y.astype(object))
    with pytest.raises(ValueError, match="never unpickled"):
        read_file(tmp_path / "d.npz", ReadOptions())


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1 1000000000000:1", "index 1000000000000 is beyond the limit"),
        ("1 2000000000:1", "index 2000000000 is beyond the limit"),
        ("1 3:1 2:1", "must rise"),
        ("1 2:abc", "'2:abc'"),
        ("1 2:nan", "'2:nan'"),
        ("2:1", "exactly one label"),
        ("1 2:1e", "'2:1e'"),
        ("1 2:1e99", "overflows"),
        ("1 2", "'2'"),
    ],
)
def test_bad_svmlight_rows(tmp_path, row, cause):
    (tmp_path / "d.svm").write_text(f"0 1:1\n\n{row}\n")
    with pytest.raises(ValueError, match=f"row 3: .*{cause}"):
        read_file(tmp_path / "d.svm", ReadOptions())


def test_later_svmlight_files_keep_the_training_indices(tmp_path):
    (tmp_path / "d.svm").write_text("2:5\n1:7 9:1\n")
    with pytest.warns(UserWarning, match="1 entries have an index above 3"):
        data = read_file(tmp_path / "d.svm", ReadOptions(), Encoder(n_inputs=4, reading={"first_index": 0}))
    assert (data.x.toarray().tolist(), data.labels) == ([[0, 0, 5, 0], [0, 7, 0, 0]], None)


@given(st.floats(-1e38, 1e38), st.sampled_from(["{!r}", "{:.3f}", "{:E}", "{:+.25e}", "{:.0f}."]))
def test_svmlight_numbers_are_those_of_python(value, style):
    text = style.format(value)
    assert parse(f"1 7:{text} # remark".encode(), 8).values[0] == pytest.approx(float(text), rel=1e-15, abs=1e-280)


def test_multi_label_svmlight(tmp_path):
    y = X[:, :3] > 100
    dump_svmlight_file(1.0 + X, y, str(tmp_path / "d.svm"), multilabel=True)
    task = file_task(tmp_path / "d.svm", tmp_path / "d.svm", ReadOptions())
    assert task.train.y.tolist() == task.test.y.tolist() == y.tolist()
    assert task.train.x.toarray().tolist() == (1.0 + X).tolist()


def test_a_matlab_file_on_which_scipy_crashes_gets_one_line(command, tmp_path):
    io.savemat(tmp_path / "d.mat", {"X": 1.0 * X, "y": Y})
    content = bytearray((tmp_path / "d.mat").read_bytes())
    content[176] = 255  # the type of the first array's numbers
    (tmp_path / "d.mat").write_bytes(content)
    status, _, errors = command("train --data d.mat")
    assert status == 2
    assert "cannot read d.mat as a MATLAB file" in errors


def test_emnist_reads_the_same_by_name_and_as_a_file(command, tmp_path):
    labels = np.arange(40, dtype=np.uint8) % 2 + 1
    images = np.zeros((40, 2, 2), np.uint8)
    images[labels == 1, 0, 1] = images[labels == 2, 1, 0] = 255  # transposing swaps the classes
    for part in ("train", "test"):
        for kind, array in (("images-idx3", images), ("labels-idx1", labels)):
            header = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
            (tmp_path / f"emnist-letters-{part}-{kind}-ubyte").write_bytes(header + array.tobytes())
    sources = "--dataset emnist-letters --data-dir .", "--data emnist-letters-test-images-idx3-ubyte"
    for trained_on, tested_on in (sources, sources[::-1]):
        command(f"train {trained_on} --steps 1000 --out m")
        assert json.loads(command(f"evaluate m {tested_on} --json")[1])["accuracy"] == 1
