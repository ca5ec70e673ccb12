"""What release 1 stored opens, and goes on."""

import io
import json
import pickle
import pickletools
import shutil

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from support import DATA, RULES, same_state

from sparse_perceptron import CompactPerceptron, Constraints, Evaluation, SparsePerceptron, Trainer, sweep
from sparse_perceptron.deep import Sparsifier

FOLDER = DATA / "release-1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
X, Y = np.load(FOLDER / "data.npz").values()


def unpickled(name):
    return pickle.loads((FOLDER / name).read_bytes())


def assert_scores(scores, name):
    np.testing.assert_allclose(scores, EXPECTED[name], atol=1e-4)


@pytest.mark.parametrize("rule", RULES)
def test_checkpoints(rule):
    unfinished, stream = (Trainer.load(FOLDER / f"{rule}-{kind}.safetensors") for kind in ("unfinished", "stream"))
    assert_scores(unfinished.model(X[:8]), f"{rule}-unfinished.safetensors")
    assert_scores(stream.model(X[:8]), f"{rule}-stream.safetensors")
    assert (unfinished.steps, unfinished.resume(X, Y).steps) == (2000, 5000)
    assert stream.partial_fit(X[:1], Y[:1]).steps == len(X) + 1


@pytest.mark.parametrize(("name", "kind"), [("model.pickle", SparsePerceptron), ("compact.pickle", CompactPerceptron)])
def test_pickled_models(name, kind, tmp_path):
    model = unpickled(name)
    model.save(tmp_path / "model")
    assert (type(model), model.input_names) == (kind, None)
    for either in (model, SparsePerceptron.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_scores(either(X[:8]), name)


def test_a_state_dict():
    model = SparsePerceptron(12, 3)
    model.load_state_dict(torch.load(FOLDER / "model-state.pt"))
    assert_scores(model(X[:8]), "model-state.pt")


def test_a_pickled_trainer_is_its_checkpoint():
    trainer, saved = unpickled("trainer.pickle"), Trainer.load(FOLDER / "latent-stream.safetensors")
    assert_scores(trainer.model(X[:8]), "trainer.pickle")
    assert same_state(trainer.partial_fit(X, Y), saved.partial_fit(X, Y))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_an_estimator():
    estimator = joblib.load(FOLDER / "estimator.joblib")
    assert_scores(estimator.decision_function(X[:8]), "estimator.joblib")
    before = estimator.coef_
    estimator.partial_fit(X, estimator.classes_[Y])
    assert estimator.trainer_.steps == 5000 + len(X)
    assert (estimator.coef_ != before).any()


def test_a_table_its_model_and_its_checkpoint(command):
    shutil.copytree(FOLDER, ".", dirs_exist_ok=True)
    assert command("train --data table.csv --steps 5000 --checkpoint table-checkpoint.safetensors --resume")[0] == 0
    for name in ("table.safetensors", "table-checkpoint.safetensors"):
        predictions = json.loads(command(f"predict {name} --data table.csv --json")[1])["predictions"]
        assert predictions == EXPECTED["table.safetensors"]


def test_a_sweep(tmp_path):
    folder = shutil.copytree(FOLDER / "sweep", tmp_path / "sweep")
    stored = pd.read_csv(folder / "results.csv")
    table = sweep((X, Y), (X, Y), gap=[0, 1, 2], seeds=1, steps=500, out=folder, device="cpu")
    assert table["mean_weight"].tolist()[:2] == pytest.approx(stored["mean_weight"].tolist(), rel=1e-12)
    assert len(pd.read_csv(folder / "results.csv")) == 3


def test_a_sweep_on_a_table_keeps_the_columns_that_are_now_skipped(command):
    shutil.copytree(FOLDER / "table-sweep", ".", dirs_exist_ok=True)
    stored, line = pd.read_csv("results.csv"), "sweep --data table.csv --delta 0,1 --steps 300 --device cpu --out ."
    assert "none is skipped" in command(f"{line} --seeds 2")[2]
    table = pd.read_csv("results.csv")
    pd.testing.assert_frame_equal(table[table["seed"] == 0].reset_index(drop=True), stored)
    assert len(table) == 4
    pd.read_csv("table.csv").iloc[1:].to_csv("table.csv", index=False)
    assert "other settings (data" in command(line)[2]


def test_a_sparsified_network():
    network = torch.nn.TransformerEncoderLayer(12, 2, 8, dropout=0.0)
    Sparsifier(network, Constraints(sparsity=0.5), 50)
    network.load_state_dict(torch.load(FOLDER / "sparsifier-state.pt"))
    assert_scores(network(torch.tensor(X[:8]).float()).detach(), "sparsifier-state.pt")


def test_a_pickled_evaluation_finds_its_class():
    assert pickle.loads(b"csparse_perceptron.metrics\nEvaluation\n.") is Evaluation


def test_a_trainer_now_pickles_as_a_checkpoint_that_opens_without_its_gpu():
    trainer = unpickled("trainer.pickle")
    trainer._setup, trainer.remark = trainer._setup._replace(device="cuda:7", backend="triton"), "mine"
    content = pickle.dumps(trainer, protocol=2)
    names = {argument for code, argument, _ in pickletools.genops(io.BytesIO(content)) if code.name == "GLOBAL"}
    assert {name for name in names if "sparse" in name} == {"sparse_perceptron.trainer Trainer"}
    assert_scores(pickle.loads(content).model.cpu()(X[:8]), "trainer.pickle")
    assert pickle.loads(content).remark == "mine"


def test_a_sparsifier_goes_on_as_it_was_even_after_being_saved_again():
    """Release 1 saved it at step 20, and then trained on. It constrained frozen layers, and no packed projections."""
    saved = torch.load(DATA / "version-1" / "sparsifier.pt")
    state, own_state, x = saved["network"], saved["sparsifier"], saved["x"]
    for steps in (10, 20):
        network = torch.nn.TransformerEncoderLayer(12, 2, 8, dropout=0.0)
        network.linear2.requires_grad_(False)
        sparsifier = Sparsifier(network, Constraints(sparsity=0.96, inhibitory=0.3), 50, seed=steps)
        network.load_state_dict(state)
        sparsifier.load_state_dict(own_state)
        optimizer = torch.optim.SGD(network.parameters(), 0.1)
        for _ in range(steps):
            optimizer.zero_grad()
            (network(x) - x.flip(0)).square().mean().backward()
            optimizer.step()
            sparsifier.step()
        state, own_state = network.state_dict(), sparsifier.state_dict()
    sparsifier.finish()
    torch.testing.assert_close(network.state_dict(), saved["finished"])
