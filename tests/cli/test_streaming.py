"""`train --stream`, and `predict` on a stream."""

import json
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file
from support import problem, same_bits, wait_until
from tables import customers

from sparse_perceptron import Constraints, SparsePerceptron, Trainer
from sparse_perceptron.tables.formats import text

TABLE = customers(3000)
PROGRAM = [sys.executable, "-m", "sparse_perceptron"]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(text, "FIRST_LINES", 200)
    monkeypatch.setattr(text, "READ_SIZE", 30_000)


def test_a_table_in_one_pass(command):
    late = TABLE.assign(plan=TABLE["plan"].where((TABLE.index > 500) | (TABLE["plan"] != "free"), "pro"))
    late.replace({"remark": {", ": ",\n"}}, regex=True).to_csv("t.csv", index=False)
    status, output, errors = command(
        "train --stream --data t.csv --test t.csv --nonzeros 8 --out m --plot p.png --json"
    )
    result = json.loads(output)
    assert (status, result["steps"], "log_loss=" in errors) == (0, 3000, True)
    assert result["test"]["accuracy"] > result["stream"]["accuracy"] > 0.8
    command("export m --out w.csv")
    weights = Path("w.csv").read_text()
    assert ("plan=free" in weights, "slow" in weights or "good" in weights, "#" in weights) == (True, True, False)


def test_an_svmlight_stream_is_partial_fit(command):
    x, y = problem(3000, 50, 3)
    x[:1000, 40:] = 0
    dump_svmlight_file(1.0 * x, y, "d.svm", zero_based=False)
    result = json.loads(command("train --stream --data d.svm --nonzeros 9 --out m --json")[1])
    trainer = Trainer(50, 3, Constraints(nonzeros=9), "logistic", device="cpu").partial_fit(sparse.csr_array(x), y)
    assert same_bits(SparsePerceptron.load("m"), trainer)
    assert result["stream"]["log_loss"] == trainer.stream_log_loss
    assert json.loads(command("predict m --data d.svm --json")[1])["predictions"] == [
        str(int(c)) for c in trainer.predict(x)
    ]


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [("status", "moved", "--classes"), ("income", "lots", "'lots' is not a number"), ("humid", "1,2", "10 cells")],
)
def test_a_surprise_names_its_row_and_the_mended_file_resumes(command, column, value, cause):
    TABLE.to_csv("t.csv", index=False)
    command("train --stream --data t.csv --out unbroken")
    spoiled = TABLE.astype({column: object})
    spoiled.loc[1700, column] = "HERE"
    Path("t.csv").write_text(spoiled.to_csv(index=False).replace("HERE", value))
    line = "train --stream --data t.csv --out m --checkpoint c"
    status, _, errors = command(line)
    assert (status, "row 1702" in errors, cause in errors, "saved in m and c" in errors) == (2, True, True, True)
    assert Trainer.load("c").steps == 1700
    assert "--resume" in command(line)[2]
    TABLE[::-1].to_csv("t.csv", index=False)
    assert "same data" in command(f"{line} --resume")[2]
    TABLE.to_csv("t.csv", index=False)
    assert command(f"{line} --resume")[0] == 0
    assert same_bits(SparsePerceptron.load("m"), SparsePerceptron.load("unbroken"))


def test_classes_may_be_named_and_a_perceptron_rule_streams_too(command, wine):
    wine.iloc[np.arange(178).repeat(9)].to_csv("sorted.csv", index=False)
    assert "--classes" in command("train --stream --data sorted.csv")[2]
    assert command("train --stream --data sorted.csv --classes Barolo,=Grignolino,-1 --out m")[0] == 0
    assert SparsePerceptron.load("m").class_names == ["Barolo", "=Grignolino", "-1"]
    wine.sample(2000, replace=True, random_state=0).to_csv("mixed.csv", index=False)
    result = json.loads(command("train --stream --data mixed.csv --test wine.csv --delta 1 --json")[1])
    assert (result["config"]["rule"], result["test"]["accuracy"] > 0.95) == ("latent", True)


@pytest.mark.parametrize("n_classes", [2, 5])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_rows_sorted_by_class_get_a_note(command, n_classes, is_sorted):
    x, y = problem(1500, 20, n_classes)
    dump_svmlight_file(1.0 * x, np.sort(y) if is_sorted else y, "d.svm")
    status, _, errors = command(f"train --stream --data d.svm --classes {','.join(map(str, range(n_classes)))}")
    assert (status, "sorted by class" in errors) == (0, is_sorted)


def test_memory_does_not_follow_the_length(command):
    peaks = []
    for copies in (1, 1, 10):
        TABLE[["income", "humid", "plan", "status"]].iloc[np.tile(np.arange(3000), 2 * copies)].to_csv(
            "t.csv", index=False
        )
        tracemalloc.start()
        assert (
            command("train --stream --data t.csv --out m")[0] == command("predict m --data t.csv --out p.csv")[0] == 0
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 1e6  # the longer file has 1.5 MB, and 4 MB as a table


@pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")
def test_an_endless_pipe_is_saved_on_a_signal_and_answered_row_by_row(command):
    lines = TABLE[["income", "plan", "status"]].to_csv(index=False).splitlines(keepends=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    flags = ["--stream", "--data", "-", "--out", "m", "--checkpoint", "c"]
    with subprocess.Popen([*PROGRAM, "train", *flags], **pipes) as process:
        process.stdin.writelines(lines[:500])
        process.stdin.flush()
        wait_until(Path("c").exists, process)
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 143
        assert "499 rows learned so far are saved" in process.stderr.read()
    expected = SparsePerceptron.load("m").predict(TABLE[:2]).tolist()
    with subprocess.Popen([*PROGRAM, "predict", "m", "--data", "-"], **pipes) as process:
        for sent, answer in ((lines[:2], "status"), ([], expected[0]), (lines[2:3], expected[1])):
            process.stdin.writelines(sent)
            process.stdin.flush()
            assert process.stdout.readline().strip() == {0: "left", 1: "stayed"}.get(answer, answer)


def test_a_stream_is_balanced_if_asked(command):
    x, y = problem(300, 8, 3)
    dump_svmlight_file(1.0 * x, y, "d.svm", zero_based=False)
    command("train --stream --data d.svm --nonzeros 4 --balance rate --out m")
    rate, none = (
        Trainer(8, 3, Constraints(nonzeros=4), "logistic", device="cpu").partial_fit(sparse.csr_array(x), y, balance)
        for balance in ("rate", "none")
    )
    assert same_bits(SparsePerceptron.load("m"), rate)
    assert not same_bits(rate, none)
