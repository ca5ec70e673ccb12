"""Balanced and top-1 accuracy, and the errors of a regression."""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.arrays import Inputs, Rows, Targets, as_labels, as_values, targets
from ..preprocessing.encoder import align_targets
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


def evaluate(model: SparsePerceptron, x: Inputs, y: Targets) -> Evaluation:
    """Score x [rows, inputs] on the model's device, against y: class indices, a 0/1 matrix, or values.

    >>> model = SparsePerceptron(n_inputs=1, n_outputs=1)
    >>> model.weight[0, 0] = 1
    >>> evaluate(model, [[1], [-1], [-1], [-1]], [1, 1, 0, 0]).balanced_accuracy
    0.75
    """
    rows = model._checked(x)
    if model._loss.is_regression:
        return _evaluate_regression(
            model, rows, as_values(align_targets(model.encoder, y), rows.shape[0], model.n_outputs)
        )
    labels = as_labels(align_targets(model.encoder, y), rows.shape[0], model.n_outputs)
    return evaluate_examples(model, rows, labels.to(model.bias.device))


@torch.no_grad()
def evaluate_examples(model: SparsePerceptron, rows: Rows, labels: Tensor) -> Evaluation:
    loss = model._loss
    has_one_class = labels.shape[1] < model.n_outputs and not loss.multilabel
    counts = torch.zeros(3, model.n_outputs, dtype=torch.int64, device=labels.device)
    right, log_loss, top = counts.new_zeros(()), 0.0, 0
    for scores in model._score_blocks(rows):
        block = labels[top : top + len(scores)]
        wanted, fired = targets(block, model.n_outputs), loss.fires(scores)
        counts += torch.stack([wanted, wanted & fired, ~(wanted | fired)]).sum(1)
        right += (loss.decision(scores) == block[:, 0] if has_one_class else (wanted == fired).all(1)).sum()
        log_loss += loss.reported(scores, wanted.to(scores.dtype)) if loss.has_probabilities else math.nan
        top += len(scores)
    positives, true_positives, true_negatives = counts.cpu().double()
    positive_rate, negative_rate = true_positives / positives, true_negatives / (top - positives)
    balanced = (positive_rate + negative_rate) / 2
    if undefined := balanced.isnan().nonzero().flatten().tolist():
        warnings.warn(
            f"balanced accuracy is undefined for outputs {undefined}, which lack a positive or a negative example; "
            "the mean leaves them out",
            stacklevel=4,
        )
    return Evaluation(
        balanced_accuracy=float(balanced.nanmean()),
        accuracy=int(right) / top,
        output_balanced_accuracy=balanced,
        true_positive_rate=positive_rate,
        true_negative_rate=negative_rate,
        log_loss=log_loss / top,
    )


@torch.no_grad()
def _evaluate_regression(model: SparsePerceptron, rows: Rows, values: Tensor) -> Evaluation:
    values = values.cpu().double()
    errors = (torch.cat(list(model._score_blocks(rows))).cpu().double() - values).square().mean(0)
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
