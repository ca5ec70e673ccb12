"""The trainer as a scikit-learn classifier."""

from dataclasses import fields
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets, type_of_target, unique_labels
from sklearn.utils.validation import check_is_fitted, validate_data

from ..constraints import Constraints
from ..engine.schedule import DEFAULT_STEPS
from ..rules import Rule
from ..trainer import Trainer


class SparsePerceptronClassifier(ClassifierMixin, BaseEstimator):
    """One-against-the-rest perceptrons with sparse weights. Standardise features of different scales first.

    The parameters are those of `Constraints`, `Trainer` and `Trainer.fit`; `random_state` is the seed.
    `partial_fit` cannot draw examples, so it takes the balance "sample" as "rate".

    Attributes:
        classes_: the labels; for multi-label targets, the column numbers.
        coef_, intercept_: decision_function(X) = X @ coef_.T + intercept_. Two classes share one row.
        trainer_: the `Trainer`, whose `model` is the torch module.
    """

    def __init__(
        self,
        *,
        gap: Any = None,
        sparsity: float | None = None,
        threshold: float | None = None,
        margin: float | None = None,
        signs: Any = None,
        inhibitory: float | None = None,
        keep: Any = None,
        rule: str | Rule = "latent",
        steps: float = DEFAULT_STEPS,
        balance: str = "sample",
        count: str = "examples",
        batch_size: int = 1,
        input_scale: float | None = None,
        random_state: Any = None,
        device: str = "auto",
        backend: str = "auto",
        threads: int | None = None,
    ) -> None:
        self.gap, self.sparsity, self.threshold, self.margin = gap, sparsity, threshold, margin
        self.signs, self.inhibitory, self.keep = signs, inhibitory, keep
        self.rule, self.steps, self.balance, self.count, self.batch_size = rule, steps, balance, count, batch_size
        self.input_scale, self.random_state = input_scale, random_state
        self.device, self.backend, self.threads = device, backend, threads

    def fit(self, X: Any, y: Any) -> Self:
        X, y = self._validated(X, y, reset=True)
        classes = unique_labels(y)
        trainer = self._new_trainer(classes, y)
        trainer.fit(X, _encoded(y, classes), self.steps, self.balance, count=self.count, batch_size=self.batch_size)
        return self._adopt(trainer, classes, y)

    def partial_fit(self, X: Any, y: Any, classes: Any = None) -> Self:
        """Learn these rows once each, in order. The first call needs `classes`, unless y is multi-label."""
        first = not hasattr(self, "trainer_")
        X, y = self._validated(X, y, reset=first)
        if first:
            if classes is None and y.ndim == 1:
                raise ValueError("classes must be passed on the first call to partial_fit")
            known = unique_labels(y if y.ndim == 2 else classes)
            trainer = self._new_trainer(known, y)
        else:
            known, trainer = self.classes_, self.trainer_
            if classes is not None and not np.array_equal(unique_labels(classes), known):
                raise ValueError(f"classes={classes!r} is not the same as on the first call to partial_fit: {known!r}")
            if (y.ndim == 2) != self._multilabel:
                raise ValueError("y must stay multi-label, or stay one label per row, from the first call on")
        trainer.partial_fit(X, _encoded(y, known), "rate" if self.balance == "sample" else self.balance)
        return self._adopt(trainer, known, y)

    def decision_function(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        scores = validate_data(self, X, accept_sparse="csr", reset=False) @ self.coef_.T + self.intercept_
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        if self._multilabel:
            return (scores > 0).astype(self._indicator_type)
        return self.classes_[scores.argmax(1) if scores.ndim == 2 else (scores > 0).astype(int)]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "trainer_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.classifier_tags.multi_label = True
        return tags

    def _validated(self, X: Any, y: Any, *, reset: bool) -> tuple[Any, np.ndarray]:
        X, y = validate_data(self, X, y, accept_sparse="csr", multi_output=True, reset=reset)
        y = y.toarray() if sparse.issparse(y) else y
        check_classification_targets(y)
        return X, y if type_of_target(y) == "multilabel-indicator" else column_or_1d(y, warn=True)

    def _new_trainer(self, classes: np.ndarray, y: np.ndarray) -> Trainer:
        if len(classes) < 2:
            raise ValueError(f"training needs at least two classes, but there is only one class: {classes[0]}")
        constraints = Constraints(**{field.name: getattr(self, field.name) for field in fields(Constraints)})
        n_outputs = 1 if len(classes) == 2 and y.ndim == 1 else len(classes)
        options: dict[str, Any] = {
            name: getattr(self, name) for name in ("device", "backend", "input_scale", "threads")
        }
        return Trainer(self.n_features_in_, n_outputs, constraints, self.rule, self._seed(), **options)

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        # A generator of our own, so that NumPy's global one is left alone.
        source = np.random.RandomState() if self.random_state is None else check_random_state(self.random_state)
        return int(source.randint(2**31 - 1))

    def _adopt(self, trainer: Trainer, classes: np.ndarray, y: np.ndarray) -> Self:
        model = trainer.model.cpu().double()
        self.trainer_: Trainer = trainer
        self.classes_: np.ndarray = classes
        self.coef_, self.intercept_ = (model.weight * model.input_scale).numpy(), model.bias.numpy()
        self._multilabel: bool = y.ndim == 2
        self._indicator_type = y.dtype
        return self


def _encoded(y: np.ndarray, classes: np.ndarray) -> np.ndarray:
    if y.ndim == 2:
        return y
    if undeclared := set(y.tolist()) - set(classes.tolist()):
        raise ValueError(f"y has the labels {sorted(undeclared)}, which are not among the classes {classes.tolist()}")
    return np.searchsorted(classes, y)
