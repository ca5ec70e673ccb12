"""What a model's scores mean: the loss that they were trained under, and how they become predictions.

Scores and targets are [rows, outputs], with the outputs along `axis` where a method takes one. A target is 0 or 1,
except under the squared loss.
"""

from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

Scores = TypeVar("Scores", Tensor, np.ndarray)


@dataclass(frozen=True)
class Loss:
    """`multilabel` says that each output answers on its own. Otherwise the largest score names the class."""

    name: ClassVar[str]
    has_probabilities: ClassVar[bool] = False
    is_regression: ClassVar[bool] = False
    has_raw_units: ClassVar[bool] = True  # whether the weights are per unit of their columns, and may need float64
    multilabel: bool = False

    def value(self, scores: Tensor, targets: Tensor, axis: int = -1) -> Tensor:
        """Terms whose sum along `axis` is the loss of a row."""
        raise NotImplementedError

    def expected(self, scores: Tensor, axis: int = -1) -> Tensor:
        """The targets that these scores stand for."""
        raise NotImplementedError

    def gradient(self, expected: Tensor, targets: Tensor) -> Tensor:
        """Of the loss by the scores, from their `expected` targets."""
        return expected - targets

    def curvature(self, expected: Tensor) -> Tensor:
        """The diagonal of the second derivative."""
        return torch.addcmul(expected, expected, expected, value=-1)

    def reported(self, scores: Tensor, targets: Tensor) -> float:
        """The sum over the rows, as reports give it: outputs that answer on their own count by their mean."""
        return float(self.value(scores, targets).mean(-1).sum())

    def fires(self, scores: Tensor) -> Tensor:
        """Which outputs say yes."""
        return scores > 0

    def decision(self, scores: Scores) -> Scores:
        """A class for each row, or a 0/1 matrix if `multilabel`. A single output answers for the second of two."""
        if scores.shape[1] == 1:
            return (scores[:, 0] > 0) * 1
        return (scores > 0) * 1 if self.multilabel else scores.argmax(1)

    def probabilities(self, scores: Tensor) -> Tensor:
        """A column for each class or label."""
        return self.expected(torch.cat([-scores, scores], 1) if scores.shape[1] == 1 else scores)


class PerceptronLoss(Loss):
    """Rosenblatt's criterion: the size of each score that has the wrong sign."""

    name, has_raw_units = "perceptron", False

    def value(self, scores: Tensor, targets: Tensor, axis: int = -1) -> Tensor:
        return (scores * (1 - 2 * targets)).clamp(min=0)

    def expected(self, scores: Tensor, axis: int = -1) -> Tensor:
        return self.fires(scores).to(scores.dtype)


class SigmoidLoss(Loss):
    """The log loss of each output on its own."""

    name, has_probabilities = "sigmoid", True

    def value(self, scores: Tensor, targets: Tensor, axis: int = -1) -> Tensor:
        return -logsigmoid(scores * (2 * targets - 1))

    def expected(self, scores: Tensor, axis: int = -1) -> Tensor:
        return scores.sigmoid()


class SoftmaxLoss(Loss):
    """The log loss of one class among several. Only the differences of the scores count."""

    name, has_probabilities = "softmax", True

    def value(self, scores: Tensor, targets: Tensor, axis: int = -1) -> Tensor:
        return scores.log_softmax(axis).mul(targets).neg()

    def expected(self, scores: Tensor, axis: int = -1) -> Tensor:
        return scores.softmax(axis)

    def reported(self, scores: Tensor, targets: Tensor) -> float:
        return float(self.value(scores, targets)[targets != 0].sum())

    def fires(self, scores: Tensor) -> Tensor:
        return scores.argmax(-1, keepdim=True) == torch.arange(scores.shape[-1], device=scores.device)


class SquaredLoss(Loss):
    """Half the squared error. The scores are the predictions."""

    name, is_regression = "squared", True

    def value(self, scores: Tensor, targets: Tensor, axis: int = -1) -> Tensor:
        return (scores - targets).square() / 2

    def expected(self, scores: Tensor, axis: int = -1) -> Tensor:
        return scores

    def curvature(self, expected: Tensor) -> Tensor:
        return torch.ones_like(expected)

    def decision(self, scores: Scores) -> Scores:
        return scores[:, 0] if scores.shape[1] == 1 else scores


def classification_loss(n_outputs: int, *, logistic: bool, multilabel: bool) -> Loss:
    """From the two flags by which files and old pickles name it."""
    if not logistic:
        return PerceptronLoss(multilabel)
    return SigmoidLoss(multilabel) if multilabel or n_outputs == 1 else SoftmaxLoss()
