"""Checks what each rank was given, so that a fault on one is raised on all, and makes problems of it."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..common.devices import resolve_device
from ..common.ranks import Ranks
from ..common.text import warn_the_caller
from ..data.arrays import (
    Inputs,
    Targets,
    as_rows,
    as_tensor,
    as_values,
    count_inputs,
    dense_block,
    device_of,
    is_sparse,
)
from ..losses import Loss, SigmoidLoss, SoftmaxLoss, SquaredLoss
from .design import Design, Scaling, column_scaling, row_blocks, widest_type
from .gram_problem import GramProblem, Moments
from .problem import Problem, effort_for
from .row_problem import RowProblem

MAX_CLASSES = 2**17
_MOST_EXPANDED_VALUES = 2**27
_MOST_GRAM_VALUES = 2**25
_GATHER_COST = 60  # of one value, in multiplications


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


class Given(NamedTuple):
    """One rank's rows, checked."""

    x: Tensor  # [rows, columns], as it came
    y: Tensor  # [rows, columns] of floats, on the device that holds the statistics
    weights: Tensor | None
    device: torch.device  # the one that works

    @classmethod
    def checked(
        cls, x: Inputs, y: Targets, sample_weight: ArrayLike | None, device: str | torch.device | None
    ) -> "Given":
        x = _dense(x)
        working = x.device if device is None else resolve_device(device, "auto")
        # Without float64 there, wide numbers from the host are centred before they leave it.
        is_narrow = widest_type(working) == torch.float32 and x.is_cpu
        home = x.device if is_narrow else working
        _require_finite(x)
        values = as_values(y, len(x))
        values = values.to(widest_type(home)).to(home) if values.is_cpu else values.to(home).to(widest_type(home))
        weights = None if sample_weight is None else _checked_weights(sample_weight, values)
        return cls(x, values, weights, working)

    def facts(self) -> "Facts":
        total = len(self.x) if self.weights is None else float(self.weights.sum())
        counted = len(self.x) if self.weights is None else int(self.weights.count_nonzero())
        is_double = self.x.dtype == torch.float64 and len(self.x) > 0
        return Facts(len(self.x), counted, total, is_double, Description.of(self.y))


class Facts(NamedTuple):
    """What a rank tells the others."""

    n_rows: int
    n_weighted_rows: int
    total_weight: float
    is_double: bool
    y: Description | None


class Examples:
    """The rows of this rank, standardised like those of all the others.

    Attributes:
        first_row: the number of rows on the ranks before this one.
        n_rows, mean_weight: over the rows of all ranks that have a weight.
        target_scaling: of a regression's targets, which the solver sees standardised too.
    """

    def __init__(
        self, given: Given, loss: str | None, balance: str, size: int, ranks: Ranks, unscaled: np.ndarray | None
    ) -> None:
        facts = ranks.gather(given.facts)
        self.ranks, self.first_row = ranks, sum(each.n_rows for each in facts[: ranks.rank])
        self.n_rows = sum(each.n_weighted_rows for each in facts)
        if not self.n_rows:
            raise ValueError("there is nothing to learn from: x has no rows, or sample_weight is 0 for all")
        self.mean_weight = sum(each.total_weight for each in facts) / self.n_rows
        description = Description.joined([each.y for each in facts if each.y is not None])
        self.loss, n_outputs = chosen_loss(description, loss)
        if self.loss.is_regression and balance != "none":
            raise ValueError("balance applies to classes, but this is a regression; use sample_weight")

        home, device = given.y.device, given.device
        dtype = widest_type(device) if any(each.is_double for each in facts) else torch.float32
        y = given.y if len(given.y) else given.y.new_zeros(0, description.n_columns)
        weights = y.new_ones(len(y)) if given.weights is None else given.weights / self.mean_weight
        self.target_scaling: Scaling | None = None
        if self.loss.is_regression:
            self.target_scaling = centres, scales, varies = column_scaling(y, weights, ranks, home)
            targets = ((y - centres) / scales * varies).clamp(-1e12, 1e12).T
        else:
            targets = class_targets(y, n_outputs, weights, ranks, is_guessed=loss is None)
        self._targets = targets.to(dtype).to(device).contiguous()
        scaling = column_scaling(given.x, weights, ranks, home)
        if unscaled is not None:
            scaling = scaling._replace(scales=scaling.scales.masked_fill(torch.from_numpy(unscaled).to(home), 1))
        design = Design(given.x, scaling, dtype, device)
        self.design = design.cached(is_mostly_used=4 * n_outputs * size >= design.width)
        self.effort = effort_for(n_outputs, self.n_rows, is_quadratic=self.loss.is_regression)
        self._uses_gram = _is_gram_cheaper(self.loss, design.width, n_outputs, size, self.effort.shortlist)
        self._row_weights = None if given.weights is None else weights.to(dtype).to(device)
        self._weights = None if self._row_weights is None else self._row_weights[None]
        if balance != "none":
            self._weights = balanced(weights.to(dtype).to(device), self._targets, self.loss, ranks)

    def problem(self, held_out: Tensor | None = None) -> Problem:
        """`held_out` is a mask on the host, of rows to leave out."""
        if not (self._uses_gram and self.loss.is_regression):
            covariance = self._covariance if self._uses_gram else None
            return self.row_problem(None if held_out is None else ~held_out, covariance)
        moments = self._moments
        if held_out is not None:
            rows = held_out.nonzero()[:, 0]
            moments = moments.without(Moments.of(self.design, self._targets, self._row_weights, self.ranks, rows))
        return GramProblem(self.design, moments, self.ranks)

    def row_problem(self, is_used: Tensor | None, covariance: Tensor | None = None) -> RowProblem:
        weights = self._weights
        if is_used is not None:
            mask = is_used.to(self.design.dtype).to(self.design.device)[None]
            weights = mask if weights is None else weights * mask
        return RowProblem(self.design, self.loss, self._targets, weights, self.ranks, covariance)

    @cached_property
    def _moments(self) -> Moments:
        targets = self._targets if self.loss.is_regression else self._targets[:0]
        return Moments.of(self.design, targets, self._row_weights, self.ranks)

    @cached_property
    def _covariance(self) -> Tensor:
        return self._moments.gram / self.n_rows


def _is_gram_cheaper(loss: Loss, width: int, n_outputs: int, size: int, shortlist: int) -> bool:
    """Whether the products of all pairs of columns cost less than what they spare. Both grow alike with the rows."""
    spared = n_outputs * size * (size / 2 + shortlist) * (size / 2 + _GATHER_COST)  # Hessians from all rows
    if loss.is_regression:
        spared += n_outputs * size * width  # and slopes
    return width**2 <= min(spared, _MOST_GRAM_VALUES)


def _dense(x: Inputs) -> Tensor:
    if is_sparse(x):
        n_rows, n_columns = x.shape[0], count_inputs(x)  # type: ignore[union-attr]
        if n_rows * n_columns > _MOST_EXPANDED_VALUES:
            raise ValueError(
                f"fit_path works on dense rows, and this sparse matrix would hold {n_rows * n_columns:,} values; "
                "Trainer(..., Constraints(nonzeros=k), rule='logistic') takes it as it is"
            )
        device = device_of(x)
        if not n_rows:
            return torch.zeros(0, n_columns, device=device)
        return dense_block(as_rows(x, n_columns, device, keep_double=True)[0], 0, n_rows)
    rows = as_tensor("x", x)
    if rows.ndim < 2 or 0 in rows.shape[1:]:
        raise ValueError(f"x must have shape [rows, columns], not {tuple(rows.shape)}")
    return rows.flatten(1)


def _require_finite(x: Tensor) -> None:
    if not x.is_floating_point() or not len(x):
        return
    limit = torch.finfo(torch.float32).max / 2  # so that a column's span is finite too
    ends = torch.stack([torch.stack(x[rows].aminmax()) for rows in row_blocks(*x.shape)]).abs().max()
    if float(ends) <= limit:
        return
    for rows in row_blocks(*x.shape):
        block = x[rows] if x.dtype == torch.float64 else x[rows].float()
        for row, column in (~(block.abs() <= limit)).nonzero()[:1].tolist():
            value = float(block[row, column])
            what = "NaN" if math.isnan(value) else f"{value:g}, which overflows float32"
            raise ValueError(
                f"x contains {what} (row {rows.start + row}, column {column}); replace or rescale such values"
            )


def _checked_weights(sample_weight: ArrayLike, like: Tensor) -> Tensor:
    weights = as_tensor("sample_weight", sample_weight)
    if weights.shape not in ((), (len(like),)):
        raise ValueError(
            f"sample_weight must have one entry for each of the {len(like)} rows, not shape {tuple(weights.shape)}"
        )
    weights = weights.to(like.dtype).to(like.device).expand(len(like))
    if not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError("sample_weight must be finite and not negative")
    return weights
