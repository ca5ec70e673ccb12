"""Balanced and top-1 accuracy, the errors of a regression, and the baseline that any model must beat."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.modes import outside_compiler, plain_arithmetic
from ..common.text import warn_the_caller
from ..data import Batch
from ..data.arrays import Inputs, Rows, Targets, is_sparse, require_rows
from ..data.batch import as_classes, as_labels, as_values, checked_targets, targets, with_targets
from ..losses import Loss
from ..preprocessing.encoder import align_targets, user_labels
from ..preprocessing.labels import class_indices
from ..preprocessing.reading import doubt_index, frame_names, from_records, in_order, is_frame
from .linear import BLOCK_VALUES, SparsePerceptron


@dataclass(frozen=True, eq=False)
class Evaluation:
    """How well a model does on labelled data. The tensors have one entry per output and lie on the CPU.

    Attributes:
        balanced_accuracy: the mean of `output_balanced_accuracy` over the outputs where that is defined.
        accuracy: how often the largest score is the right class. For one output or multi-label targets, how often
            all outputs are right.
        output_balanced_accuracy: the mean of the two rates below; NaN without a positive or a negative example.
        log_loss: of a logistic model, the mean of -log(the probability of the truth); else NaN.
        r2, rmse: of a regression, for which all the rest is NaN. The first is the share of a target's variance that
            is explained, as a mean over the targets that vary. The second is the root of the mean squared error.

    An output says yes where its score is above 0. In a softmax, where only differences count, the largest says yes.

    >>> evaluate(SparsePerceptron(1, 2), [[1], [2]], [0, 1]).true_negative_rate.tolist()
    [1.0, 1.0]
    """

    balanced_accuracy: float
    accuracy: float
    output_balanced_accuracy: Tensor
    true_positive_rate: Tensor
    true_negative_rate: Tensor
    log_loss: float = math.nan
    r2: float = math.nan
    rmse: float = math.nan


_NOTHING = torch.zeros(0, dtype=torch.float64, device="cpu")
UNDEFINED = Evaluation(math.nan, math.nan, _NOTHING, _NOTHING, _NOTHING)


@outside_compiler
def evaluate(model: SparsePerceptron, x: Inputs, y: Targets) -> Evaluation:
    """Score x [rows, inputs] on the model's device, against y: class indices, a 0/1 matrix, or values.

    For a model of `fit`, y may be as it was there: the user's own labels, or the names of their columns.

    >>> model = SparsePerceptron(n_inputs=1, n_outputs=1)
    >>> model.weight[0, 0] = 1
    >>> evaluate(model, [[1], [-1], [-1], [-1]], [1, 1, 0, 0]).balanced_accuracy
    0.75
    """
    x = from_records(x)
    if isinstance(y, str):
        y = _column_of(x, y)
    elif _names_columns(model, x, y):
        names: Any = y
        y = _column_of(x, names[0]) if len(names) == 1 else in_order(x, list(names), "x")
    doubt_index(x, y)
    return evaluate_batch(model, Batch(x, _as_indices(model, align_targets(model.encoder, y))))


def _names_columns(model: SparsePerceptron, x: Any, y: Any) -> bool:
    """A list of text could also be the labels of as many rows."""
    is_text = isinstance(y, list | tuple) and len(y) > 0 and all(isinstance(each, str) for each in y)
    return is_text and is_frame(x) and (len(y) != len(x) or model.multilabel or model._loss.is_regression)


def evaluate_batch(model: SparsePerceptron, batch: Batch) -> Evaluation:
    """Classes are given by their indices, whatever their names."""
    rows = model._checked(batch.x)
    batch = with_targets(rows, batch.y)
    if not model._loss.is_regression:
        batch = as_classes(batch, model.n_outputs, is_whole_set=False)
    require_rows(batch.x)
    return evaluate_examples(
        model, batch.x, (as_values if model._loss.is_regression else as_labels)(batch, model.n_outputs)
    )


def evaluate_examples(model: SparsePerceptron, rows: Rows, labels: Tensor) -> Evaluation:
    """`labels` are those of `checked_targets`."""
    labels = labels if model._loss.is_regression else labels.to(model.bias.device)
    with plain_arithmetic(model.bias.device):
        return evaluate_scores(model._loss, model._score_blocks(rows), labels, model.n_outputs)


def evaluate_scores(loss: Loss, blocks: Iterable[Tensor], labels: Tensor, n_outputs: int) -> Evaluation:
    if loss.is_regression:
        return _evaluate_regression(torch.cat(list(blocks)), labels)
    has_one_class = labels.shape[1] < n_outputs and not loss.multilabel
    counts = torch.zeros(3, n_outputs, dtype=torch.int64, device=labels.device)
    right, log_loss, top = counts.new_zeros(()), 0.0, 0
    for scores in blocks:
        block = labels[top : top + len(scores)]
        wanted, fired = targets(block, n_outputs), loss.fires(scores)
        counts += torch.stack([wanted, wanted & fired, ~(wanted | fired)]).sum(1)
        right += (loss.decision(scores) == block[:, 0] if has_one_class else (wanted == fired).all(1)).sum()
        log_loss += loss.reported(scores, wanted.to(scores.dtype)) if loss.has_probabilities else math.nan
        top += len(scores)
    positives, true_positives, true_negatives = counts.cpu().double()
    positive_rate, negative_rate = true_positives / positives, true_negatives / (top - positives)
    balanced = (positive_rate + negative_rate) / 2
    if undefined := balanced.isnan().nonzero().flatten().tolist():
        warn_the_caller(
            f"balanced accuracy is undefined for outputs {undefined}, which lack a positive or a negative example; "
            "the mean leaves them out"
        )
    return Evaluation(
        balanced_accuracy=float(balanced.nanmean()),
        accuracy=int(right) / top,
        output_balanced_accuracy=balanced,
        true_positive_rate=positive_rate,
        true_negative_rate=negative_rate,
        log_loss=log_loss / top,
    )


def _evaluate_regression(scores: Tensor, values: Tensor) -> Evaluation:
    values = values.cpu().double()
    errors = (scores.cpu().double() - values).square().mean(0)
    varies = values.amax(0) > values.amin(0)
    r2 = 1 - errors[varies] / values[:, varies].var(0, correction=0) if varies.any() else errors * math.nan
    undefined, rmse = torch.full_like(errors, math.nan), math.sqrt(errors.mean())
    return Evaluation(math.nan, math.nan, undefined, undefined, undefined, r2=float(r2.mean()), rmse=rmse)


def _column_of(frame: Any, name: str) -> Targets:
    if name not in (frame_names(frame) or ()):
        raise ValueError(f"y names the column {name!r}, which x does not have")
    return frame[name]


def _as_indices(model: SparsePerceptron, y: Targets) -> Targets:
    """Text is always labels. Numbers are labels only for a model of `fit`, and only if all are among its own."""
    if model.class_names is None or model._loss.is_regression or is_sparse(y) or np.ndim(y) != 1:  # type: ignore[arg-type]
        return y
    labels = y.numpy(force=True) if isinstance(y, Tensor) else np.asarray(y)
    if labels.dtype.kind in "OUS" and len(labels) and isinstance(labels[0], str | bytes):
        return class_indices(labels.astype(str), model.encoder.classes)
    is_typed = model.encoder.reading.label_type not in (None, "text")
    if is_typed and np.isin(labels, user_labels(model.encoder)).all():
        return class_indices(labels, model.encoder.classes)
    return y


class RunningBaseline:
    """Learns its answer from labels, which may come in parts."""

    def __init__(self, loss: Loss, n_outputs: int) -> None:
        self._loss, self._n_outputs = loss, n_outputs
        self._weight, self._n_rows, self._is_matrix = 0.0, 0, False
        # Of the targets less those of the first row, so that an offset costs no digits.
        self._first, self._weighted_sums, self._sums, self._squares = torch.zeros(
            4, n_outputs, dtype=torch.float64, device="cpu"
        )

    def add(self, y: np.ndarray, weights: np.ndarray | None = None) -> "RunningBaseline":
        labels = self._checked(y)
        shares = torch.from_numpy(np.ones(len(labels)) if weights is None else np.array(weights))
        if labels.shape[1] < self._n_outputs:
            self._weighted_sums += torch.bincount(labels[:, 0], shares, self._n_outputs)
            self._sums += torch.bincount(labels[:, 0], minlength=self._n_outputs)
        else:
            self._is_matrix = True
            values = (labels if self._loss.is_regression else targets(labels, self._n_outputs)).double()
            if self._loss.is_regression and not self._n_rows:
                self._first = values[0].clone()
            values = values - self._first
            self._weighted_sums += shares @ values
            self._sums += values.sum(0)
            self._squares += values.square().sum(0)
        self._weight += float(shares.sum())
        self._n_rows += len(labels)
        return self

    @property
    def scores(self) -> Tensor:
        """[outputs]."""
        means = self._first + self._weighted_sums / self._weight
        if self._loss.is_regression:
            return means
        if self._is_matrix or self._loss.multilabel:
            return means.logit(1e-12)
        logs = means.clamp(min=1e-12).log()
        return logs - logs.topk(2).values.mean()  # so that only the commonest class fires

    def on(self, y: np.ndarray) -> Evaluation | None:
        """None if it has learned from nothing, as is the next."""
        if not self._weight:
            return None
        labels = self._checked(y)
        blocks = self.scores.expand(len(labels), -1).split(max(1, BLOCK_VALUES // self._n_outputs))
        with warnings.catch_warnings(action="ignore"):  # the model's own evaluation has said it
            return evaluate_scores(self._loss, blocks, labels, self._n_outputs)

    def on_own_rows(self) -> Evaluation | None:
        """As far as its sums can tell."""
        if not self._weight:
            return None
        means = self._sums / self._n_rows
        if self._loss.is_regression:
            variance = float((self._squares / self._n_rows - means.square()).mean())
            return replace(UNDEFINED, r2=0.0, rmse=math.sqrt(max(variance, 0)))
        if self._is_matrix and self._n_outputs > 1:
            return replace(UNDEFINED, balanced_accuracy=0.5)
        commonest = max(float(means.max()), 1 - float(means.sum()))
        return replace(UNDEFINED, balanced_accuracy=0.5, accuracy=commonest)

    def _checked(self, y: np.ndarray) -> Tensor:
        return checked_targets(y, len(y), self._n_outputs, are_values=self._loss.is_regression).cpu()


def warn_if_no_better(figures: Evaluation, baseline: Evaluation | None) -> None:
    if baseline is None:
        return
    if figures.rmse >= baseline.rmse * (1 - 1e-6):
        errors = f"RMSE {figures.rmse:.6g} against {baseline.rmse:.6g}"
        warn_the_caller(f"the model is no better than always giving the mean: {errors}")
    elif figures.accuracy <= baseline.accuracy:
        warn_the_caller(
            f"the model is no better than always giving the commonest class: accuracy {figures.accuracy:.4f} "
            f"against {baseline.accuracy:.4f} (its balanced accuracy is {figures.balanced_accuracy:.4f})"
        )
