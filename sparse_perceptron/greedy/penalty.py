"""`l2="auto"`: a pilot path on four fifths of the rows, whose supports are tested under other penalties."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..common.sampling import Purpose, below, draw, sequence_key
from ..constraints import Allowed
from .examples import Examples
from .refit import Objective, refit
from .search import search

_FOLDS = 5
_ENOUGH_HELD_OUT = 1500  # rows; with fewer, more of the folds take their turn
_FEWEST_ROWS = 25
_PILOT_PENALTY = 4.0
# Each starts next to the pilot's. A log loss needs some penalty, or separable classes have no optimum.
_LOG_LOSS_SERIES = (8.0, 16.0, 32.0, 64.0, 128.0, 256.0), (2.0, 1.0, 0.5, 0.25, 0.1, 0.01, 1e-3)
_SQUARED_SERIES = (16.0, 64.0, 256.0, 1024.0), (1.0, 0.1, 1e-3, 0.0)


def choose_penalty(examples: Examples, allowed: Allowed, budgets: Sequence[int], seed: int) -> float:
    """For rows whose mean weight is 1. It goes up from the pilot's, or else down, while the held-out loss falls."""
    is_regression = examples.loss.is_regression
    if examples.n_rows < _FEWEST_ROWS:
        return 1e-3 if is_regression else 1.0
    rows = np.arange(examples.design.n_rows) + examples.first_row
    folds = torch.from_numpy(below(draw(sequence_key(seed, Purpose.FOLD), rows), _FOLDS))
    n_folds = min(_FOLDS, math.ceil(_FOLDS * _ENOUGH_HELD_OUT / examples.n_rows))
    pilots = [_Pilot(examples, allowed, budgets, held_out=folds == fold) for fold in range(n_folds)]

    def held_out_loss(l2: float) -> float:
        return float(examples.ranks.of_first(torch.stack([pilot.held_out_loss(l2) for pilot in pilots]).sum()))

    best, lowest = _PILOT_PENALTY, held_out_loss(_PILOT_PENALTY)
    for series in _SQUARED_SERIES if is_regression else _LOG_LOSS_SERIES:
        for l2 in series:
            if not (loss := held_out_loss(l2)) < lowest:
                break
            best, lowest = l2, loss
        if best != _PILOT_PENALTY:
            break
    return best


class _Pilot:
    """The supports of the smallest, the middle and the largest budget, as found without some rows."""

    def __init__(self, examples: Examples, allowed: Allowed, budgets: Sequence[int], held_out: Tensor) -> None:
        self._objective = Objective(examples.problem(held_out), allowed, examples.effort, _PILOT_PENALTY)
        self._test = examples.row_problem(held_out)
        sizes = {budgets[0], budgets[len(budgets) // 2], budgets[-1]}
        points = search(self._objective, budgets, exchanges_up_to=0, converges=False)
        self._models = [(point.support, point.weights) for size, point in points if size in sizes]

    def held_out_loss(self, l2: float) -> Tensor:
        """Summed over the sizes. Each refit starts from the one before."""
        objective = replace(self._objective, l2=l2)
        problem, losses = objective.problem, []
        for place, (support, weights) in enumerate(self._models):
            point = problem.point(support, weights, problem.scores(support, weights))
            hessian = problem.hessian(point, support).cross
            weights = refit(objective, point, hessian, objective.effort.trial_rounds)[0].weights
            self._models[place] = support, weights
            losses.append(self._test.point(support, weights, self._test.scores(support, weights)).losses.sum())
        return torch.stack(losses).sum()
