"""Each rank's rows and targets, standardised like those of all the others, and the problems that are made of them."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..common.checks import FLOAT32_MAX
from ..common.devices import require_memory, widest_type
from ..common.ranks import Ranks
from ..common.text import warn_the_caller
from ..constraints import Constraints
from ..data import Batch, Facts
from ..data.arrays import Inputs, Targets, as_tensor, cast, count_inputs, dense_block, device_of, is_sparse, narrowed
from ..data.batch import as_classes, as_values, checked, doubt_regression
from ..losses import LOSSES, Loss, choose_loss, count_outputs
from ..wiring import Wiring
from .design import Design, Scaling
from .gram_problem import GramProblem, Moments
from .problem import Problem, effort_for
from .row_problem import RowProblem
from .scaling import column_scaling, without_spikes

MAX_CLASSES, MAX_BUDGET = 2**17, 10_000
_FEWEST_COUNTS = 8
_MOST_EXPANDED_VALUES = 2**27
_MOST_GRAM_VALUES = 2**25
_MOST_COLUMNS_PER_ROW = 4  # beyond that, the covariance would be far larger than x
_LIGHTEST = 1e-300
_ROW_ARRAYS, _HESSIAN_ARRAYS = 12, 6
_GATHER_COST = 60  # of one value, in multiplications


class PathOptions(NamedTuple):
    """Those of `fit_path`. The columns in `unscaled` are only centred, so the penalty is on their raw weights."""

    constraints: Constraints | None
    loss: str | None
    l2: float | str
    balance: str
    seed: int
    device: str | torch.device | None
    unscaled: np.ndarray | None = None
    exchanges_up_to: float = math.inf  # a larger budget gets forward selection alone
    mask: ArrayLike | None = None
    warns_of_spikes: bool = True


def guessed_loss(y: Facts, name: str | None) -> tuple[Loss, int]:
    """Also the number of outputs. Without a name, whole numbers are classes and fractions a regression."""
    if name is None and not (y.is_binary if y.is_matrix else y.is_whole):
        name = "squared"
        doubt_regression(y)
    if name is not None and LOSSES[name].is_regression:
        return choose_loss(name, y.n_columns), y.n_columns
    if y.is_matrix or (name == "sigmoid" and y.are_shares and not y.is_whole):
        if not y.are_shares or (name == "softmax" and not y.adds_up):
            wanted = "one 1 in each row, or shares that add up to 1" if name == "softmax" else "only 0 and 1, or shares"
            raise ValueError(f"for the {name} loss, a matrix y must hold {wanted}")
        return choose_loss(name, y.n_columns, multilabel=y.is_multilabel), y.n_columns
    if not y.is_whole or y.lowest < 0 or y.highest >= MAX_CLASSES:
        raise ValueError(
            f"y runs from {y.lowest:g} to {y.highest:g}, but classes are the whole numbers 0, 1, 2 and so on; "
            "number them so, or give loss='squared' for a regression"
        )
    if y.lowest == y.highest:
        raise ValueError(f"y has only the class {y.lowest:g}; at least two are needed")
    n_outputs = count_outputs(name, int(y.highest) + 1)
    return choose_loss(name, n_outputs), n_outputs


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
    if is_guessed and _look_like_counts(totals):
        warn_the_caller("y is learned as classes, but looks like counts; give loss='softmax' or loss='squared'")
    return classes == torch.arange(max(2, n_outputs), device=y.device)[-n_outputs:, None]


def _look_like_counts(totals: Tensor) -> bool:
    """Whether the sizes of many classes rise to one peak, and fall from it to almost nothing."""
    if len(totals) < _FEWEST_COUNTS:
        return False
    peak = totals.max()
    return bool((totals.diff().abs().sum() < 2.5 * peak) & (20 * totals[-1] < peak) & (2 * totals[0] < peak))


def balanced(weights: Tensor, targets: Tensor, loss: Loss, ranks: Ranks) -> Tensor:
    """[1 or outputs, rows]: the weights, scaled so that each class, or each side of each label, has an equal share."""
    total, positives = ranks.total(weights.sum()), ranks.total(targets @ weights)
    if loss.is_coupled:
        gains = (total / (positives.count_nonzero() * positives)).nan_to_num(0, 0)
        return (weights * (gains @ targets))[None]
    negatives = ranks.total((1 - targets) @ weights)
    own_sides = torch.where(targets > 0, positives[:, None], negatives[:, None])
    return (weights * total / (2 * own_sides)).nan_to_num(0, 0)


def checked_dense(x: Inputs, y: Targets, sample_weight: ArrayLike | None, loss: str | None = None) -> Batch:
    """One rank's rows. They may be none."""
    given: Any = x if is_sparse(x) else as_tensor("x", x)
    shape = tuple(given.shape)
    if len(shape) < 2 or 0 in shape[1:]:
        raise ValueError(f"x must have shape [rows, columns], not {shape}")
    if is_sparse(x) and math.prod(shape) > _MOST_EXPANDED_VALUES:
        raise ValueError(
            f"fit_path works on dense rows, and this sparse matrix would hold {math.prod(shape):,} values; "
            "Trainer(..., Constraints(nonzeros=k), rule='logistic') takes it as it is"
        )
    batch = checked(given, y, sample_weight, count_inputs(given), largest=FLOAT32_MAX / 2)  # so that spans are finite
    as_values(batch)
    if loss in ("softmax", "sigmoid") or (loss is None and batch.facts.is_whole and not batch.facts.is_matrix):
        batch = as_classes(batch, None, is_whole_set=True)
    if is_sparse(x):
        batch = batch._replace(x=dense_block(narrowed(batch.x, device_of(x), keep_double=True), 0, shape[0]))
    return batch


class Examples:
    """The rows of this rank, standardised like those of all the others.

    Attributes:
        first_row: the number of rows on the ranks before this one.
        n_rows, mean_weight: over the rows of all ranks that have a weight.
        target_scaling: of a regression's targets, which the solver sees standardised too.
    """

    def __init__(self, batch: Batch, options: PathOptions, size: int, device: torch.device, ranks: Ranks) -> None:
        # Without float64 on the device, wide numbers from the host are centred before they leave it.
        home = batch.x.device if widest_type(device) == torch.float32 and batch.x.is_cpu else device
        loss, balance, unscaled = options.loss, options.balance, options.unscaled
        y = cast(batch.y, home, widest_type(home))
        weights = y.new_ones(len(y)) if batch.weights is None else cast(batch.weights, home, y.dtype).contiguous()
        is_double = batch.x.dtype == torch.float64 and len(y) > 0
        own = batch.facts, int(weights.count_nonzero()), float(weights.sum()), is_double
        facts, counts, totals, are_double = zip(*ranks.gather(lambda: own), strict=True)
        self.ranks, self.first_row = ranks, sum(each.n_rows for each in facts[: ranks.rank])
        self.n_rows = sum(counts)
        if not self.n_rows:
            raise ValueError("there is nothing to learn from: x has no rows, or sample_weight is 0 for all")
        self.mean_weight = sum(totals) / self.n_rows
        if not _LIGHTEST < self.mean_weight < math.inf:
            raise ValueError(f"the mean of sample_weight is {self.mean_weight:g}; scale it to about 1")
        of_all = Facts.joined(facts)
        self.loss, n_outputs = guessed_loss(of_all, loss)
        self.wiring = Wiring.of((n_outputs, batch.x.shape[1]), options.mask)
        _require_room(n_outputs, len(y), size, device)
        self.loss.check_balance(balance)
        self._are_soft = not (self.loss.is_regression or of_all.is_whole)
        if self._are_soft and balance != "none":
            raise ValueError("balance needs hard labels; for soft ones, use sample_weight")

        dtype = widest_type(device) if any(are_double) else torch.float32
        y, weights = y.reshape(len(y), of_all.n_columns), weights / self.mean_weight
        self.target_scaling: Scaling | None = None
        if self.loss.is_regression:
            self.target_scaling = centres, scales, varies = column_scaling(y, weights, ranks, home)
            targets = ((y - centres) / scales * varies).clamp(-1e12, 1e12).T
        elif self._are_soft:
            targets = (y / y.sum(1, keepdim=True) if self.loss.is_coupled else y).T
        else:
            targets = class_targets(y, n_outputs, weights, ranks, is_guessed=loss is None)
        self._targets = targets.to(dtype).to(device).contiguous()
        scaling = column_scaling(batch.x, weights, ranks, home)
        scaling, self.spikes = without_spikes(batch.x, weights, scaling, ranks)
        if unscaled is not None:
            scaling = scaling._replace(scales=scaling.scales.masked_fill(torch.from_numpy(unscaled).to(home), 1))
        design = Design(batch.x, scaling, dtype, device)
        self.design = design.cached(is_mostly_used=4 * n_outputs * size >= design.width)
        self.effort = effort_for(n_outputs, self.n_rows, is_quadratic=self.loss.is_quadratic)
        self._uses_gram = design.width <= _MOST_COLUMNS_PER_ROW * self.n_rows and _is_gram_cheaper(
            self.loss, design.width, n_outputs, size, self.effort.shortlist
        )
        self._row_weights = None if batch.weights is None else weights.to(dtype).to(device)
        self._weights = None if self._row_weights is None else self._row_weights[None]
        if balance != "none":
            self._weights = balanced(weights.to(dtype).to(device), self._targets, self.loss, ranks)

    def problem(self, held_out: Tensor | None = None) -> Problem:
        """`held_out` is a mask on the host, of rows to leave out."""
        if not (self._uses_gram and self.loss.is_quadratic):
            covariance = self._covariance if self._uses_gram else None
            return self.row_problem(None if held_out is None else ~held_out, covariance)
        moments = self._moments
        if held_out is not None:
            rows = held_out.nonzero()[:, 0]
            moments = moments.without(Moments.of(self.design, self._targets, self._row_weights, self.ranks, rows))
        return GramProblem(self.design, moments, self.ranks)

    def problem_without_spikes(self) -> Problem:
        assert self.spikes is not None
        if self._uses_gram and self.loss.is_quadratic:
            return GramProblem(self.design, self._moments_without_spikes(self._targets), self.ranks)
        return self.problem(held_out=self.spikes.rows)

    def row_problem(self, is_used: Tensor | None, covariance: Tensor | None = None) -> RowProblem:
        weights = self._weights
        if is_used is not None:
            mask = is_used.to(self.design.dtype).to(self.design.device)[None]
            weights = mask if weights is None else weights * mask
        return RowProblem(
            self.design, self.loss, self._targets, weights, self.ranks, covariance, are_soft=self._are_soft
        )

    @cached_property
    def _moments(self) -> Moments:
        targets = self._targets if self.loss.is_quadratic else self._targets[:0]
        return Moments.of(self.design, targets, self._row_weights, self.ranks)

    @cached_property
    def _covariance(self) -> Tensor:
        moments = self._moments if self.spikes is None else self._moments_without_spikes(self._targets[:0])
        return moments.gram / self.n_rows

    def _moments_without_spikes(self, targets: Tensor) -> Moments:
        assert self.spikes is not None
        return Moments.of(self.design, targets, self._row_weights, self.ranks, (~self.spikes.rows).nonzero()[:, 0])


def _require_room(n_outputs: int, n_rows: int, size: int, device: torch.device) -> None:
    needed = n_outputs * (4 * _ROW_ARRAYS * n_rows + 8 * _HESSIAN_ARRAYS * size**2)
    what = f"{n_outputs:,} outputs with {size:,} weights each, on {n_rows:,} rows,"
    require_memory(needed, device, what, "take fewer, or a Trainer with the newton or the logistic rule")


def _is_gram_cheaper(loss: Loss, width: int, n_outputs: int, size: int, shortlist: int) -> bool:
    """Whether the products of all pairs of columns cost less than what they spare. Both grow alike with the rows."""
    spared = n_outputs * size * (size / 2 + shortlist) * (size / 2 + _GATHER_COST)  # Hessians from all rows
    if loss.is_quadratic:
        spared += n_outputs * size * width  # and slopes
    return width**2 <= min(spared, _MOST_GRAM_VALUES)
