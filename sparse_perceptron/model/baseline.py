"""The figures of always giving the commonest class or the mean, which any model must beat."""

import math
import warnings
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..common.notes import warn_the_caller
from ..data.arrays import targets
from ..losses import Loss
from .linear import BLOCK_VALUES
from .metrics import UNDEFINED, Evaluation, checked_targets, evaluate_scores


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
        return checked_targets(self._loss, y, len(y), self._n_outputs).cpu()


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
