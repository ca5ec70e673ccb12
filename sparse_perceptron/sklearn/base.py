"""What the estimators share: checks, the two solvers, streams, and scores that cost no more than their rows."""

import threading
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags, _safe_indexing, check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets, type_of_target, unique_labels
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from ..common.checks import check_float
from ..common.modes import outside_compiler
from ..common.sparse import require_well_formed
from ..common.text import warn_the_caller
from ..constraints import Constraints, budget, live_quota
from ..data import IGNORED
from ..data.arrays import Inputs, Targets, count_inputs, given_rows, is_sparse
from ..data.batch import checked_weights
from ..greedy import fit_path
from ..losses import Loss
from ..model import SparsePerceptron
from ..preprocessing.encoder import Encoder
from ..rules import AdaptiveRule, Rule
from ..trainer import Trainer

Seed = int | np.random.RandomState | None
SOLVERS = ("online", "greedy")

_PLACEMENT = ("device", "backend", "threads")
_FEW_ROWS = 16
_MOST_EAGER_WEIGHTS = 2**22
_FIRST_CALL = threading.RLock()


def validated(estimator: BaseEstimator, *arrays: Any, **options: bool) -> Any:
    """X, or X and y. scikit-learn would convert a sparse matrix without looking at it."""
    for name, array in zip("Xy", arrays, strict=False):
        require_well_formed(name, array)
    return validate_data(estimator, *map(_plain, arrays), accept_sparse="csr", **options)


def is_empty(X: Any, y: Any) -> bool:
    """Whether a mask has left nothing of a batch."""
    return np.shape(y)[:1] == (0,) == np.shape(X)[:1]


def _plain(array: Any) -> Any:
    """NumPy takes no tensor that has gradients, lies on a GPU, is sparse, or is of a type such as bfloat16."""
    if not isinstance(array, Tensor):
        return array
    array = array.detach().cpu()
    array = array.float() if array.is_floating_point() and array.element_size() < 4 else array
    return given_rows(array, count_inputs(array)).as_scipy() if is_sparse(array) else array.numpy()  # type: ignore[union-attr]


def coefficients(model: SparsePerceptron) -> np.ndarray:
    """float64 [outputs, inputs], in the order that spares SciPy a copy in X @ coef.T."""
    live = model.cpu().compact()
    values = live.values.double().numpy() * float(model.input_scale)
    shape = model.n_outputs, model.n_inputs
    return sparse.csr_array((values, live.columns.long().numpy(), live.starts.numpy()), shape).toarray("F")


class SparseEstimator(BaseEstimator):
    _CONSTRAINTS: ClassVar[tuple[str, ...]] = ("nonzeros", "sparsity", "shared_support", "signs", "inhibitory", "keep")

    random_state: Seed

    @property
    def penalty(self) -> str | None:
        """`SelectFromModel` keeps all features in use only if it finds "l1" here, and else those above the mean."""
        making_zeros = ("gap", "sparsity", "nonzeros", "keep")
        return "l1" if any(getattr(self, name, None) is not None for name in making_zeros) else None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _constraints(self) -> Constraints:
        """A search such as `RFECV` goes down to one feature, of which no share can be zero."""
        constraints = Constraints(**{name: getattr(self, name) for name in self._CONSTRAINTS})
        n_features = self.n_features_in_
        if live_quota(constraints.sparsity, n_features):
            return constraints
        return replace(constraints, sparsity=(n_features - 1) / n_features)

    def _seed(self) -> int:
        if isinstance(self.random_state, int | np.integer):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _own_rule(self, kind: type[AdaptiveRule]) -> AdaptiveRule:
        if self.rule is not None and not isinstance(self.rule, kind):
            raise ValueError(f"rule must be a {kind.__name__} or None, not {self.rule!r}")
        return self.rule or kind()

    def _online_rule(self, kind: type[AdaptiveRule]) -> Rule:
        if self.l2 == "auto":
            raise ValueError("l2='auto' needs solver='greedy'; give the online solver a number")
        return self._own_rule(kind).with_l2(check_float("l2", self.l2, "[0, inf)"))

    def _doubt_l2_of_a_stream(self) -> None:
        if self.l2 != 1:
            warn_the_caller("l2 applies to fit alone, since a stream has no penalty; leave it at 1 for partial_fit")

    def _greedy_model(
        self, X: Inputs, y: np.ndarray, sample_weight: ArrayLike | None, loss: str, balance: str = "none"
    ) -> SparsePerceptron:
        if sample_weight is not None and not checked_weights(sample_weight, len(y)).any():
            raise ValueError("sample_weight is zero for every row, so there is nothing to learn from")
        if unused := [name for name in ("steps", "rule") if getattr(self, name) is not None]:
            warn_the_caller(f"the greedy solver has no use for {' or '.join(unused)}; that needs solver='online'")
        constraints = self._constraints()
        size = budget(constraints, self.n_features_in_)
        how = {"constraints": constraints, "loss": loss, "l2": self.l2, "balance": balance, "seed": self._seed()}
        model = fit_path(X, y, size, sample_weight=sample_weight, device="cpu", **how)[size]
        self.__dict__.pop("trainer_", None)
        return model


class TrainerClassifier(ClassifierMixin, SparseEstimator):
    """A subclass has the parameters, and says how they become a trainer."""

    device: str
    backend: str
    threads: int | None
    trainer_: Trainer
    classes_: np.ndarray
    _multilabel: bool

    @cached_property
    def coef_(self) -> np.ndarray:
        """Made on first use: a stream should not pay for it on each row, nor a wide model at all."""
        return coefficients(self.trainer_.model)

    @cached_property
    def intercept_(self) -> np.ndarray:
        return self.trainer_.model.bias.cpu().double().numpy()

    def decision_function(self, X: Inputs) -> np.ndarray:
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Inputs) -> np.ndarray:
        scores = self._scores(X)
        decision = Loss(self._multilabel).decision(scores)
        return decision.astype(self._indicator_type) if self._multilabel else self.classes_[decision]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "trainer_") or hasattr(self, "model_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "trainer_" in state and "_made_with" not in state:  # pickled in format version 1
            self._adopt(self.trainer_, self.classes_)

    def _rule(self) -> str | Rule:
        return self.rule

    def _learn_rows(self, trainer: Trainer, X: Inputs, targets: np.ndarray, classes: np.ndarray, **more: Any) -> None:
        raise NotImplementedError

    def _prepare_fit(self, X: Inputs, y: Targets) -> tuple[Trainer, Inputs, np.ndarray, np.ndarray]:
        """A new trainer, X, y, and the classes."""
        X, y = self._validated(X, y, reset=True)
        classes = classes_to_fit(y)
        return self._new_trainer(classes, y), X, y, classes

    def _finish_fit(self, trainer: Trainer, classes: np.ndarray, y: np.ndarray) -> Self:
        self._multilabel, self._indicator_type = y.ndim == 2, y.dtype
        self._adopt(trainer, classes)
        self._forget_weights()
        self.__dict__.pop("model_", None)
        if self.n_features_in_ * len(classes) <= _MOST_EAGER_WEIGHTS:
            _ = self.coef_, self.intercept_
        return self

    @outside_compiler
    def _partial_fit(self, X: Inputs, y: Targets, classes: ArrayLike | None, **more: Any) -> Self:
        if (targets := self._known_indices(y) if hasattr(self, "trainer_") else None) is None or not len(targets):
            X, y, more = self._without_ignored(X, _plain(y), _plain(classes), more)
            if is_empty(X, y):
                return self
        if not hasattr(self, "trainer_"):
            with _FIRST_CALL:  # two threads must not each make a trainer
                if not hasattr(self, "trainer_"):
                    return self._first_partial_fit(X, y, classes, **more)
        self._follow_parameters()
        if classes is not None and not self._are_known(classes):
            raise ValueError(
                f"classes={classes!r} is not the same as on the first call to partial_fit: {self.classes_!r}"
            )
        if targets is not None:
            X = X if self._is_plain(X) else validated(self, X, reset=False)
        else:
            X, y = self._validated(X, y, reset=False)
            if (y.ndim == 2) != self._multilabel:
                raise ValueError("y must stay multi-label, or stay one label per row, from the first call on")
            targets = encoded(y, self.classes_)
        self._learn_rows(self.trainer_, X, targets, self.classes_, **more)
        self._forget_weights()
        return self

    def _without_ignored(self, X: Any, y: Any, classes: Any, more: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
        """The rows labelled -100, unless that is one of the classes."""
        known, labels = getattr(self, "classes_", classes), y if sparse.issparse(y) else np.asarray(y)
        if (
            known is None
            or labels.ndim != 1
            or labels.dtype.kind not in "if"
            or IGNORED not in labels
            or IGNORED in list(known)
        ):
            return X, y, more
        check_consistent_length(X, y)
        kept = np.flatnonzero(labels != IGNORED)
        if (weights := more.get("sample_weight")) is not None:
            more = more | {"sample_weight": checked_weights(weights, len(labels))[kept]}
        return _safe_indexing(_plain(X), kept), labels[kept], more

    def _first_partial_fit(self, X: Inputs, y: Targets, classes: ArrayLike | None, **more: Any) -> Self:
        X, y = self._validated(X, y, reset=True)
        if classes is None and y.ndim == 1:
            raise ValueError("classes must be passed on the first call to partial_fit")
        known = at_least_two(y if y.ndim == 2 else classes)
        trainer = self._new_trainer(known, y)
        self._learn_rows(trainer, X, encoded(y, known), known, **more)
        self._multilabel, self._indicator_type = y.ndim == 2, y.dtype
        self._adopt(trainer, known)
        self._forget_weights()
        return self

    @outside_compiler
    def _scores(self, X: Any) -> np.ndarray:
        if not hasattr(self, "classes_"):
            check_is_fitted(self)
        is_checked = not self._is_plain(X)
        if is_checked:
            X = validated(self, X, reset=False)
        is_scipy = type(X) is not np.ndarray and sparse.issparse(X)
        if "coef_" not in vars(self) and (is_scipy or len(X) <= _FEW_ROWS):
            scores = self.trainer_._fast_scores(X)
            if scores is not None:
                return scores
        if is_scipy and not is_checked:
            require_well_formed("X", X)
        if not is_checked and not np.isfinite(X.data if is_scipy else X).all():
            validated(self, X, reset=False)  # which raises
        return X @ self.coef_.T + self.intercept_

    def _is_plain(self, X: Any) -> bool:
        """Whether all that `validate_data` could object to is a value, which is cheaper to check elsewhere."""
        is_array = type(X) is np.ndarray or type(X) in (sparse.csr_array, sparse.csr_matrix)
        if not is_array or X.dtype.kind not in "biuf" or hasattr(self, "feature_names_in_"):
            return False
        return X.shape[1:] == (self.n_features_in_,) and X.shape[0] > 0

    def _known_indices(self, y: Any) -> np.ndarray | None:
        """The class indices of a flat y, if all its labels are known."""
        if self._multilabel or not (type(y) is list or getattr(y, "ndim", 0) == 1):
            return None
        try:
            return np.array([self._indices[label] for label in (y if type(y) is list else y.tolist())], np.int64)
        except (KeyError, TypeError, AttributeError):
            return None

    def _are_known(self, classes: ArrayLike) -> bool:
        return np.array_equal(classes, self.classes_) or np.array_equal(unique_labels(classes), self.classes_)

    def _follow_parameters(self) -> None:
        """Apply what `set_params` has changed since the trainer was made, or refuse it."""
        for name, then in self._made_with.items():
            now = getattr(self, name)
            if now is then or _are_equal(now, then):
                continue
            if name not in _PLACEMENT:
                raise ValueError(
                    f"{name} has changed since training began, and partial_fit cannot apply that to a model under "
                    "way; set it back, or start anew with fit or sklearn.base.clone"
                )
            self.trainer_ = self.trainer_._copy_to(self.device, self.backend, self.threads)
            self._made_with.update({each: getattr(self, each) for each in _PLACEMENT})

    def _validated(self, X: Inputs, y: Targets, *, reset: bool) -> tuple[Inputs, np.ndarray]:
        X, labels = validated(self, X, y, multi_output=True, reset=reset)
        labels = labels.toarray() if sparse.issparse(labels) else labels
        check_classification_targets(labels)
        return X, labels if type_of_target(labels) == "multilabel-indicator" else column_or_1d(labels, warn=True)

    def _new_trainer(self, classes: np.ndarray, y: np.ndarray) -> Trainer:
        names = getattr(self, "feature_names_in_", None)
        return Trainer(
            self.n_features_in_,
            1 if len(classes) == 2 and y.ndim == 1 else len(classes),
            self._constraints(),
            self._rule(),
            self._seed(),
            self.device,
            self.backend,
            input_scale=getattr(self, "input_scale", None),
            threads=self.threads,
            encoder=Encoder(input_names=None if names is None else names.tolist()),
        )

    def _adopt(self, trainer: Trainer, classes: np.ndarray) -> None:
        self.classes_ = classes
        self._indices = {label: index for index, label in enumerate(classes.tolist())}
        names = (*self._CONSTRAINTS, "rule", "input_scale", "random_state", *_PLACEMENT)
        self._made_with = {name: getattr(self, name) for name in names if hasattr(self, name)}
        self.trainer_ = trainer  # last, since it tells other threads that the rest is there

    def _forget_weights(self) -> None:
        self.__dict__.pop("coef_", None)
        self.__dict__.pop("intercept_", None)


def at_least_two(labels: ArrayLike | None) -> np.ndarray:
    """Their classes."""
    if len(classes := unique_labels(labels)) < 2:
        raise ValueError(f"training needs at least two classes, but there is only one class: {classes[0]}")
    return classes


def classes_to_fit(y: np.ndarray) -> np.ndarray:
    classes = at_least_two(y)
    if classes.tolist()[:2] == [IGNORED, 0]:
        warn_the_caller(f"the label {IGNORED} is learned as a class; if it marks rows to skip, leave those out")
    return classes


def encoded(y: np.ndarray, classes: np.ndarray) -> np.ndarray:
    if y.ndim == 2:
        return y
    if undeclared := set(y.tolist()) - set(classes.tolist()):
        raise ValueError(f"y has the labels {sorted(undeclared)}, which are not among the classes {classes.tolist()}")
    return np.searchsorted(classes, y)


def _are_equal(first: Any, second: Any) -> bool:
    if isinstance(first, np.random.RandomState):  # the seed has been drawn from it already
        return isinstance(second, np.random.RandomState)
    return np.array_equal(first, second)
