"""What release 3 stored opens, scores as it did, and goes on."""

import json
import pickle
import shutil
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from support import DATA, same_state

from sparse_perceptron import Constraints, SparsePerceptron, Trainer, sweep
from sparse_perceptron.deep import Sparsifier

FOLDER = DATA / "release-3"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
X, Y, VALUE = (np.load(FOLDER / "data.npz")[name] for name in ("x", "y", "value"))
TABLE = pd.read_csv(FOLDER / "table.csv")


def unpickled(name):
    return pickle.loads((FOLDER / name).read_bytes())


def assert_scores(scores, name):
    np.testing.assert_allclose(scores, EXPECTED[name], atol=1e-4, rtol=1e-6)


def test_an_unfinished_fit_with_a_pocket_ends_like_an_unbroken_one():
    trainer = Trainer.load(FOLDER / "pocket-unfinished.safetensors", device="cpu")
    assert_scores(trainer.model(X[:8]), "pocket-unfinished.safetensors")
    best_so_far = trainer._contents().arrays["pocket.score"]
    assert (trainer.steps, trainer.resume(X, Y).steps) == (4000, 5000)
    assert (trainer._contents().arrays["pocket.score"] >= best_so_far).all() and best_so_far.min() > 0
    weight = trainer.model.weight
    assert ((weight == 0) | (weight.abs() >= np.float32(trainer.constraints.gap))).all()


@pytest.mark.parametrize(("name", "y"), [("logistic-stream.safetensors", Y), ("regression-stream.safetensors", VALUE)])
def test_a_stream_goes_on_like_an_unbroken_one(name, y):
    saved = Trainer.load(FOLDER / name, device="cpu")
    assert_scores(saved.model(X[:8]), name)
    unbroken = Trainer(12, saved.model.n_outputs, saved.constraints, saved.rule, saved.seed, "cpu").partial_fit(X, y)
    found, expected = (each.partial_fit(X, y).model for each in (saved, unbroken))
    if y is VALUE:
        torch.testing.assert_close(found(X), expected(X), atol=1e-3, rtol=1e-3)
    else:  # release 3 gave weights to the classes that had not yet come, so its first rows went otherwise
        assert (found.predict(X) == expected.predict(X)).double().mean() > 0.9
    assert saved.steps == 2 * len(X) and saved.rule.half_life


def test_a_pickled_trainer_goes_on_like_its_checkpoint():
    saved, pickled = Trainer.load(FOLDER / "regression-stream.safetensors"), unpickled("trainer.pickle")
    assert_scores(pickled.model.cpu()(X[:8]), "trainer.pickle")
    assert same_state(saved.partial_fit(X, VALUE), pickled.partial_fit(X, VALUE))


def test_a_path_and_the_state_dict_of_its_model():
    path, model = unpickled("path.pickle"), SparsePerceptron(12, 3)
    assert list(path) == [1, 3] and path.objectives[1] > path.objectives[3] and path.l2 > 0
    assert_scores(path[3](X[:8]), "path.pickle")
    torch.testing.assert_close(path[3].predict_proba(X[:8]), path[3](X[:8]).softmax(1))
    model.load_state_dict(torch.load(FOLDER / "model-state.pt"))
    assert_scores(model(X[:8]), "model-state.pt")


def test_constraints():
    constraints = unpickled("constraints.pickle")
    assert constraints == Constraints(gap=constraints.gap, signs=constraints.signs, keep=constraints.keep)
    weight = Trainer(12, 3, constraints, device="cpu").fit(X, Y, 200).model.weight.numpy()
    assert weight.any() and not weight[:, ~np.array(constraints.keep)].any()
    assert (weight * constraints.signs >= 0).all()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    ("name", "answer", "y"), [("classifier.joblib", "predict_proba", Y), ("regressor.joblib", "predict", VALUE)]
)
def test_estimators(name, answer, y):
    estimator = joblib.load(FOLDER / name)
    assert_scores(getattr(estimator, answer)(X[:8]), name)
    before, y = estimator.coef_, estimator.classes_[y] if y is Y else y
    np.testing.assert_allclose(estimator.fit(X, y).coef_, before, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize(
    "name", ["table-classes.safetensors", "table-regression.safetensors", "table.pickle", "table-stream.safetensors"]
)
def test_a_model_reads_its_table_as_it_did_in_training(name, command):
    """The table has money, a code for missing values, dates, and categories that differ only in case."""
    model = unpickled(name) if name.endswith("pickle") else SparsePerceptron.load(FOLDER / name)
    assert_scores(model.predict_proba(TABLE) if model.logistic else model.predict(TABLE), name)
    model.save("again")
    shutil.copy(FOLDER / "table.csv", ".")
    answers = json.loads(command(f"predict again --data table.csv --json {'--proba' * model.logistic}")[1])
    assert_scores(answers["probabilities" if model.logistic else "predictions"], name)


def test_the_stream_of_a_table_goes_on(command):
    shutil.copytree(FOLDER, ".", dirs_exist_ok=True)
    with Path("table.csv").open("a", encoding="utf-8") as file:
        file.write(TABLE[:30].to_csv(header=False, index=False))
    train = "train --data table.csv --label price --text note --nonzeros 12 --stream"
    _, output, errors = command(f"{train} --checkpoint table-stream.safetensors --resume --json")
    assert json.loads(output)["steps"] == len(TABLE) + 30, errors


def test_a_sweep(tmp_path):
    folder = shutil.copytree(FOLDER / "sweep", tmp_path / "sweep")
    stored = pd.read_csv(folder / "results.csv")
    table = sweep((X, Y), (X, Y), gap=[0, 1.1, 2], seeds=1, steps=500, pocket=True, out=folder, device="cpu")
    assert table["mean_weight"].tolist()[:2] == pytest.approx(stored["mean_weight"].tolist(), rel=1e-12)
    assert len(pd.read_csv(folder / "results.csv")) == 3


def test_a_sparsified_network():
    states = torch.load(FOLDER / "sparsifier-states.pt")
    network = torch.nn.Sequential(torch.nn.Linear(12, 8), torch.nn.ReLU(), torch.nn.Linear(8, 3))
    sparsifier = Sparsifier(network, Constraints(sparsity=0.6), 50, scope="layer")
    optimizer, x = torch.optim.Adam(network.parameters(), 0.01), torch.tensor(X).float()
    for name, part in (("network", network), ("optimizer", optimizer), ("sparsifier", sparsifier)):
        part.load_state_dict(states[name])
    assert_scores(network(x[:8]).detach(), "sparsifier-states.pt")
    for _ in range(30):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(network(x), torch.tensor(Y)).backward()
        optimizer.step()
        sparsifier.step()
    sparsifier.finish()
    assert_scores(network(x[:8]).detach(), "sparsifier-states.pt, finished")
