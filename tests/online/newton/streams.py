"""Small problems for the Newton rule, with a planted support."""

import numpy as np
import torch

from sparse_perceptron import Constraints, NewtonRule, Trainer, evaluate

KINDS = ["softmax", "sigmoid", "squared"]
OUTPUTS = 4


def problem(kind, rows=3000, inputs=40, seed=0):
    """Output c depends on the inputs 3c to 3c + 2, and all inputs share a factor."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, inputs)) + 0.5 * rng.standard_normal((rows, 1))
    scores = x[:, : 3 * OUTPUTS].reshape(rows, OUTPUTS, 3) @ [2, -1.5, 1] + rng.gumbel(size=(rows, OUTPUTS))
    y = {"softmax": scores.argmax(1), "sigmoid": scores > 1, "squared": scores.astype(np.float32)}[kind]
    return torch.tensor(x).float(), torch.tensor(y)


def new(x, constraints=None, seed=0, group=None, **rates):
    constraints = constraints or Constraints(nonzeros=3)
    return Trainer(x.shape[1], OUTPUTS, constraints, NewtonRule(**rates), seed, group=group)


def learned(x, y, **options):
    return new(x, **options).partial_fit(x, y)


def score(trainer, x, y):
    figures = evaluate(trainer.model, x, y)
    return figures.r2 if y.is_floating_point() else figures.balanced_accuracy


def has_planted_support(trainer):
    weight = trainer.model.weight.cpu()
    return torch.equal(weight != 0, torch.arange(weight.shape[1]) // 3 == torch.arange(OUTPUTS)[:, None])
