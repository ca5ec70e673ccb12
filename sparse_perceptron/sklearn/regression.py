"""Sparse linear regression as a scikit-learn regressor."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ..common.checks import check_choice
from ..common.modes import outside_compiler
from ..data.arrays import Inputs, Targets
from ..model import SparsePerceptron
from ..rules import RegressionRule
from ..trainer import Trainer
from .base import SOLVERS, Seed, SparseEstimator, coefficients, is_empty, validated


class SparseLinearRegression(MultiOutputMixin, RegressorMixin, SparseEstimator):
    """Least squares with as many weights as you name, on columns and targets as they come.

    The first six parameters are those of `Constraints`. X is [rows, features], and y is [rows] or [rows, targets].

    Args:
        solver: "greedy" for `fit_path`; or "online" for the regression rule, which has `partial_fit` and suits wide
            sparse data.
        l2: the penalty of the greedy solver on standardised columns, or "auto". In an online `fit` it
            multiplies the rule's `decay`.
        steps, rule: the examples of an online `fit`, and a `RegressionRule` with other rates.
        random_state: the seed.

    Attributes:
        coef_, intercept_: predict(X) = X @ coef_.T + intercept_.
        model_: the same as a torch module.
        trainer_: the `Trainer` of the online solver.

    >>> X, y = [[0, 5], [1, 7], [2, 4], [3, 6]], [10, 12, 14, 16]
    >>> SparseLinearRegression(nonzeros=1, l2=0).fit(X, y).coef_.round(3).tolist()
    [2.0, 0.0]
    """

    def __init__(
        self,
        *,
        nonzeros: int | None = None,
        sparsity: float | None = None,
        shared_support: bool = False,
        signs: ArrayLike | None = None,
        inhibitory: float | None = None,
        keep: ArrayLike | None = None,
        solver: str = "greedy",
        l2: float | str = 1.0,
        steps: float | None = None,
        rule: RegressionRule | None = None,
        random_state: Seed = None,
    ) -> None:
        self.nonzeros = nonzeros
        self.sparsity = sparsity
        self.shared_support = shared_support
        self.signs = signs
        self.inhibitory = inhibitory
        self.keep = keep
        self.solver = solver
        self.l2 = l2
        self.steps = steps
        self.rule = rule
        self.random_state = random_state

    @property
    def model_(self) -> SparsePerceptron:
        """An online model is made on first use, so that a stream does not pay for it on each row."""
        if self._model is None:
            self._model: SparsePerceptron | None = self.trainer_.model
        return self._model

    @property
    def coef_(self) -> np.ndarray:
        coef = coefficients(self.model_)
        return coef[0] if self._is_flat else coef

    @property
    def intercept_(self) -> np.ndarray:
        bias = self.model_.bias.double().numpy()
        return bias[0] if self._is_flat else bias

    def fit(self, X: Inputs, y: Targets, sample_weight: ArrayLike | None = None) -> Self:
        is_greedy = check_choice("solver", self.solver, SOLVERS) == "greedy"
        X, values = validated(self, X, y, multi_output=True, y_numeric=True, reset=True)
        if is_greedy:
            model = self._greedy_model(X, values, sample_weight, "squared")
        else:
            self.trainer_ = self._new_trainer(values).fit(X, values, self.steps, sample_weight=sample_weight)
            model = self.trainer_.model
        self._model, self._is_flat = model, values.ndim == 1
        return self

    @available_if(lambda self: self.solver == "online")
    @outside_compiler
    def partial_fit(self, X: Inputs, y: Targets, sample_weight: ArrayLike | None = None) -> Self:
        """Learn these rows once each, in order."""
        self._doubt_l2_of_a_stream()
        if is_empty(X, y):
            return self
        is_first = not hasattr(self, "trainer_")
        X, values = validated(self, X, y, multi_output=True, y_numeric=True, reset=is_first)
        trainer = self._new_trainer(values) if is_first else self.trainer_
        if (trainer.constraints, trainer.rule) != (self._constraints(), self._online_rule(RegressionRule)):
            raise ValueError("a parameter has changed since training began; set it back, or start anew with fit")
        self.trainer_, self._model = trainer.partial_fit(X, values, sample_weight=sample_weight), None
        self._is_flat = values.ndim == 1
        return self

    @outside_compiler
    def predict(self, X: Inputs) -> np.ndarray:
        check_is_fitted(self)
        X = validated(self, X, reset=False)
        if hasattr(self, "trainer_"):
            values = self.trainer_.predict(X).numpy()
            return values if self._is_flat else values.reshape(len(values), -1)
        return X @ self.coef_.T + self.intercept_

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_is_flat")

    def _new_trainer(self, y: np.ndarray) -> Trainer:
        sizes = self.n_features_in_, 1 if y.ndim == 1 else y.shape[1]
        return Trainer(*sizes, self._constraints(), self._online_rule(RegressionRule), self._seed(), "cpu")
