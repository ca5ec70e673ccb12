"""Small problems for the greedy solver."""

import numpy as np
from scipy import special

KINDS = ("softmax", "sigmoid", "multi-label", "squared", "targets")


def problem(kind, rows=300, columns=12, seed=0):
    """Correlated columns of many scales and offsets, of which three matter to each output."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((rows, columns)) + 0.6 * rng.standard_normal((rows, 1))
    truth = np.stack([rng.permutation(np.r_[1.5, -1.2, 0.9, np.zeros(columns - 3)]) for _ in range(3)])
    scores = z @ truth.T
    y = {
        "softmax": (scores + rng.gumbel(size=scores.shape)).argmax(1),
        "sigmoid": (rng.random(rows) < special.expit(scores[:, 0] - 1)).astype(int),
        "multi-label": rng.random(scores.shape) < special.expit(scores),
        "squared": 50 + 7 * (scores[:, 0] + rng.standard_normal(rows)),
        "targets": (scores + rng.standard_normal(scores.shape)) * [1, 100, 0.01],
    }[kind]
    return z * np.geomspace(0.01, 100, columns) + np.arange(columns) / 10, y


def supports(model):
    return [row.nonzero()[:, 0].tolist() for row in model.weight.cpu()]


def assert_same_paths(first, second, x, tolerance=2e-3):
    assert list(first) == list(second)
    for budget in first:
        assert supports(first[budget]) == supports(second[budget])
        own, other = (each[budget].cpu()(x).double().numpy() for each in (first, second))
        if first[budget].loss == "softmax":
            own, other = own - own.mean(1, keepdims=True), other - other.mean(1, keepdims=True)
        np.testing.assert_allclose(own / own.std(0), other / own.std(0), atol=tolerance)
