"""Chooses a budget: accuracy against size on validation data, and the smallest size that is about as good as any."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from .common.forks import default_threads
from .common.progress import progress_bar
from .preprocessing.splits import shuffled_strata
from .trainer import Trainer

_FOLDS = 5
_ENOUGH_ROWS = 5000  # a smaller table is validated on more of its folds, up to all
_PATIENCE = 3  # budgets above `_PATIENT_FROM` without a better result
_PATIENT_FROM = 256

Fitter = Callable[[int, Any, np.ndarray, np.ndarray | None], Trainer]  # takes a budget, x, y and the rows' weights


class BudgetScore(NamedTuple):
    nonzeros: int
    accuracy: float
    standard_error: float


def validate_budgets(
    fit: Fitter, x: Any, y: np.ndarray, sample_weight: np.ndarray | None, *, balanced: bool
) -> list[BudgetScore]:
    folds = np.zeros(len(y), int)
    order = np.concatenate([rows for rows in shuffled_strata(y) if len(rows) > 1] or [np.zeros(0, int)])
    if len(order) < _FOLDS:
        raise ValueError("there are too few rows to choose `nonzeros=` on; give a number")
    folds[order] = 1 + np.arange(len(order)) % _FOLDS  # the only row of a class stays in training
    used = range(1, 1 + min(_FOLDS, math.ceil(_ENOUGH_ROWS * _FOLDS / len(y))))
    weights = np.ones(len(y)) if sample_weight is None else sample_weight
    if balanced and y.ndim == 1:
        weights = weights / np.maximum(np.bincount(y, weights), 1e-300)[y]

    def are_right(budget: int, fold: int) -> np.ndarray:
        held = folds == fold
        trainer = fit(budget, x[~held], y[~held], None if sample_weight is None else sample_weight[~held])
        return (trainer.predict(x[held]).cpu().numpy() == y[held]).reshape(held.sum(), -1).mean(1)

    row_weights, scores = np.concatenate([weights[folds == fold] for fold in used]), list[BudgetScore]()
    budgets, pool = _budgets(x), ThreadPoolExecutor(default_threads())
    try:
        runs = {budget: [pool.submit(are_right, budget, fold) for fold in used] for budget in budgets}
        with progress_bar(True, len(budgets), "budgets", exact=True) as bar:
            for budget in budgets:
                scores.append(_score(budget, np.concatenate([run.result() for run in runs[budget]]), row_weights))
                bar.update()
                if budget > _PATIENT_FROM and scores.index(_best(scores)) < len(scores) - _PATIENCE:
                    break
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return scores


def smallest_as_good(scores: list[BudgetScore]) -> int:
    """Within one standard error of the best."""
    best = _best(scores)
    return next(score.nonzeros for score in scores if score.accuracy >= best.accuracy - best.standard_error)


def _best(scores: list[BudgetScore]) -> BudgetScore:
    return max(scores, key=lambda score: score.accuracy)


def _budgets(x: Any) -> list[int]:
    """1, 2, 3, 4, 6, 8, 12, ... then doubling from 64, and last all inputs in use."""
    in_use = max(1, x.shape[1] if isinstance(x, np.ndarray) else len(np.unique(x.indices)))
    budgets = sorted([*(2**power for power in range(31)), 3, 6, 12, 24, 48])
    return [budget for budget in budgets if budget < in_use] + [in_use]


def _score(budget: int, are_right: np.ndarray, weights: np.ndarray) -> BudgetScore:
    shares = weights / (weights.sum() or 1)
    accuracy = float(shares @ are_right)
    return BudgetScore(budget, accuracy, float(np.linalg.norm(shares * (are_right - accuracy))))
