"""The pocket, against plain snapshots of a fit without one."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import safetensors
import torch
from scipy import sparse
from sklearn.metrics import balanced_accuracy_score
from support import EVERYWHERE, NUMBA, TORCH, problem, same_bits

from sparse_perceptron import Constraints, SparsePerceptron, Trainer, evaluate, sweep
from sparse_perceptron.online.perceptron import bank, pocket

X, Y = problem(300, 40, 4)
CONSTRAINTS = Constraints(gap=1.5, inhibitory=0.4, threshold=0.01)


def new(outputs=4, constraints=CONSTRAINTS, **options):
    return Trainer(40, outputs, constraints, **{"device": "cpu", **options})


def best_snapshots(trainer, x, y, steps, **schedule):
    """For each output, the last of the best among the 20 snapshots of the second half."""
    models = []
    trainer.fit(
        x, y, steps, **schedule, callback=lambda now: models.append(now.model.cpu()), callback_every=steps // 40
    )
    wanted = y if y.ndim == 2 else y[:, None] == np.arange(models[0].n_outputs)
    fired = [model(x).numpy() > 0 for model in models[20:]]
    scores = np.array(
        [[balanced_accuracy_score(*pair) for pair in zip(wanted.T, each.T, strict=True)] for each in fired]
    )
    assert len(scores) == 20
    best = len(models) - 1 - scores[::-1].round(12).argmax(0)
    return torch.stack([models[place].weight[output] for output, place in enumerate(best)])


@pytest.mark.parametrize("where", EVERYWHERE)
def test_each_output_gets_its_best_snapshot(where):
    model = new(**where).fit(X, Y, 200, pocket=True).model.cpu()
    assert torch.equal(model.weight, best_snapshots(new(**where), X, Y, 200))
    assert not same_bits(model, new(**where).fit(X, Y, 200))


@pytest.mark.parametrize("where", [NUMBA, TORCH])
@pytest.mark.parametrize(
    ("x", "y", "schedule"),
    [
        (X, Y, {"balance": "rate"}),
        (X, Y, {"count": "updates"}),
        (X, Y, {"batch_size": 5}),
        (sparse.csr_array(X), Y, {}),
        (X, X[:, :7] > 100, {}),
    ],
    ids=["shared", "updates", "batches", "sparse", "multi-label"],
)
def test_so_it_does_on_any_schedule_and_data(x, y, schedule, where):
    outputs = 4 if y.ndim == 1 else 7
    model = new(outputs, **where).fit(x, y, 200, **schedule, pocket=True).model
    assert torch.equal(model.weight, best_snapshots(new(outputs, **where), x, y, 200, **schedule))


@pytest.mark.parametrize("steps", [0, 1, 3, 101])
def test_judging_leaves_the_rule_alone_and_training_goes_on_from_the_last_weights(steps):
    kept, plain = (new().fit(X, Y, steps, batch_size=7, pocket=pocket) for pocket in (True, False))
    assert same_bits(copy.deepcopy(kept).fit(X, Y, 50), copy.deepcopy(plain).fit(X, Y, 50))
    assert same_bits(kept.partial_fit(X[:1], Y[:1]), plain.partial_fit(X[:1], Y[:1]))


def test_the_trainer_predicts_by_its_pocket():
    trainer = new().fit(X, Y, 400, pocket=True)
    for either in (trainer, pickle.loads(pickle.dumps(trainer))):
        assert torch.equal(either.predict(X), trainer.model.predict(X))
    assert not torch.equal(trainer.predict(X), new().fit(X, Y, 400).predict(X))


def test_a_perceptron_that_converges_late_keeps_its_last_weights():
    x, y = np.random.default_rng(0).integers(0, 2, (2, 30, 40))
    plain = new(3, Constraints(margin=0.3)).fit(x, y[:, :3], 10_000, count="updates")
    steps = int(plain.updates.max()) + 1
    kept = new(3, Constraints(margin=0.3)).fit(x, y[:, :3], steps, count="updates", pocket=True)
    assert kept.converged.all()
    assert same_bits(kept, plain)


@pytest.mark.parametrize("columns", [1, 3])
def test_the_sample_has_enough_of_each_class_of_sorted_rows(columns):
    classes = torch.repeat_interleave(torch.tensor([200_000, 150, 7]))
    labels = classes[:, None] if columns == 1 else torch.where(classes[:, None] == torch.arange(3), torch.arange(3), -1)
    rows = pocket.sample_rows(labels.int(), 3)
    assert classes[rows].bincount()[1:].tolist() == [100, 7]
    assert len(rows.unique()) == len(rows) < 6200
    assert (rows < 100_000).float().mean() == pytest.approx(0.5, abs=0.03)


def test_threads_and_a_sample_of_sparse_rows_change_nothing(monkeypatch):
    monkeypatch.setattr(pocket, "SAMPLE_ROWS", 50)
    monkeypatch.setattr(pocket, "FEWEST_OF_A_SIDE", 5)
    monkeypatch.setattr("sparse_perceptron.online.perceptron.numba._JUDGING_WORK", 1)
    x = np.sign(X)  # whose sums have little to round
    expected = new(threads=1).fit(x, Y, 200, "rate", pocket=True).model.weight
    for rows in (x, sparse.csr_array(x)):
        torch.testing.assert_close(new(threads=3).fit(rows, Y, 200, "rate", pocket=True).model.weight, expected)


@pytest.mark.parametrize("where", [NUMBA, TORCH])
@pytest.mark.parametrize("judgings", [0, 7, 19])
def test_an_interrupt_just_before_a_judging_resumes_with_the_same_bits(judgings, where, tmp_path, monkeypatch):
    whole, updated, calls = new(**where).fit(X, Y, 200, pocket=True), pocket.Judge.updated, []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == judgings + 1:
            raise KeyboardInterrupt
        return updated(*arguments)

    monkeypatch.setattr(bank.Judge, "updated", interrupted)
    with pytest.raises(KeyboardInterrupt):
        new(**where).fit(X, Y, 200, pocket=True, checkpoint=tmp_path / "c")
    assert same_bits(Trainer.load(tmp_path / "c").resume(X, Y), whole)
    assert len(calls) == 21


def test_only_a_checkpoint_with_a_pocket_needs_version_3(tmp_path):
    for kept, version in ((True, "3"), (False, "1")):
        trainer = new().fit(X, Y, 200, pocket=kept, checkpoint=tmp_path / "c")
        assert same_bits(SparsePerceptron.load(tmp_path / "c"), trainer)
        with safetensors.safe_open(tmp_path / "c", "numpy") as file:
            assert file.metadata()["format_version"] == version
            assert ("pocket" in file.metadata()["settings"]) == kept


def test_a_sweep_equals_single_runs_and_its_folder_takes_one_kind(tmp_path):
    grid = {"gap": [0, 1.5], "seeds": 2, "steps": 300, "device": "cpu"}
    table = sweep((X, Y), (X, Y), **grid, rule=["paper", "latent"], pocket=True, out=tmp_path)
    for row in table.itertuples():
        trainer = new(constraints=Constraints(gap=row.gap), rule=row.rule, seed=row.seed)
        assert row.mean_weight == trainer.fit(X, Y, 300, pocket=row.rule == "paper").model.mean_weight
    with pytest.raises(ValueError, match="pocket: True, not False"):
        sweep((X, Y), (X, Y), **grid, out=tmp_path)
    sweep((X, Y), (X, Y), **grid, out=tmp_path / "plain")
    with pytest.raises(ValueError, match="pocket: False, not True"):
        sweep((X, Y), (X, Y), **grid, pocket=True, out=tmp_path / "plain")


def test_other_rules_are_refused(command, wine):
    for rule in ("latent", "logistic"):
        with pytest.raises(ValueError, match="only the paper rule"):
            Trainer(40, 4, rule=rule).fit(X, Y, pocket=True)
        with pytest.raises(ValueError, match="only the paper rule"):
            sweep((X, Y), (X, Y), rule=rule, pocket=True)
    with pytest.raises(ValueError, match="True or False"):
        new().fit(X, Y, pocket="no")
    assert "--pocket needs --rule paper" in command("train --data wine.csv --pocket")[2]
    assert "does not go with --stream" in command("train --data wine.csv --rule paper --stream --pocket")[2]


def test_the_command_keeps_a_pocket_unless_told_or_resuming_a_run_without(command, mnist):
    line = "train --dataset mnist --delta 2.5 --steps 2e4 --device cpu"
    kept, plain = (json.loads(command(f"{line} --json {flags}")[1]) for flags in ("", "--no-pocket --checkpoint c"))
    expected = evaluate(Trainer(784, 10, Constraints(gap=2.5), device="cpu").fit(*mnist[0], 2e4).model, *mnist[1])
    assert (kept["config"]["pocket"], plain["config"]["pocket"]) == (True, False)
    assert plain["test"]["balanced_accuracy"] == expected.balanced_accuracy < kept["test"]["balanced_accuracy"]
    assert kept["test_last_weights"]["balanced_accuracy"] == expected.balanced_accuracy
    assert f"--no-pocket keeps: test balanced accuracy {expected.balanced_accuracy:.4f}" in command(line)[1]
    assert "last weights (no pocket)" in command(f"{line} --checkpoint c --resume")[1]
    assert "it has pocket False" in command(f"{line} --checkpoint c --resume --pocket")[2]
    command("sweep --dataset mnist --delta 2.5 --steps 2e4 --seeds 1 --device cpu --pocket --out s")
    assert pd.read_csv("s/results.csv")["test_balanced_accuracy"][0] == pytest.approx(kept["test"]["balanced_accuracy"])
