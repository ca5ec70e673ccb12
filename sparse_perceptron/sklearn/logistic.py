"""Sparse logistic regression as a scikit-learn classifier."""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if

from ..common.checks import check_choice
from ..data.arrays import Inputs, Targets
from ..data.batch import checked_weights
from ..losses import choose_loss, count_outputs
from ..rules import LogisticRule, Rule
from ..trainer import Trainer
from .base import SOLVERS, Seed, TrainerClassifier, classes_to_fit, coefficients, encoded


class SparseLogisticRegression(TrainerClassifier):
    """Logistic regression with as many weights as you name, on columns as they come.

    Classes get a softmax, and multi-label targets a sigmoid each. The first six parameters are those of `Constraints`,
    and `LogisticRule` has the objective. X is [rows, features].

    Args:
        class_weight: "balanced", or a weight for each class by its label. It multiplies `sample_weight`.
        steps: the examples of a `fit`; by default a number that follows the data.
        rule: a `LogisticRule` with other rates.
        solver: "online" for the logistic rule, or "greedy" for `fit_path`, which has no `partial_fit`.
        l2: the penalty of the greedy solver, or "auto". In an online `fit` it multiplies the rule's `decay`.
        random_state: the seed.

    Attributes:
        classes_: the labels; for multi-label targets, the column numbers.
        coef_, intercept_: decision_function(X) = X @ coef_.T + intercept_. Two classes share one row.
        trainer_: the `Trainer`, whose `model` is the torch module.
        model_: that module itself, after the greedy solver.

    >>> X, y = [[0, 5], [1, 5], [8, 5], [9, 5]], ["low", "low", "high", "high"]
    >>> SparseLogisticRegression(nonzeros=1, random_state=0).fit(X, y).predict([[7, 5]]).tolist()
    ['high']
    """

    # The rule runs on one thread of the CPU.
    device, backend, threads = "cpu", "auto", None
    solver = "online"  # these two for pickles that are older than they are
    l2: float | str = 1.0

    def __init__(
        self,
        *,
        nonzeros: int | None = None,
        sparsity: float | None = None,
        shared_support: bool = False,
        signs: ArrayLike | None = None,
        inhibitory: float | None = None,
        keep: ArrayLike | None = None,
        class_weight: str | Mapping[Hashable, float] | None = None,
        steps: float | None = None,
        rule: LogisticRule | None = None,
        solver: str = "online",
        l2: float | str = 1.0,
        random_state: Seed = None,
    ) -> None:
        self.nonzeros = nonzeros
        self.sparsity = sparsity
        self.shared_support = shared_support
        self.signs = signs
        self.inhibitory = inhibitory
        self.keep = keep
        self.class_weight = class_weight
        self.steps = steps
        self.rule = rule
        self.solver = solver
        self.l2 = l2
        self.random_state = random_state

    def fit(self, X: Inputs, y: Targets, sample_weight: ArrayLike | None = None) -> Self:
        if check_choice("solver", self.solver, SOLVERS) == "greedy":
            return self._fit_greedily(X, y, sample_weight)
        trainer, X, y, classes = self._prepare_fit(X, y)
        targets = encoded(y, classes)
        if targets.ndim == 2:
            trainer._expect_multilabel()
        weights = self._row_weights(targets, classes, sample_weight)
        trainer.fit(X, targets, self.steps, self._balance(), sample_weight=weights)
        return self._finish_fit(trainer, classes, y)

    @available_if(lambda self: self.solver != "greedy")
    def partial_fit(
        self, X: Inputs, y: Targets, classes: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Learn these rows once each, in order. The first call needs `classes`, unless y is multi-label."""
        self._doubt_l2_of_a_stream()
        return self._partial_fit(X, y, classes, sample_weight=sample_weight)

    def predict_proba(self, X: Inputs) -> np.ndarray:
        """[examples, classes]; for multi-label targets, the chance of each label."""
        scores = self._logits(X)
        return special.expit(scores) if self._multilabel else special.softmax(scores, axis=1)

    def predict_log_proba(self, X: Inputs) -> np.ndarray:
        scores = self._logits(X)
        return special.log_expit(scores) if self._multilabel else special.log_softmax(scores, axis=1)

    def _fit_greedily(self, X: Inputs, y: Targets, sample_weight: ArrayLike | None) -> Self:
        X, y = self._validated(X, y, reset=True)
        classes = classes_to_fit(y)
        targets = encoded(y, classes)
        weights = self._row_weights(targets, classes, sample_weight)
        loss = choose_loss(None, count_outputs(None, len(classes)), multilabel=y.ndim == 2).name
        self._own_rule(LogisticRule)  # which refuses one of another kind
        self.model_ = self._greedy_model(X, targets, weights, loss, self._balance())
        self.classes_, self._multilabel, self._indicator_type = classes, y.ndim == 2, y.dtype
        self.coef_, self.intercept_ = coefficients(self.model_), self.model_.bias.double().numpy()
        return self

    def _logits(self, X: Inputs) -> np.ndarray:
        scores = self._scores(X)
        return np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores

    def _rule(self) -> Rule:
        return self._online_rule(LogisticRule)

    def _learn_rows(self, trainer: Trainer, X: Inputs, targets: np.ndarray, classes: np.ndarray, **more: Any) -> None:
        weights = self._row_weights(targets, classes, more["sample_weight"])
        trainer.partial_fit(X, targets, self._balance(), sample_weight=weights)

    def _balance(self) -> str:
        return "rate" if self.class_weight == "balanced" else "none"

    def _row_weights(
        self, targets: np.ndarray, classes: np.ndarray, sample_weight: ArrayLike | None
    ) -> ArrayLike | None:
        if self.class_weight is None or self.class_weight == "balanced":
            return sample_weight
        if targets.ndim == 2 or not isinstance(self.class_weight, Mapping):
            allowed = "'balanced' for multi-label targets" if targets.ndim == 2 else "'balanced' or a dict"
            raise ValueError(f"class_weight must be None or {allowed}, not {self.class_weight!r}")
        by_class = compute_class_weight(dict(self.class_weight), classes=classes, y=classes)
        return (
            by_class[targets] * checked_weights(1.0 if sample_weight is None else sample_weight, len(targets)).numpy()
        )
