"""The kernel and the tensor ops against the plain oracle."""

import numpy as np
import pytest
from logistic_oracle import LogisticOracle

from sparse_perceptron import Constraints, Trainer

N = 30
RNG = np.random.default_rng(0)
# Columns of all densities and units, some far from zero, one constant, one that dries up, and two stray values.
X = RNG.standard_normal((150, N)) * 10.0 ** (np.arange(N) % 5 - 2) + 50 * (np.arange(N) % 7 == 0)
X *= RNG.random(X.shape) < np.linspace(1.3, 0.05, N)
X[:, 1], X[40:, 2], X[0, 3], X[70, 4], X[9] = 7, 0, 999_999, -999_999, 0
SIGNAL = np.sign(X[:, 5:16]) + RNG.random((150, 11))
WEIGHTS = RNG.choice([0, 0.5, 1, 30], 150, p=[0.1, 0.45, 0.4, 0.05])
HEADS = {"one output": (1, SIGNAL[:, 0] > 1), "classes": (11, SIGNAL.argmax(1)), "labels": (3, SIGNAL[:, :3] > 1)}
CASES = {
    "dense": {},
    "budget": {"nonzeros": 4},
    "large budget": {"nonzeros": 21},
    "shared": {"nonzeros": 5, "shared_support": True},
    "signs and mask": {"nonzeros": 6, "signs": np.arange(N) % 3 - 1, "keep": np.arange(N) % 4 != 3},
}


def pair(head, case, backend):
    (outputs, y), settings = HEADS[head], CASES[case]
    trainer = Trainer(N, outputs, Constraints(**settings), "logistic", seed=3, device="cpu", backend=backend)
    limits = {"shared": "shared_support" in settings, "signs": settings.get("signs"), "keep": settings.get("keep")}
    budget = settings.get("nonzeros", N)
    return trainer, LogisticOracle(N, outputs, budget, trainer.rule, 3, **limits, multilabel=y.ndim == 2), y * 1


def assert_agree(trainer, oracle):
    weight, bias = oracle.model()
    np.testing.assert_array_equal(trainer.model.weight != 0, weight != 0)
    np.testing.assert_allclose(trainer.model(X[10:60]), X[10:60] @ weight.T + bias, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize(("balance", "weights"), [("none", None), ("rate", WEIGHTS)], ids=["plain", "weighted"])
class TestEveryCase:
    def test_a_stream(self, head, case, backend, balance, weights):
        trainer, oracle, y = pair(head, case, backend)
        for top in range(0, 150, 30):
            rows = slice(top, top + 30)
            trainer.partial_fit(X[rows], y[rows], balance, sample_weight=None if weights is None else weights[rows])
            for row in range(top, top + 30):
                oracle.stream(X[row], y[row], 1 if weights is None else weights[row], balance)
            assert_agree(trainer, oracle)
        assert trainer.stream_log_loss == pytest.approx(np.mean(oracle.losses), rel=1e-3)
        assert oracle.contests or case in ("dense", "large budget")

    def test_a_fit_and_a_stream_after_it(self, head, case, backend, balance, weights):
        trainer, oracle, y = pair(head, case, backend)
        trainer.fit(X, y, 200, balance, sample_weight=weights)
        oracle.fit(X, y, 200, weights, balance)
        assert_agree(trainer, oracle)
        trainer.partial_fit(X[:20], y[:20])
        for row in range(20):
            oracle.stream(X[row], y[row])
        assert_agree(trainer, oracle)
