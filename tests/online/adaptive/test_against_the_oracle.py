"""The kernel and the tensor ops against the plain oracle."""

import itertools

import numpy as np
import pytest
from logistic_oracle import LogisticOracle

from sparse_perceptron import Constraints, LogisticRule, RegressionRule, Trainer

N = 30
RNG = np.random.default_rng(0)
# Columns of all densities and units, some far from zero, one constant, one that dries up, and two stray values.
X = RNG.standard_normal((150, N)) * 10.0 ** (np.arange(N) % 5 - 2) + 50 * (np.arange(N) % 7 == 0)
X *= RNG.random(X.shape) < np.linspace(1.3, 0.05, N)
X[:, 1], X[40:, 2], X[0, 3], X[70, 4], X[9] = 7, 0, 999_999, -999_999, 0
SIGNAL = np.sign(X[:, 5:16]) + RNG.random((150, 11))
WEIGHTS = RNG.choice([0, 0.5, 1, 30], 150, p=[0.1, 0.45, 0.4, 0.05])
HEADS = {
    "one output": (1, SIGNAL[:, 0] > 1),
    "classes": (11, SIGNAL.argmax(1)),
    "labels": (3, SIGNAL[:, :3] > 1),
    "one value": (1, SIGNAL[:, 0] - 3),
    "values": (3, SIGNAL[:, :3] * [1, 10, 0.1] + [0, 100, 0]),
}
CASES = {
    "dense": {},
    "budget": {"nonzeros": 4},
    "one weight": {"nonzeros": 1},
    "large budget": {"nonzeros": 21},
    "shared": {"nonzeros": 5, "shared_support": True},
    "signs and mask": {"nonzeros": 6, "signs": np.arange(N) % 3 - 1, "keep": np.arange(N) % 4 != 3},
}


def pair(head, case, backend, **rates):
    (outputs, y), settings = HEADS[head], CASES[case]
    rule = (RegressionRule if "value" in head else LogisticRule)(**rates)
    trainer = Trainer(N, outputs, Constraints(**settings), rule, seed=3, device="cpu", backend=backend)
    limits = {"shared": "shared_support" in settings, "signs": settings.get("signs"), "keep": settings.get("keep")}
    budget = settings.get("nonzeros", N)
    return trainer, LogisticOracle(N, outputs, budget, trainer.rule, 3, **limits, multilabel=y.ndim == 2), y * 1


def assert_agree(trainer, oracle, x=X[10:60]):
    weight, bias = oracle.model()
    np.testing.assert_array_equal(trainer.model.weight != 0, weight != 0)
    np.testing.assert_allclose(trainer.model(x), x @ weight.T + bias, rtol=2e-3, atol=2e-3)


def stream_both(trainer, oracle, x, y, weights=None, balance="none"):
    for rows in np.array_split(np.arange(len(x)), 5):
        trainer.partial_fit(x[rows], y[rows], balance, sample_weight=None if weights is None else weights[rows])
        for row in rows:
            oracle.stream(x[row], y[row], 1 if weights is None else weights[row], balance)
        assert_agree(trainer, oracle, x[rows[-20:]])


# The tensor ops are slow, and their support is chosen alike under any loss. So a regression gets two cases there.
@pytest.mark.parametrize(
    ("backend", "head", "case"),
    [
        (backend, head, case)
        for backend, head, case in itertools.product(["numba", "torch"], HEADS, CASES)
        if backend == "numba"
        or "value" not in head
        or (head, case) in [("one value", "one weight"), ("values", "budget")]
    ],
)
@pytest.mark.parametrize(("balance", "weights"), [("none", None), ("rate", WEIGHTS)], ids=["plain", "weighted"])
class TestEveryCase:
    def test_a_stream(self, head, case, backend, balance, weights):
        trainer, oracle, y = pair(head, case, backend, half_life=None if weights is None else 60)
        stream_both(trainer, oracle, X, y, weights, "none" if oracle.regression else balance)
        assert oracle.regression or trainer.stream_log_loss == pytest.approx(np.mean(oracle.losses), rel=1e-3)
        assert oracle.reselections or case in ("dense", "large budget")

    def test_a_fit_and_a_stream_after_it(self, head, case, backend, balance, weights):
        trainer, oracle, y = pair(head, case, backend)
        balance = "none" if oracle.regression else balance
        trainer.fit(X, y, 200, balance, sample_weight=weights)
        oracle.fit(X, y, 200, weights, balance)
        assert_agree(trainer, oracle)
        stream_both(trainer, oracle, X[:20], y[:20])


@pytest.mark.parametrize("backend", ["numba", "torch"])
class TestWhatLongStreamsBring:
    x = np.random.default_rng(1).standard_normal((600, N))

    @pytest.mark.parametrize("case", ["dense", "budget"])
    @pytest.mark.parametrize("half_life", [None, 400])
    def test_a_rare_class(self, backend, case, half_life):
        trainer, oracle, _ = pair("one output", case, backend, half_life=half_life)
        stream_both(trainer, oracle, self.x + 1, (self.x[:, 0] > 2.3) * 1)
        assert oracle.rare_rows > 5

    @pytest.mark.parametrize("head", ["one output", "classes", "labels"])
    def test_heavy_rows(self, backend, head):
        trainer, oracle, y = pair(head, "budget", backend)
        weights = np.ones(150)
        weights[[80, 110, 140]] = 1e3, 1e4, 1e5
        stream_both(trainer, oracle, X, y, weights)
        assert oracle.heavy_rows

    @pytest.mark.parametrize("case", ["budget", "shared"])
    def test_copies(self, backend, case):
        trainer, oracle, _ = pair("labels", case, backend)
        x = self.x.copy()
        x[:, 3:6] = x[:, :3] * [1.5, -100, 0.3] + 0.01 * x[:, 3:6]
        stream_both(trainer, oracle, x, (x[:, :3] + x[:, 6:9] > 0) * 1)
        assert oracle.merged

    def test_rare_values_and_a_change_of_unit(self, backend):
        trainer, oracle, _ = pair("one value", "dense", backend, half_life=200)
        x = self.x.copy()
        x[:, 1], x[:, 2] = np.arange(600) % 50 < 49, np.where(np.arange(600) % 25 == 24, 500, x[:, 2])
        y = x[:, 0] + x[:, 1] + x[:, 3]
        x[300:, 0], x[300:, 3] = x[300:, 0] / 1000, x[300:, 3] + 100
        stream_both(trainer, oracle, x, y)
