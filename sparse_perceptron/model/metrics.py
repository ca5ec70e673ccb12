"""Balanced and top-1 accuracy, and the errors of a regression."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.notes import warn_the_caller
from ..data.arrays import Inputs, Rows, Targets, as_labels, as_values, is_sparse, targets
from ..losses import Loss
from ..preprocessing.encoder import align_targets, user_labels
from ..preprocessing.labels import class_indices
from ..preprocessing.names import frame_names
from .linear import SparsePerceptron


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


def evaluate(model: SparsePerceptron, x: Inputs, y: Targets) -> Evaluation:
    """Score x [rows, inputs] on the model's device, against y: class indices, a 0/1 matrix, or values.

    For a model of `fit`, y may be as it was there: the user's own labels, or the name of their column.

    >>> model = SparsePerceptron(n_inputs=1, n_outputs=1)
    >>> model.weight[0, 0] = 1
    >>> evaluate(model, [[1], [-1], [-1], [-1]], [1, 1, 0, 0]).balanced_accuracy
    0.75
    """
    if isinstance(y, str):
        y = _column_of(x, y)
    return evaluate_indices(model, x, _as_indices(model, align_targets(model.encoder, y)))


def evaluate_indices(model: SparsePerceptron, x: Inputs, y: Targets) -> Evaluation:
    """Classes are given by their indices, whatever their names."""
    rows = model._checked(x)
    return evaluate_examples(model, rows, checked_targets(model._loss, y, rows.shape[0], model.n_outputs))


def checked_targets(loss: Loss, y: Targets, n_rows: int, n_outputs: int) -> Tensor:
    return as_values(y, n_rows, n_outputs) if loss.is_regression else as_labels(y, n_rows, n_outputs)


@torch.no_grad()
def evaluate_examples(model: SparsePerceptron, rows: Rows, labels: Tensor) -> Evaluation:
    """`labels` are those of `checked_targets`."""
    labels = labels if model._loss.is_regression else labels.to(model.bias.device)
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
    undefined = torch.full_like(errors, math.nan)
    return Evaluation(
        balanced_accuracy=math.nan,
        accuracy=math.nan,
        output_balanced_accuracy=undefined,
        true_positive_rate=undefined,
        true_negative_rate=undefined,
        r2=float(r2.mean()),
        rmse=math.sqrt(errors.mean()),
    )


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
