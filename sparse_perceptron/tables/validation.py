"""Chooses the size by cross-validation, with one path for each fold."""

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
from ..data.arrays import targets
from ..greedy.examples import balanced
from ..losses import Loss
from ..model.metrics import Evaluation, RunningBaseline, checked_targets, evaluate_scores
from ..trainer import Trainer
from .solvers import Rows, Solver
from .task import fold_numbers, folds_to_use

_GREEDY_SIZES = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 64, 80, 96, 128, 192, 256, 384, 512)
_ONLINE_SIZES = (1, 3, *(factor * 10**power for power in range(1, 9) for factor in (1, 3)))
_PATIENCE = {"greedy": 3, "online": 2}  # sizes without a gain
_PATIENT_FROM = {"greedy": 12, "online": 300}
_NEGLIGIBLE = 3e-3  # of the baseline's error
_BUDGET_PATIENCE = 3  # budgets above `_BUDGET_PATIENT_FROM` without a better result
_BUDGET_PATIENT_FROM = 256

Fitter = Callable[[int, Any, np.ndarray, np.ndarray | None], Trainer]  # takes a budget, x, y and the rows' weights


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
    solver: Solver, rows: Rows, loss: Loss, sizes: Sequence[int], *, seed: int, is_balanced: bool, progress: bool
) -> Validation:
    """The smallest size whose squared error, of values or of probabilities, is not clearly above the lowest."""
    folds = fold_numbers(rows.y, seed)
    if rows.weights is not None:
        folds[rows.weights == 0] = 0
    masks = [folds == fold for fold in folds_to_use(len(folds)) if (folds == fold).any()]
    order = np.concatenate([np.flatnonzero(mask) for mask in masks])
    labels = checked_targets(loss, rows.y[order], len(order), solver.n_outputs)
    judge = _Judge(loss, labels, solver.n_outputs, rows.weights, order, is_balanced=is_balanced)
    baseline = RunningBaseline(loss, solver.n_outputs).add(rows.y, rows.weights)
    negligible = _NEGLIGIBLE * judge.mean(judge.errors(baseline.scores.expand(len(order), -1)))

    held_out = [rows.x[mask] for mask in masks]
    paths = [solver.models(rows.only(~mask), sizes, is_trial=True) for mask in masks]
    scores, errors, last_gain = list[SizeScore](), list[Tensor](), 0
    with progress_bar(progress, len(sizes), "sizes", exact=True) as bar, ThreadPoolExecutor(default_threads()) as pool:
        for place, size in enumerate(sizes):
            each = pool.map if solver.name(size) == "online" else map  # torch brings its own threads
            models = list(each(next, paths))
            predicted = torch.cat(
                [model.cpu()(_on_host(x)).double() for model, x in zip(models, held_out, strict=True)]
            )
            scores.append(SizeScore(size, judge.figures(predicted)))
            errors.append(judge.errors(predicted))
            bar.update()
            if judge.mean(errors[-1]) < judge.mean(errors[last_gain]) - negligible:
                last_gain = place
            if size >= _PATIENT_FROM[solver.name(size)] and place - last_gain >= _PATIENCE[solver.name(size)]:
                break
    best = min(errors, key=judge.mean)
    chosen = next(place for place, own in enumerate(errors) if judge.is_within(own - best, negligible))
    return Validation(scores, scores[chosen], baseline.on(rows.y[order]))


class _Judge:
    """Scores predictions for the held-out rows, which are `rows` of all."""

    def __init__(
        self,
        loss: Loss,
        labels: Tensor,
        n_outputs: int,
        weights: np.ndarray | None,
        rows: np.ndarray,
        *,
        is_balanced: bool,
    ) -> None:
        self._labels, self._loss, self._n_outputs = labels, loss, n_outputs
        self._targets = (labels if loss.is_regression else targets(labels, n_outputs)).double()
        shares = torch.from_numpy(np.ones(len(rows)) if weights is None else weights[rows])
        self._shares = shares / shares.sum()
        self._gains = shares.new_ones(1, n_outputs)  # of each row and output
        if loss.is_regression:
            self._gains = 1 / self._targets.var(0, correction=0, keepdim=True).clamp(min=1e-300)
        elif is_balanced:
            self._gains = balanced(shares, self._targets.T, loss, Ranks()).T / shares[:, None]

    def figures(self, scores: Tensor) -> Evaluation:
        return evaluate_scores(self._loss, [scores], self._labels, self._n_outputs)

    def errors(self, scores: Tensor) -> Tensor:
        return ((self._loss.expected(scores) - self._targets).square() * self._gains).sum(1)

    def mean(self, errors: Tensor) -> float:
        return float(self._shares @ errors)

    def is_within(self, excess: Tensor, negligible: float) -> bool:
        """Two sizes err on mostly the same rows, so their difference is far less noisy than either."""
        mean = self.mean(excess)
        standard_error = math.sqrt(float((self._shares * (excess - mean)).square().sum()))
        return mean <= max(standard_error, negligible)


def _on_host(x: object) -> object:
    return x.cpu() if isinstance(x, Tensor) else x


class BudgetScore(NamedTuple):
    nonzeros: int
    score: float
    standard_error: float
    figure: str  # what the score is: "accuracy" or "r2"

    def report(self) -> dict[str, float]:
        return {"nonzeros": self.nonzeros, self.figure: self.score, "standard_error": self.standard_error}


def validate_budgets(
    fit: Fitter, x: Any, y: np.ndarray, sample_weight: np.ndarray | None, *, balanced: bool, is_regression: bool
) -> list[BudgetScore]:
    folds, used = fold_numbers(y), folds_to_use(len(y))
    weights = np.ones(len(y)) if sample_weight is None else sample_weight
    if balanced and y.ndim == 1:
        weights = weights / np.maximum(np.bincount(y, weights), 1e-300)[y]

    def row_scores(budget: int, fold: int) -> np.ndarray:
        held = folds == fold
        trainer = fit(budget, x[~held], y[~held], None if sample_weight is None else sample_weight[~held])
        predictions = trainer.predict(x[held]).cpu().numpy()
        if is_regression:
            terms = 1 - (predictions - y[held]) ** 2 / np.maximum(y.var(0), 1e-300)
        else:
            terms = predictions == y[held]
        return terms.reshape(held.sum(), -1).mean(1)

    row_weights, scores = np.concatenate([weights[folds == fold] for fold in used]), list[BudgetScore]()
    budgets, pool = _budgets(x), ThreadPoolExecutor(default_threads())
    try:
        runs = {budget: [pool.submit(row_scores, budget, fold) for fold in used] for budget in budgets}
        with progress_bar(True, len(budgets), "budgets", exact=True) as bar:
            for budget in budgets:
                mean, error = _mean_and_error(np.concatenate([run.result() for run in runs[budget]]), row_weights)
                scores.append(BudgetScore(budget, mean, error, "r2" if is_regression else "accuracy"))
                bar.update()
                if budget > _BUDGET_PATIENT_FROM and scores.index(_best(scores)) < len(scores) - _BUDGET_PATIENCE:
                    break
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return scores


def smallest_as_good(scores: list[BudgetScore]) -> int:
    """Within one standard error of the best."""
    best = _best(scores)
    return next(score.nonzeros for score in scores if score.score >= best.score - best.standard_error)


def _best(scores: list[BudgetScore]) -> BudgetScore:
    return max(scores, key=lambda score: score.score)


def _budgets(x: Any) -> list[int]:
    """1, 2, 3, 4, 6, 8, 12, ... then doubling from 64, and last all inputs in use."""
    in_use = max(1, x.shape[1] if isinstance(x, np.ndarray) else len(np.unique(x.indices)))
    budgets = sorted([*(2**power for power in range(31)), 3, 6, 12, 24, 48])
    return [budget for budget in budgets if budget < in_use] + [in_use]


def _mean_and_error(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    shares = weights / (weights.sum() or 1)
    mean = float(shares @ values)
    return mean, float(np.linalg.norm(shares * (values - mean)))
