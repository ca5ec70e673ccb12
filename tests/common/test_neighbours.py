"""Other code in the process behaves as it would without us, and other programs read back what we write."""

import csv
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparse_perceptron import SparsePerceptron, fit
from sparse_perceptron.common.text import csv_bytes, spreadsheet_safe

PROGRAM = """
import csv, gc, logging, os, random, signal, sys, warnings
import matplotlib, numba, numpy, pandas, sklearn.feature_extraction, torch
from numba.core import event

def settings():
    return [
        csv.field_size_limit(), gc.get_threshold(), signal.getsignal(signal.SIGTERM), sys.getrecursionlimit(),
        list(logging.root.handlers), warnings.showwarning, random.getstate(), numpy.random.get_state()[1].tolist(),
        numpy.geterr(), dict(dict.items(matplotlib.rcParams)),
        torch.get_num_threads(), torch.get_rng_state().tolist(), torch.get_float32_matmul_precision(),
        torch.is_grad_enabled(), {kind: list(own) for kind, own in event._registered.items() if own},
    ]

torch.set_num_threads(2)
before = settings()
from sparse_perceptron.cli import main
assert main("train --data wine.csv --steps 100 --threads 1 --device cpu --plot p.png".split()) == 0
assert main("fit --data wine.csv --nonzeros 1".split()) == 0
assert settings() == before

@numba.experimental.jitclass([("n", numba.int64)])
class Counter:
    def __init__(self):
        self.n = 7
assert Counter().n == 7
"""


def test_no_global_setting_changes_and_the_users_numba_code_compiles(wine, tmp_path):
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@given(st.lists(st.text("a =+-@'\",\r\n\t\xa0\x1b\u2028\uff1d1", max_size=4), min_size=1, max_size=3))
def test_any_text_comes_back_from_csv_and_is_no_formula(texts):
    (cells,) = csv.reader(io.StringIO(csv_bytes([list(map(spreadsheet_safe, texts))]).decode(), newline=""))
    for cell, text in zip(cells, texts, strict=True):
        assert cell in (text, f"'{text}")
        assert not cell.lstrip().startswith(("=", "@", "\uff1d", "+a", "-a"))
    assert len(set(cells)) == len(set(texts))


@pytest.mark.filterwarnings("ignore:fit. ")
def test_names_and_labels_come_back_from_both_outputs(command):
    names, labels = ["net\xa0mass", "one\rtwo"], ["a\rb", "c\xa0d"]
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=names)
    model = fit(table, np.array(labels)[(table.sum(axis=1) > 0) * 1], nonzeros=2)
    model.save("m")
    np.savez("x.npz", x=table.to_numpy())
    assert command("export m --out w.csv")[0] == command("predict m --data x.npz --out p.csv")[0] == 0
    assert set(pd.read_csv("w.csv")["input"]) == {*names, "(intercept)"}
    assert pd.read_csv("p.csv")["label"].tolist() == model.predict_labels(table).tolist()


def test_one_model_always_saves_to_the_same_bytes(command, wine):
    command("train --data wine.csv --nonzeros 3 --out m")
    first = Path("m").read_bytes()
    for _ in range(6):
        SparsePerceptron.load("m").save("m")
        assert Path("m").read_bytes() == first


@pytest.mark.parametrize(("offset", "dtype"), [(0, np.float32), (1.7e9, np.float64)])
def test_onnx_takes_float64_where_an_offset_needs_it(command, offset, dtype):
    a, b = np.random.default_rng(0).standard_normal((2, 200))
    table = pd.DataFrame({"seconds": (offset + 60 * a).round(2), "b": b, "label": (a > 0) * 1})
    table.to_csv("t.csv", index=False)
    command("train --data t.csv --steps 5000 --out m"), command("export m --out m.onnx")
    (labels,) = onnxruntime.InferenceSession("m.onnx").run(["label"], {"x": table[["seconds", "b"]].to_numpy(dtype)})
    assert labels.tolist() == SparsePerceptron.load("m").predict(table).tolist()
