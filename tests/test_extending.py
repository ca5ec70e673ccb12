"""Follows the steps of docs/contributing.md with a toy loss and a toy rule. Neither is part of the package."""

import json
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from support import same_bits

from sparse_perceptron import Constraints, SparsePerceptron, Trainer, evaluate, fit, fit_path, sweep
from sparse_perceptron.data.batch import targets
from sparse_perceptron.losses import LOSSES, Loss
from sparse_perceptron.online.learner import Learner, Progress
from sparse_perceptron.rules import RULES, Rule


class LogCoshLoss(Loss):
    name, is_regression = "log-cosh", True

    def value(self, scores, targets, axis=-1):
        return (scores - targets).cosh().log()

    def expected(self, scores, axis=-1):
        return scores

    def gradient(self, expected, targets):
        return (expected - targets).tanh()

    def curvature(self, expected):
        return torch.ones_like(expected)  # a bound will do


@dataclass(frozen=True, kw_only=True)
class HebbRule(Rule):
    name, learner, loss_name = "hebb", f"{__name__}:HebbLearner", "perceptron"
    beta: float = 1.0


class HebbLearner(Learner):
    def __init__(self, setup):
        super().__init__(setup)
        self.sums, self.rows = torch.zeros(setup.n_outputs, setup.n_inputs, dtype=torch.float64), 0

    def learn(self, batch, balance):
        signs = 2 * targets(batch.y, len(self.sums)).double() - 1
        self.sums, self.rows = self.sums + signs.T @ batch.x.double(), self.rows + len(signs)

    def model(self):
        model = SparsePerceptron(self.setup.n_inputs, self.setup.n_outputs)
        model.weight.copy_(self.setup.rule.beta * self.sums)
        return model

    def progress(self):
        return Progress(self.rows, torch.full((len(self.sums),), self.rows), torch.zeros(len(self.sums), dtype=bool))

    def stored(self):
        return {"sums": self.sums.numpy()}, {"rows": self.rows}

    def restore(self, contents):
        self.sums, self.rows = torch.from_numpy(contents.arrays["sums"]), contents.settings["trainer"]["rows"]


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(LOSSES, "log-cosh", LogCoshLoss)
    monkeypatch.setitem(RULES, "hebb", HebbRule)


X = np.random.default_rng(0).integers(-3, 4, (200, 6)).astype(float)
Y = X[:, :3].argmax(1)
HEBB = (2 * np.eye(3)[Y] - 1).T @ X


@pytest.mark.filterwarnings("ignore:the model is no better")
def test_a_new_loss_is_the_one_that_is_lowered_and_saved(tmp_path):
    y = 2 * X[:, 4] + np.where(np.arange(200) % 10 == 0, 30, 0)
    model, scaled = fit_path(X, y, 1, loss="log-cosh", l2=0)[1], (y - y.mean()) / y.std()
    best = minimize(lambda w: np.log(np.cosh(w[0] * X[:, 4] + w[1] - scaled)).sum(), [0, 0]).x * y.std()
    assert [model.weight[0, 4], model.bias[0] - y.mean()] == pytest.approx(best, rel=1e-2)
    model.save(tmp_path / "m")
    loaded = SparsePerceptron.load(tmp_path / "m")
    assert loaded.loss == fit(X, y, loss="log-cosh").loss == "log-cosh"
    assert torch.equal(loaded.predict(X), model(X)[:, 0]) and evaluate(loaded, X, y).r2 > 0


def test_a_new_rule_learns_streams_and_fits_and_is_stored(tmp_path):
    streamed = Trainer(6, 3, rule="hebb").partial_fit(X[:50], Y[:50]).partial_fit(X[50:], Y[50:])
    assert streamed.model.weight.tolist() == HEBB.tolist()
    assert Trainer(6, 3, rule=HebbRule(beta=2)).fit(X, Y, 600).model.weight.tolist() == (6 * HEBB).tolist()
    assert same_bits(pickle.loads(pickle.dumps(streamed)), streamed)

    def interrupt(trainer):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        streamed.fit(X, Y, 250, checkpoint=tmp_path / "c", callback=interrupt, callback_every=70)
    unbroken = Trainer(6, 3, rule="hebb").partial_fit(X, Y).fit(X, Y, 250)
    assert same_bits(Trainer.load(tmp_path / "c").resume(X, Y), unbroken)


def test_a_new_rule_refuses_what_it_does_not_take_and_serves_the_commands(command, wine):
    with pytest.raises(ValueError, match="the hebb rule takes no gap"):
        Trainer(6, 3, Constraints(gap=1), "hebb")
    with pytest.raises(ValueError, match="the hebb rule takes no signs"):
        Trainer(6, 3, Constraints(signs=[1] * 6), "hebb")
    assert sweep((X, Y), (X, Y), rule="hebb", seeds=1, steps=200)["mean_weight"].tolist() == [abs(HEBB).mean()]
    status, output, errors = command("train --data wine.csv --rule hebb --constraint none --steps 100 --json")
    assert (status, json.loads(output)["config"]["rule"]) == (0, "hebb"), errors
