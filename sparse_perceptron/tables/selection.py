"""Chooses a budget: accuracy against size on validation data, and the smallest size that is about as good as any."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from ..common.forks import default_threads
from ..common.progress import progress_bar
from ..trainer import Trainer
from .splits import fold_numbers, folds_to_use

_PATIENCE = 3  # budgets above `_PATIENT_FROM` without a better result
_PATIENT_FROM = 256

Fitter = Callable[[int, Any, np.ndarray, np.ndarray | None], Trainer]  # takes a budget, x, y and the rows' weights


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
                if budget > _PATIENT_FROM and scores.index(_best(scores)) < len(scores) - _PATIENCE:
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
