"""Models of given sizes: by the greedy solver as far as it is affordable, and by the online rule beyond."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..common.checks import check_float
from ..constraints import Constraints, as_constraints, budget, given
from ..data import Batch
from ..data.arrays import device_of
from ..greedy.examples import PathOptions
from ..greedy.path import path_steps
from ..model import SparsePerceptron
from ..model.building import widened
from ..rules import LogisticRule, RegressionRule
from ..trainer import Trainer

_MOST_SPARSE_COLUMNS = 512  # in use; with more, a good model needs more weights than the greedy solver can afford
_ONLINE_LOSSES = ("softmax", "sigmoid", "squared")
_MOST_DENSE_VALUES = 2**27
_GREEDY_WORK = 3e11  # outputs * rows * size**3
_ALWAYS_GREEDY, _NEVER_GREEDY = 32, 512  # sizes
_LARGEST_SPARSE_GREEDY = 96  # the cost of a path grows with the fourth power, and the online rule does as well there
_TRIAL_EXCHANGES_UP_TO = 4  # in larger models they gain little, and take most of the time
_SPARSE_WORK, _FEWEST_PASSES = 8e6, 5  # non-zeros that an online fit learns, unless that is fewer passes


class Solver:
    """For these rows, or some of them. `options.loss` must be given.

    Attributes:
        most_weights: that an output can have.
    """

    def __init__(self, rows: Batch, n_outputs: int, options: PathOptions) -> None:
        self.n_outputs, self._options = n_outputs, options
        n_rows, self._n_inputs = rows.x.shape
        constraints = as_constraints(options.constraints)
        self._columns = None  # those that the greedy solver gets, if not all
        width = self._n_inputs
        affordable = (_GREEDY_WORK / (n_outputs * n_rows)) ** (1 / 3)
        self._largest_greedy = _NEVER_GREEDY if options.loss == "squared" else max(_ALWAYS_GREEDY, affordable)
        self._largest_greedy = min(self._largest_greedy, _NEVER_GREEDY)
        if hasattr(rows.x, "tocsr"):
            in_use = np.unique(rows.x.indices)
            if not given(constraints).keys() & {"signs", "inhibitory", "keep"} and len(in_use):
                self._columns, width = in_use, len(in_use)
            self._largest_greedy = min(self._largest_greedy, _LARGEST_SPARSE_GREEDY)
            if width > _MOST_SPARSE_COLUMNS or n_rows * width > _MOST_DENSE_VALUES:
                self._largest_greedy = 0
        self.most_weights = min(width, budget(constraints, self._n_inputs))
        if options.loss not in _ONLINE_LOSSES:
            self._largest_greedy = self.most_weights

    def name(self, size: int) -> str:
        return "greedy" if size <= self._largest_greedy else "online"

    def models(self, rows: Batch, sizes: Sequence[int], *, is_trial: bool = False) -> Iterator[SparsePerceptron]:
        """For rising sizes, each only when it is asked for."""
        if greedy := [size for size in sizes if self.name(size) == "greedy"]:
            exchanges_up_to = _TRIAL_EXCHANGES_UP_TO if is_trial else math.inf
            yield from self._greedy(rows, greedy, self._options._replace(exchanges_up_to=exchanges_up_to))
        for size in sizes[len(greedy) :]:
            yield self._online(rows, size)

    def _greedy(self, rows: Batch, sizes: list[int], options: PathOptions) -> Iterator[SparsePerceptron]:
        x, columns = rows.x, self._columns
        if columns is not None:
            x = x[:, columns]
            options = options._replace(unscaled=None if options.unscaled is None else options.unscaled[columns])
        for model in greedy_models(rows._replace(x=x), sizes, options):
            yield model if columns is None else widened(model, columns, self._n_inputs)

    def _online(self, rows: Batch, size: int) -> SparsePerceptron:
        options = self._options
        rule = RegressionRule() if options.loss == "squared" else LogisticRule()
        rule = rule.with_l2(check_float("l2", options.l2, "[0, inf)"))
        constraints: Constraints = replace(as_constraints(options.constraints), nonzeros=size, sparsity=None)
        device = options.device or device_of(rows.x)
        trainer = Trainer(self._n_inputs, self.n_outputs, constraints, rule, options.seed, device)
        if options.loss == "sigmoid" and self.n_outputs > 1:
            trainer._expect_multilabel()
        steps = rule.fit_steps(rows.y, size, options.balance)
        if hasattr(rows.x, "nnz"):
            steps = min(steps, round(len(rows.y) * max(_FEWEST_PASSES, _SPARSE_WORK / max(1, rows.x.nnz))))
        return trainer.fit(rows.x, rows.y, steps, options.balance, sample_weight=rows.weights).model


def greedy_models(rows: Batch, sizes: list[int], options: PathOptions) -> Iterator[SparsePerceptron]:
    return (step.model for step in path_steps(_in_solver_precision(rows.x), rows.y, sizes, options, rows.weights))


def _in_solver_precision(x: Any) -> Any:
    """float32 is twice as fast, and will do unless it would blur a column."""
    x = x.toarray() if hasattr(x, "tocsr") else x
    if not isinstance(x, np.ndarray) or x.dtype != np.float64 or x.size < 2**20:
        return x
    low, high = x.min(0), x.max(0)
    size, spread = np.maximum(-low, high), x[:: max(1, len(x) // 1000)].std(0)
    is_sharp = (size <= 1e3 * spread) | (high - low == 1) | (high == low)
    is_in_range = (size == 0) | ((size > 1e-20) & (size < 1e20))
    return x.astype(np.float32) if (is_sharp & is_in_range).all() else x
