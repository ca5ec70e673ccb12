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

from .common.checks import check_choice

Scores = TypeVar("Scores", Tensor, np.ndarray)


@dataclass(frozen=True)
class Loss:
    """`multilabel` says that each output answers on its own. Otherwise the largest score names the class."""

    name: ClassVar[str]
    format_version: ClassVar[int] = 3  # the oldest that can name it
    has_probabilities: ClassVar[bool] = False
    is_regression: ClassVar[bool] = False
    is_quadratic: ClassVar[bool] = False  # then one Newton step is exact
    is_coupled: ClassVar[bool] = False  # then the loss of one output depends on the others
    has_raw_units: ClassVar[bool] = True  # whether the weights are per unit of their columns, and may need float64
    multilabel: bool = False

    @property
    def figures(self) -> dict[str, str]:
        """The fields of an `Evaluation` that reports give, with their titles. The first is the main one."""
        return {"r2": "R²", "rmse": "RMSE"} if self.is_regression else {"accuracy": "accuracy", "log_loss": "log loss"}

    def check_balance(self, balance: str) -> None:
        if self.is_regression and balance != "none":
            raise ValueError("balance applies to classes, but this is a regression; use sample_weight")

    def value(self, scores: Tensor, targets: Tensor, axis: int = -1) -> Tensor:
        """Terms whose sum along `axis` is the loss of a row."""
        raise NotImplementedError

    def soft_value(self, scores: Tensor, targets: Tensor, axis: int = -1) -> Tensor:
        """The same for targets that may lie between 0 and 1."""
        return self.value(scores, targets, axis)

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
        """A class for each row, or a 0/1 matrix if `multilabel`. A single output answers for the second of two.

        A regression gives its scores.
        """
        if self.is_regression:
            return scores[:, 0] if scores.shape[1] == 1 else scores
        if scores.shape[1] == 1:
            return (scores[:, 0] > 0) * 1
        return (scores > 0) * 1 if self.multilabel else scores.argmax(1)

    def probabilities(self, scores: Tensor) -> Tensor:
        """A column for each class or label."""
        return self.expected(torch.cat([-scores, scores], 1) if scores.shape[1] == 1 else scores)


class PerceptronLoss(Loss):
    """Rosenblatt's criterion: the size of each score that has the wrong sign."""

    name, format_version, has_raw_units = "perceptron", 1, False

    def value(self, scores: Tensor, targets: Tensor, axis: int = -1) -> Tensor:
        return (scores * (1 - 2 * targets)).clamp(min=0)

    def expected(self, scores: Tensor, axis: int = -1) -> Tensor:
        return self.fires(scores).to(scores.dtype)


class SigmoidLoss(Loss):
    """The log loss of each output on its own."""

    name, format_version, has_probabilities = "sigmoid", 2, True

    def value(self, scores: Tensor, targets: Tensor, axis: int = -1) -> Tensor:
        return -logsigmoid(scores * (2 * targets - 1))

    def soft_value(self, scores: Tensor, targets: Tensor, axis: int = -1) -> Tensor:
        return -torch.lerp(logsigmoid(-scores), logsigmoid(scores), targets)

    def expected(self, scores: Tensor, axis: int = -1) -> Tensor:
        return scores.sigmoid()


class SoftmaxLoss(Loss):
    """The log loss of one class among several. Only the differences of the scores count."""

    name, format_version, has_probabilities, is_coupled = "softmax", 2, True, True

    def value(self, scores: Tensor, targets: Tensor, axis: int = -1) -> Tensor:
        return scores.log_softmax(axis).mul(targets).neg()

    def expected(self, scores: Tensor, axis: int = -1) -> Tensor:
        return scores.softmax(axis)

    def reported(self, scores: Tensor, targets: Tensor) -> float:
        return float(self.value(scores, targets)[targets != 0].sum())

    def fires(self, scores: Tensor) -> Tensor:
        return torch.zeros_like(scores, dtype=torch.bool).scatter_(-1, scores.argmax(-1, keepdim=True), True)


class SquaredLoss(Loss):
    """Half the squared error. The scores are the predictions."""

    name, is_regression, is_quadratic = "squared", True, True

    def value(self, scores: Tensor, targets: Tensor, axis: int = -1) -> Tensor:
        return (scores - targets).square() / 2

    def expected(self, scores: Tensor, axis: int = -1) -> Tensor:
        return scores

    def curvature(self, expected: Tensor) -> Tensor:
        return torch.ones_like(expected)


LOSSES: dict[str, type[Loss]] = {loss.name: loss for loss in (SoftmaxLoss, SigmoidLoss, SquaredLoss, PerceptronLoss)}


def choose_loss(name: str | None, n_outputs: int, *, multilabel: bool = False) -> Loss:
    """The one way to a loss. Without a name, it is the log loss that suits these outputs."""
    kind = LOSSES[name or ("sigmoid" if multilabel or n_outputs == 1 else "softmax")]
    if kind.is_regression or kind.is_coupled:
        return kind()
    return kind(multilabel or (kind.has_probabilities and n_outputs > 1))


def count_outputs(name: str | None, n_classes: int) -> int:
    """For class indices. One output serves two classes, unless the loss compares the outputs."""
    return 1 if n_classes == 2 and name not in ("softmax", "perceptron") else n_classes


def check_loss(name: str | None) -> str | None:
    """For the solvers that need a curvature."""
    return None if name is None else check_choice("loss", name, [each for each in LOSSES if each != "perceptron"])
