"""What release 2 stored opens, scores as it did, and goes on."""

import json
import pickle
import shutil
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from support import DATA, same_bits, same_state

from sparse_perceptron import CompactPerceptron, Constraints, SparsePerceptron, Trainer, sweep
from sparse_perceptron.deep import Sparsifier

FOLDER = DATA / "release-2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
X, Y = np.load(FOLDER / "data.npz").values()
TABLE = pd.read_csv(FOLDER / "table.csv")
TRAIN = "train --data table.csv --text note --nonzeros 12"


def unpickled(name):
    return pickle.loads((FOLDER / name).read_bytes())


def assert_scores(scores, name):
    np.testing.assert_allclose(scores, EXPECTED[name], atol=1e-4)


def test_an_unfinished_fit_ends_like_an_unbroken_one():
    trainer = Trainer.load(FOLDER / "logistic-unfinished.safetensors", device="cpu")
    assert_scores(trainer.model(X[:8]), "logistic-unfinished.safetensors")
    assert (trainer.steps, trainer.resume(X, Y).steps) == (2000, 5000)
    unbroken = Trainer(12, 3, trainer.constraints, trainer.rule, trainer.seed, "cpu").fit(X, Y, 5000)
    torch.testing.assert_close(trainer.model.weight, unbroken.model.weight, atol=1e-2, rtol=1e-2)


def test_a_stream_and_its_pickled_trainer_go_on_alike():
    saved, pickled = Trainer.load(FOLDER / "logistic-stream.safetensors"), unpickled("trainer.pickle")
    assert_scores(saved.model.cpu()(X[:8]), "logistic-stream.safetensors")
    assert_scores(pickled.model.cpu()(X[:8]), "trainer.pickle")
    assert same_state(saved.partial_fit(X, Y), pickled.partial_fit(X, Y))
    assert (saved.steps, saved.constraints.shared_support) == (2 * len(X), True)


@pytest.mark.parametrize(("name", "kind"), [("model.pickle", SparsePerceptron), ("compact.pickle", CompactPerceptron)])
def test_pickled_models(name, kind, tmp_path):
    model = unpickled(name)
    model.save(tmp_path / "model")
    assert type(model) is kind
    for either in (model, SparsePerceptron.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert (either.logistic, either.multilabel) == (True, False)
        assert_scores(either(X[:8]), name)
        torch.testing.assert_close(either.predict_proba(X[:8]), either(X[:8]).softmax(1))


def test_a_state_dict():
    model = SparsePerceptron(12, 3)
    model.load_state_dict(torch.load(FOLDER / "model-state.pt"))
    assert_scores(model(X[:8]), "model-state.pt")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_an_estimator():
    estimator = joblib.load(FOLDER / "estimator.joblib")
    assert_scores(estimator.predict_proba(X[:8]), "estimator.joblib")
    steps, before = estimator.trainer_.steps, estimator.coef_
    estimator.partial_fit(X, estimator.classes_[Y])
    assert estimator.trainer_.steps == steps + len(X)
    assert (estimator.coef_ != before).any()


@pytest.mark.parametrize(
    "name", ["table.safetensors", "table-checkpoint.safetensors", "table.pickle", "table-stream.safetensors"]
)
def test_a_model_reads_its_table_as_it_did_in_training(name, command):
    """The table has percent signs, and words in Hindi and Chinese."""
    expected = name if "stream" in name else "table.safetensors"
    model = unpickled(name) if name.endswith("pickle") else SparsePerceptron.load(FOLDER / name)
    assert_scores(model.predict_proba(TABLE), expected)
    model.save("again")
    shutil.copy(FOLDER / "table.csv", ".")
    assert_scores(json.loads(command("predict again --data table.csv --proba --json")[1])["probabilities"], expected)


def test_the_checkpoints_of_a_table_go_on(command):
    shutil.copytree(FOLDER, ".", dirs_exist_ok=True)
    assert command(f"{TRAIN} --steps 5000 --checkpoint table-checkpoint.safetensors --resume --out m")[0] == 0
    assert same_bits(SparsePerceptron.load("m"), SparsePerceptron.load("table.safetensors"))
    with Path("table.csv").open("a", encoding="utf-8") as file:
        file.write(TABLE[:30].to_csv(header=False, index=False))
    _, output, errors = command(f"{TRAIN} --stream --checkpoint table-stream.safetensors --resume --json")
    assert json.loads(output)["steps"] == len(TABLE) + 30, errors


def test_a_sweep(tmp_path):
    folder = shutil.copytree(FOLDER / "sweep", tmp_path / "sweep")
    stored = pd.read_csv(folder / "results.csv")
    table = sweep((X, Y), (X, Y), rule="logistic", nonzeros=[2, 4, 6], seeds=1, steps=500, out=folder)
    assert table["mean_weight"].tolist()[:2] == pytest.approx(stored["mean_weight"].tolist(), rel=1e-12)
    assert len(pd.read_csv(folder / "results.csv")) == 3


def test_a_sparsified_network():
    network = torch.nn.TransformerEncoderLayer(12, 2, 8, dropout=0.0)
    sparsifier = Sparsifier(network, Constraints(sparsity=0.6), 50, shape="smooth", pattern="2:4")
    network.load_state_dict(torch.load(FOLDER / "sparsifier-state.pt"))
    assert_scores(network(torch.tensor(X[:8]).float()).detach(), "sparsifier-state.pt")
    for _ in range(10):  # from step 20 to the end of the ramp
        sparsifier.step()
    sparsifier.finish()
    assert (network.linear1.weight.view(-1, 4).count_nonzero(1) <= 2).all()
