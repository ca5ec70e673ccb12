"""From y to a loss and its targets. Each rank describes its own y, and all decide alike from the descriptions."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.notes import warn_the_caller
from ..common.ranks import Ranks
from ..losses import Loss, SigmoidLoss, SoftmaxLoss, SquaredLoss

MAX_CLASSES = 2**17


class Description(NamedTuple):
    n_columns: int
    lowest: float
    highest: float
    is_whole: bool
    is_one_hot: bool

    @classmethod
    def of(cls, y: Tensor) -> "Description | None":
        """`y` is [rows, columns] of floats. None without rows."""
        if not len(y):
            return None
        facts = [y.min(), y.max(), (y == y.round()).all(), (y.sum(1) == 1).all()]
        lowest, highest, is_whole, is_one_hot = torch.stack([fact.to(y.dtype) for fact in facts]).tolist()
        return cls(y.shape[1], lowest, highest, bool(is_whole), bool(is_one_hot))

    @classmethod
    def joined(cls, parts: list["Description"]) -> "Description":
        n_columns, lowest, highest, is_whole, is_one_hot = zip(*parts, strict=True)
        if len(set(n_columns)) > 1:
            raise ValueError(f"y has a different number of columns on different ranks: {list(n_columns)}")
        return cls(n_columns[0], min(lowest), max(highest), all(is_whole), all(is_one_hot))

    @property
    def is_binary(self) -> bool:
        return self.is_whole and self.lowest >= 0 and self.highest <= 1


def chosen_loss(y: Description, name: str | None) -> tuple[Loss, int]:
    """Also the number of outputs."""
    is_matrix = y.n_columns > 1
    if name == "squared" or (name is None and not (y.is_binary if is_matrix else y.is_whole)):
        return SquaredLoss(), y.n_columns
    if is_matrix:
        if not y.is_binary or (name == "softmax" and not y.is_one_hot):
            wanted = "one 1 in each row, and 0 elsewhere" if name == "softmax" else "only 0 and 1"
            raise ValueError(f"for the {name} loss, a matrix y must hold {wanted}")
        is_softmax = y.is_one_hot and name != "sigmoid"
        return SoftmaxLoss() if is_softmax else SigmoidLoss(multilabel=True), y.n_columns
    if not y.is_whole or y.lowest < 0 or y.highest >= MAX_CLASSES:
        raise ValueError(
            f"y runs from {y.lowest:g} to {y.highest:g}, but classes are the whole numbers 0, 1, 2 and so on; "
            "number them so, or give loss='squared' for a regression"
        )
    if y.lowest == y.highest:
        raise ValueError(f"y has only the class {y.lowest:g}; at least two are needed")
    if y.is_binary and name != "softmax":
        return SigmoidLoss(), 1
    return SigmoidLoss(multilabel=True) if name == "sigmoid" else SoftmaxLoss(), int(y.highest) + 1


def class_targets(y: Tensor, n_outputs: int, weights: Tensor, ranks: Ranks, *, is_guessed: bool) -> Tensor:
    """bool [outputs, rows]. If the loss `is_guessed`, whole numbers with many gaps may be no classes."""
    if y.shape[1] == n_outputs > 1:
        return y.T != 0
    classes = y[:, 0].long()
    totals = ranks.total(weights.new_zeros(max(2, n_outputs)).scatter_add_(0, classes, weights))
    present = int(totals.count_nonzero())
    if present < 2:
        raise ValueError("only one class of y has any sample_weight; at least two are needed")
    if is_guessed and n_outputs - present > 1 + n_outputs / 5:
        raise ValueError(
            f"y holds {present:,} different whole numbers up to {n_outputs - 1:,}, which may be classes or a "
            "measurement; give loss='softmax' or loss='squared'"
        )
    if present < n_outputs:
        warn_the_caller(f"{n_outputs - present:,} of the classes 0 to {n_outputs - 1:,} have no row to learn from")
    return classes == torch.arange(max(2, n_outputs), device=y.device)[-n_outputs:, None]


def balanced(weights: Tensor, targets: Tensor, loss: Loss, ranks: Ranks) -> Tensor:
    """[1 or outputs, rows]: the weights, scaled so that each class, or each side of each label, has an equal share."""
    total, positives = ranks.total(weights.sum()), ranks.total(targets @ weights)
    if isinstance(loss, SoftmaxLoss):
        gains = (total / (positives.count_nonzero() * positives)).nan_to_num(0, 0)
        return (weights * (gains @ targets))[None]
    negatives = ranks.total((1 - targets) @ weights)
    own_sides = torch.where(targets > 0, positives[:, None], negatives[:, None])
    return (weights * total / (2 * own_sides)).nan_to_num(0, 0)
