"""The two perceptron rules as a scikit-learn classifier."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..common.checks import DEFAULT_STEPS
from ..data.arrays import Inputs, Targets
from ..rules import Rule
from ..trainer import Trainer
from .base import Seed, TrainerClassifier, encoded


class SparsePerceptronClassifier(TrainerClassifier):
    """One-against-the-rest perceptrons with sparse weights. Standardise features of different scales first.

    The parameters are those of `Constraints`, `Trainer` and `Trainer.fit`; `random_state` is the seed.
    `partial_fit` cannot draw examples, so it takes the balance "sample" as "rate".

    Attributes:
        classes_: the labels; for multi-label targets, the column numbers.
        coef_, intercept_: decision_function(X) = X @ coef_.T + intercept_. Two classes share one row.
        trainer_: the `Trainer`, whose `model` is the torch module.

    >>> X, y = [[1, 0], [0, 1]], ["left", "right"]
    >>> SparsePerceptronClassifier(steps=500, random_state=0).fit(X, y).predict([[0, 2]]).tolist()
    ['right']
    """

    _CONSTRAINTS = ("gap", "sparsity", "threshold", "margin", "signs", "inhibitory", "keep", "nonzeros")
    nonzeros: int | None = None  # for the pickles of format version 1, which had none

    def __init__(
        self,
        *,
        gap: ArrayLike | None = None,
        sparsity: float | None = None,
        threshold: float | None = None,
        margin: float | None = None,
        signs: ArrayLike | None = None,
        inhibitory: float | None = None,
        keep: ArrayLike | None = None,
        nonzeros: int | None = None,
        rule: str | Rule = "latent",
        steps: float = DEFAULT_STEPS,
        balance: str = "sample",
        count: str = "examples",
        batch_size: int = 1,
        input_scale: float | None = None,
        random_state: Seed = None,
        device: str = "auto",
        backend: str = "auto",
        threads: int | None = None,
    ) -> None:
        self.gap = gap
        self.sparsity = sparsity
        self.threshold = threshold
        self.margin = margin
        self.signs = signs
        self.inhibitory = inhibitory
        self.keep = keep
        self.nonzeros = nonzeros
        self.rule = rule
        self.steps = steps
        self.balance = balance
        self.count = count
        self.batch_size = batch_size
        self.input_scale = input_scale
        self.random_state = random_state
        self.device = device
        self.backend = backend
        self.threads = threads

    def fit(self, X: Inputs, y: Targets) -> Self:
        trainer, X, y, classes = self._prepare_fit(X, y)
        trainer.fit(X, encoded(y, classes), self.steps, self.balance, count=self.count, batch_size=self.batch_size)
        return self._finish_fit(trainer, classes, y)

    def partial_fit(self, X: Inputs, y: Targets, classes: ArrayLike | None = None) -> Self:
        """Learn these rows once each, in order. The first call needs `classes`, unless y is multi-label."""
        return self._partial_fit(X, y, classes)

    def _learn_rows(self, trainer: Trainer, X: Inputs, targets: np.ndarray, classes: np.ndarray, **more: Any) -> None:
        trainer.partial_fit(X, targets, "rate" if self.balance == "sample" else self.balance)
