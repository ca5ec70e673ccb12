"""Chooses a size by cross-validation: for `fit` with one path for each fold, and for an online rule size by size."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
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
from .solvers import Solver
from .task import fold_numbers, folds_to_use

_GREEDY_SIZES = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 64, 80, 96, 128, 192, 256, 384, 512)
_ONLINE_SIZES = (1, 3, *(factor * 10**power for power in range(1, 9) for factor in (1, 3)))
_RULE_SIZES = sorted([*(2**power for power in range(31)), 3, 6, 12, 24, 48])
# How many sizes without a gain end a search, and from which size on.
_PATIENCE = {"greedy": (3, 12), "online": (2, 300), "rule": (3, 257)}
_NEGLIGIBLE = 3e-3  # of the baseline's error

Errors = Any  # of each held-out row, as an array or a tensor


class SizeScore(NamedTuple):
    nonzeros: int
    figures: Evaluation  # of the held-out rows of all folds together


class Validation(NamedTuple):
    scores: list[SizeScore]
    chosen: SizeScore
    baseline: Evaluation | None


def sizes_to_try(solver: Solver) -> list[int]:
    """The online rule starts anew for each size, so it gets fewer."""
    greedy = [size for size in _GREEDY_SIZES if solver.name(size) == "greedy"]
    online = [size for size in _ONLINE_SIZES if solver.name(size) == "online"]
    return [size for size in greedy + online if size < solver.most_weights] + [solver.most_weights]


def cross_validate(
    solver: Solver, rows: Batch, loss: Loss, sizes: Sequence[int], *, seed: int, is_balanced: bool, progress: bool
) -> Validation:
    """The smallest size whose squared error, of values or of probabilities, is not clearly above the lowest."""
    folds = fold_numbers(rows.y, seed)
    if rows.weights is not None:
        folds[rows.weights == 0] = 0
    masks = [folds == fold for fold in folds_to_use(len(folds)) if (folds == fold).any()]
    order = np.concatenate([np.flatnonzero(mask) for mask in masks])
    labels = checked_targets(rows.y[order], len(order), solver.n_outputs, are_values=loss.is_regression)
    weights = np.ones(len(order)) if rows.weights is None else rows.weights[order]
    judge = _Judge(loss, labels, solver.n_outputs, weights, is_balanced=is_balanced)
    baseline = RunningBaseline(loss, solver.n_outputs).add(rows.y, rows.weights)
    negligible = _NEGLIGIBLE * float(judge.shares @ judge.errors(baseline.scores.expand(len(order), -1)))
    held_out = [_on_host(rows.x[mask]) for mask in masks]
    paths = [solver.models(rows.only(~mask), sizes, is_trial=True) for mask in masks]
    scores = list[SizeScore]()

    def errors_of(size: int) -> Errors:
        each = pool.map if solver.name(size) == "online" else map  # torch brings its own threads
        predicted = torch.cat([model.cpu()(x).double() for model, x in zip(each(next, paths), held_out, strict=True)])
        scores.append(SizeScore(size, evaluate_scores(loss, [predicted], labels, solver.n_outputs)))
        return judge.errors(predicted)

    with ThreadPoolExecutor(default_threads()) as pool:
        errors = _search(sizes, errors_of, judge.shares, solver.name, negligible, progress=progress)
    best = min(errors, key=lambda own: float(judge.shares @ own))
    # Two sizes err on mostly the same rows, so their difference is far less noisy than either.
    excesses = (_mean_and_error(own - best, judge.shares) for own in errors)
    chosen = next(place for place, (mean, error) in enumerate(excesses) if mean <= max(error, negligible))
    return Validation(scores, scores[chosen], baseline.on(rows.y[order]))


def validate_rule(
    fit: Callable[[int, Batch], Trainer], rows: Batch, *, is_balanced: bool, is_regression: bool, most: int = 2**31
) -> tuple[int, list[dict[str, float]]]:
    """The smallest budget whose accuracy or R² is within one standard error of the best, and those of each budget."""
    x, y = rows.x, rows.y
    folds, used = fold_numbers(y), folds_to_use(len(y))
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
