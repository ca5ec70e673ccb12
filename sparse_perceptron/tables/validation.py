"""Chooses a size by cross-validation: for `fit` with one path for each fold, and for an online rule size by size."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.progress import progress_bar
from ..common.ranks import Ranks
from ..common.threads import default_threads
from ..data import Batch
from ..data.batch import checked_targets, targets
from ..greedy.examples import balanced
from ..losses import Loss
from ..model.metrics import Evaluation, RunningBaseline, evaluate_scores
from ..trainer import Trainer
from .expansion import Expander
from .solvers import Solver
from .task import TooFewRowsError, fold_numbers, folds_to_use

_GREEDY_SIZES = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 64, 80, 96, 128, 192, 256, 384, 512)
_ONLINE_SIZES = (1, 3, *(factor * 10**power for power in range(1, 9) for factor in (1, 3)))
_RULE_SIZES = sorted([*(2**power for power in range(31)), 3, 6, 12, 24, 48])
# How many sizes without a gain end a search, and from which size on.
_PATIENCE = {"greedy": (3, 12), "online": (2, 300), "rule": (3, 257)}
USUAL_L2 = 1.0
_PENALTIES = (0.01, 1e-4, 1e-6), (16.0, 128.0)
_PENALTY_EVIDENCE = 3, 10  # in standard errors, and in negligible gains
_FEW_WEIGHTS = 32
_NEGLIGIBLE = 3e-3  # of the baseline's error

Errors = Any  # of each held-out row, as an array or a tensor


class SizeScore(NamedTuple):
    nonzeros: int
    figures: Evaluation  # of the held-out rows of all folds together


class Validation(NamedTuple):
    scores: list[SizeScore]
    chosen: SizeScore
    baseline: Evaluation | None
    errors: Errors  # of the chosen size


def sizes_to_try(solver: Solver, n_rows: int) -> list[int]:
    """The online rule starts anew for each size, so it gets fewer."""
    greedy = [size for size in _GREEDY_SIZES if solver.name(size) == "greedy"]
    online = [size for size in _ONLINE_SIZES if solver.name(size) == "online"]
    most = min(solver.most_weights, max(n_rows, _FEW_WEIGHTS)) if greedy else solver.most_weights
    return [size for size in greedy + online if size < most] + [most]


class Folds:
    """Judges solvers by the squared errors, of values or of probabilities, of the rows that it holds out.

    Rows that are `unjudged` always stay in training.
    """

    def __init__(
        self, rows: Batch, loss: Loss, n_outputs: int, unjudged: np.ndarray, *, seed: int, is_balanced: bool
    ) -> None:
        folds = fold_numbers(rows.x, rows.y, seed)
        folds[unjudged] = 0
        if rows.weights is not None:
            folds[rows.weights == 0] = 0
        self._masks = [folds == fold for fold in folds_to_use(len(folds)) if (folds == fold).any()]
        if not self._masks:
            raise TooFewRowsError("too few rows have a weight to choose `nonzeros=` on; give a number")
        order = np.concatenate([np.flatnonzero(mask) for mask in self._masks])
        self._rows, self._loss, self._n_outputs = rows, loss, n_outputs
        self._labels = checked_targets(rows.y[order], len(order), n_outputs, are_values=loss.is_regression)
        weights = np.ones(len(order)) if rows.weights is None else rows.weights[order]
        self._judge = judge = _Judge(loss, self._labels, n_outputs, weights, is_balanced=is_balanced)
        baseline = RunningBaseline(loss, n_outputs).add(rows.y, rows.weights)
        self._baseline = baseline.on(rows.y[order])
        self._negligible = _NEGLIGIBLE * float(judge.shares @ judge.errors(baseline.scores.expand(len(order), -1)))

    def on(self, rows: Batch) -> "Folds":
        """For the same rows in another form."""
        folds = copy(self)
        folds._rows = rows
        return folds

    def validate(self, solver: Solver | Expander, sizes: Sequence[int], *, progress: bool = False) -> Validation:
        """It chooses the smallest size whose error is not clearly above the lowest; of an expansion, that lowest."""
        rows, shares, scores = self._rows, self._judge.shares, list[SizeScore]()
        held_out = [_on_host(rows.x[mask]) for mask in self._masks]
        paths = [solver.models(rows.only(~mask), sizes, is_trial=True) for mask in self._masks]

        def errors_of(size: int) -> Errors:
            each = pool.map if solver.name(size) == "online" else map  # torch brings its own threads
            models: Iterator[Any] = each(next, paths)
            predicted = torch.cat([model.cpu()(x).double() for model, x in zip(models, held_out, strict=True)])
            scores.append(SizeScore(size, evaluate_scores(self._loss, [predicted], self._labels, self._n_outputs)))
            return self._judge.errors(predicted)

        with ThreadPoolExecutor(default_threads()) as pool:
            errors = _search(sizes, errors_of, shares, solver.name, self._negligible, progress=progress)
        best = min(errors, key=lambda own: float(shares @ own))
        is_thrifty = isinstance(solver, Solver)
        is_good = [own is best or (is_thrifty and not self.is_clearly_lower(best, own)) for own in errors]
        chosen = is_good.index(True)
        return Validation(scores, scores[chosen], self._baseline, errors[chosen])

    def is_clearly_lower(self, errors: Errors, than: Errors, *, is_strict: bool = False) -> bool:
        """Two models err on mostly the same rows, so their difference is far less noisy than either."""
        gain, error = _mean_and_error(than - errors, self._judge.shares)
        standard_errors, least = _PENALTY_EVIDENCE if is_strict else (1, 1)
        return gain > max(standard_errors * error, least * self._negligible)

    def penalty(self, solver_with: Callable[[float], Solver], size: int) -> float:
        """From the usual one, it goes down or else up for as long as models of this size clearly gain."""

        def errors_at(l2: float) -> Errors:
            return self.validate(solver_with(l2), [size]).errors

        best, lowest = USUAL_L2, errors_at(USUAL_L2)
        for series in _PENALTIES:
            for l2 in series:
                if not self.is_clearly_lower(errors := errors_at(l2), lowest, is_strict=True):
                    break
                best, lowest = l2, errors
            if best != USUAL_L2:
                break
        return best


def validate_rule(
    fit: Callable[[int, Batch], Trainer], rows: Batch, *, is_balanced: bool, is_regression: bool, most: int = 2**31
) -> tuple[int, list[dict[str, float]]]:
    """The smallest budget whose accuracy or R² is within one standard error of the best, and those of each budget."""
    x, y = rows.x, rows.y
    folds, used = fold_numbers(x, y), folds_to_use(len(y))
    weights = np.ones(len(y)) if rows.weights is None else rows.weights
    if is_balanced and y.ndim == 1:
        weights = weights / np.maximum(np.bincount(y, weights), 1e-300)[y]
    weights = np.concatenate([weights[folds == fold] for fold in used])
    shares = weights / (weights.sum() or 1)

    def scores_of(size: int, held: np.ndarray) -> np.ndarray:
        predictions = fit(size, rows.only(~held)).predict(x[held]).cpu().numpy()
        if is_regression:
            terms = 1 - (predictions - y[held]) ** 2 / np.maximum(y.var(0), 1e-300)
        else:
            terms = predictions == y[held]
        return terms.reshape(held.sum(), -1).mean(1)

    in_use = max(1, min(most, x.shape[1] if isinstance(x, np.ndarray) else len(np.unique(x.indices))))
    sizes, pool = [size for size in _RULE_SIZES if size < in_use] + [in_use], ThreadPoolExecutor(default_threads())
    try:
        runs = {size: [pool.submit(scores_of, size, folds == fold) for fold in used] for size in sizes}
        errors = _search(sizes, lambda size: -np.concatenate([run.result() for run in runs[size]]), shares)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    scores = {size: _mean_and_error(-own, shares) for size, own in zip(sizes, errors, strict=False)}
    best, error = max(scores.values(), key=lambda score: score[0])
    figure = "r2" if is_regression else "accuracy"
    ladder = [{"nonzeros": size, figure: score, "standard_error": own} for size, (score, own) in scores.items()]
    return next(size for size, (score, _) in scores.items() if score >= best - error), ladder


def _search(
    sizes: Sequence[int],
    errors_of: Callable[[int], Errors],
    shares: Errors,
    solver_of: Callable[[int], str] = lambda size: "rule",
    negligible: float = 0.0,
    *,
    progress: bool = True,
) -> list[Errors]:
    """The errors of rising sizes, until several in a row have gained nothing."""
    errors, last_gain = list[Errors](), 0
    with progress_bar(progress, len(sizes), "sizes", exact=True) as bar:
        for place, size in enumerate(sizes):
            errors.append(errors_of(size))
            bar.update()
            if shares @ errors[-1] < shares @ errors[last_gain] - negligible:
                last_gain = place
            patience, first_size = _PATIENCE[solver_of(size)]
            if size >= first_size and place - last_gain >= patience:
                break
    return errors


def _mean_and_error(values: Errors, shares: Errors) -> tuple[float, float]:
    mean = float(shares @ values)
    deviations = shares * (values - mean)
    return mean, math.sqrt(deviations @ deviations)


class _Judge:
    """The squared errors of the held-out rows, whose weights are `shares`."""

    def __init__(self, loss: Loss, labels: Tensor, n_outputs: int, weights: np.ndarray, *, is_balanced: bool) -> None:
        self._loss, self._targets = loss, (labels if loss.is_regression else targets(labels, n_outputs)).double()
        shares = torch.from_numpy(weights)
        self.shares = shares / shares.sum()
        self._gains = shares.new_ones(1, n_outputs)  # of each row and output
        if loss.is_regression:
            self._gains = 1 / self._targets.var(0, correction=0, keepdim=True).clamp(min=1e-300)
        elif is_balanced:
            self._gains = balanced(shares, self._targets.T, loss, Ranks()).T / shares[:, None]

    def errors(self, scores: Tensor) -> Tensor:
        return ((self._loss.expected(scores) - self._targets).square() * self._gains).sum(1)


def _on_host(x: object) -> object:
    return x.cpu() if isinstance(x, Tensor) else x
