"""Sizes past reason are refused at once, and threads, forks and full disks lose nothing."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sparse_perceptron import Constraints, SparsePerceptron, Trainer

BEYOND = """
import gzip, resource, signal
import numpy as np, openpyxl
from scipy import sparse
from sparse_perceptron import *
from sparse_perceptron.cli import main
from sparse_perceptron.memory import store

resource.setrlimit(resource.RLIMIT_DATA, (3 * 10**9,) * 2)
signal.alarm(120)
wide, long = np.eye(20, 10**5, dtype=np.float32), np.random.default_rng(0).random((10**5, 4), np.float32)
for work, cause in [
    (lambda: fit_path(wide, long[:20, 0], 10_001), "limit of 10,000"),
    (lambda: fit_path(wide, long[:20, :3], 9000), "GB of memory"),
    (lambda: fit_path(long, np.arange(10**5) % 50_000, 1), "50,000 outputs"),
    (lambda: fit_path(long[:2], [0, 2**17], 1), "classes"),
    (lambda: fit_path(sparse.eye_array(2**14), np.arange(2**14) % 2, 1), "sparse matrix"),
    (lambda: Trainer(2**20, 2**8 + 1), "limit"),
    (lambda: Trainer(2**20, 2**8), "GB of memory"),
    (lambda: Trainer(2**31, 1, rule="logistic"), "limit"),
    (lambda: Trainer(2**18 + 1, 1, rule="newton"), "newton"),
    (lambda: store(wide[:2], np.ones((2, 10**4))), "GB of memory"),
]:
    try:
        work()
    except ValueError as error:
        assert cause in str(error), error
    else:
        raise AssertionError(cause)

open("endless.gz", "wb").write(gzip.compress(b"a,b,label\\n1,2,0\\n") + gzip.compress(b"1" * 2**20) * 4000)
book = openpyxl.Workbook()
book.active["A1"], book.active["XFD1048576"] = "a", "x"
book.save("far.xlsx")
open("wide.svm", "w").write(f"1 {2**24 + 1}:1\\n0 1:1\\n")
open("huge.csv", "w").write("a,b\\n" * 200) and __import__("os").truncate("huge.csv", 2**32 + 1)
np.savez("many.npz", x=long, y=np.arange(10**5) % 10_001)
np.savez("large.npz", x=long, y=np.arange(10**5) % 9000)
assert main(["train", "--stream", "--data", "endless.gz"]) == 2
for name in ("far.xlsx", "wide.svm", "huge.csv", "many.npz", "large.npz"):
    assert main(["fit", "--data", name, "--loss", "softmax", "--nonzeros", "1"]) == 2
"""


def test_each_limit_is_met_within_a_cap_on_memory_and_time(tmp_path):
    done = subprocess.run([sys.executable, "-c", BEYOND], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    errors = [line for line in done.stderr.splitlines() if "error:" in line]
    causes = ("32 MiB", "XFD1048576", "16,777,216", "4 GiB", "10,000 classes", "memory")
    assert all(cause in error for cause, error in zip(causes, errors, strict=True)), errors


def test_threads_may_save_to_one_path(tmp_path):
    def work(trainer):
        for _ in range(60):
            trainer.save(tmp_path / "run")
            Trainer.load(tmp_path / "run")

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(work, [Trainer(2000, 10), Trainer(3, 1)]))
    assert list(tmp_path.iterdir()) == [tmp_path / "run"]


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("method", ["partial_fit", "fit"])
def test_a_child_that_is_forked_while_a_thread_trains_gets_a_whole_trainer(method):
    x, done = np.random.default_rng(0).normal(size=(20_000, 20)), threading.Event()
    trainer = Trainer(20, 1, Constraints(nonzeros=3), "regression").fit(x, x[:, 0]).partial_fit(x, x[:, 0])
    trainer.predict(x[:1])

    def train():
        while not done.is_set():
            getattr(trainer, method)(x, x[:, 0])

    (thread := threading.Thread(target=train)).start()
    try:
        for _ in range(3):
            done.wait(0.05)
            if not (child := os.fork()):
                try:
                    signal.alarm(30)
                    os._exit(int(abs(float(trainer.partial_fit(x[:9], x[:9, 0]).predict(x[:1])) - x[0, 0]) > 0.5))
                finally:
                    os._exit(2)
            assert os.waitpid(child, 0)[1] == 0
    finally:
        done.set()
        thread.join()


@pytest.mark.parametrize("flags", ["--stream", "--nonzeros 2"])
def test_a_checkpoint_that_does_not_fit_does_not_cost_the_model(flags, command, monkeypatch):
    def full_disk(trainer, path):
        raise OSError(f"cannot write {path}: No space left on device")

    x = np.random.default_rng(0).normal(size=(400, 3))
    np.savetxt("rows.csv", np.c_[x, x[:, 0] > 0], "%g", ",", header="a,b,c,label", comments="")
    monkeypatch.setattr(Trainer, "save", full_disk)
    status, _, errors = command(f"train {flags} --data rows.csv --out model --checkpoint run")
    assert status == 2 and "error: cannot write run" in errors
    assert evaluate_accuracy(SparsePerceptron.load("model"), x) > 0.9


def evaluate_accuracy(model, x):
    return (model.predict(x).numpy() == (x[:, 0] > 0)).mean()
