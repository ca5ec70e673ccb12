"""The pocket: each perceptron keeps the best weights that it has passed through, while the rule goes on unchanged.

S. I. Gallant, "Perceptron-based learning algorithms", IEEE Transactions on Neural Networks 1(2), 1990.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...common.sampling import Purpose, choose_inputs
from ...data.arrays import take_rows
from ..schedule import Schedule
from .types import Backend, Data, State, pools_of

JUDGINGS = 20
SAMPLE_ROWS = 6000
FEWEST_OF_A_SIDE = 100  # positive rows of each output in the sample, and negative ones, as far as there are any
_EMPTY = -1


class Pocket(NamedTuple):
    """The bias is fixed under the paper's rule, and so needs no place here."""

    weight: Tensor  # [runs, outputs, inputs]
    score: Tensor  # int64 [runs, outputs]: balanced accuracy times 2 * positives * negatives, so that ties are exact

    @classmethod
    def empty(cls, state: State) -> "Pocket":
        return cls(torch.zeros_like(state.weights.weight), torch.full_like(state.counters.done, _EMPTY))


def with_best_weights(state: State, pocket: Pocket | None) -> State:
    """The state to make models of. A lane that has converged, or has not been judged yet, keeps its last weights."""
    if pocket is None:
        return state
    is_pocketed = (pocket.score != _EMPTY) & (state.counters.converged == 0)
    weight = torch.where(is_pocketed[..., None], pocket.weight, state.weights.weight)
    return state._replace(weights=state.weights._replace(weight=weight))


def judging_steps(schedule: Schedule) -> list[int]:
    """Evenly spaced over the second half of a fit, up to its last step. None of them splits a batch."""
    spaced = (schedule.steps * (JUDGINGS + 1 + judging) // (2 * JUDGINGS) for judging in range(JUDGINGS))
    return sorted({min(schedule.whole_batches(step), schedule.steps) for step in spaced} - {0})


def sample_rows(labels: Tensor, n_outputs: int) -> Tensor:
    """A uniform sample, with more rows of any side that it is short of. One serves all seeds, as in a sweep."""
    chosen = _some(len(labels), SAMPLE_ROWS)
    positives = pools_of(labels[chosen], n_outputs, listed=False).positives
    is_short = torch.minimum(positives, chosen.sum() - positives) < FEWEST_OF_A_SIDE
    for output in is_short.nonzero()[:, 0].tolist():
        is_positive = labels[:, min(output, labels.shape[1] - 1)] == output
        for is_of_side in (is_positive, ~is_positive):
            lacking = FEWEST_OF_A_SIDE - int((is_of_side & chosen).sum())
            if lacking > 0 and len(others := (is_of_side & ~chosen).nonzero()[:, 0]):
                chosen[others[_some(len(others), lacking)]] = True
    return chosen.nonzero()[:, 0]


def _some(n_rows: int, most: int) -> Tensor:
    return torch.from_numpy(choose_inputs(0, Purpose.POCKET, n_rows, min(n_rows, most)))


class Judge:
    """Compares the lanes' weights with their pockets, on a sample of the training rows."""

    def __init__(self, data: Data, n_outputs: int) -> None:
        rows = sample_rows(data.labels.cpu(), n_outputs).to(data.labels.device)
        labels = data.labels[rows]
        self._sample = Data(take_rows(data.x, rows), labels, pools_of(labels, n_outputs, listed=False))
        positives = self._sample.pools.positives
        # A true negative is worth the count of the positives, and the reverse. A side that is missing counts as one.
        self._worth = torch.stack([positives, len(rows) - positives], 1).clamp(min=1)

    def updated(self, pocket: Pocket, backend: Backend) -> Pocket:
        """Among equals the later weights win. Judging the same weights twice changes nothing."""
        score = (backend.count_right(self._sample) * self._worth.to(pocket.score.device)).sum(-1)
        is_best = score >= pocket.score
        weight = torch.where(is_best[..., None], backend.state.weights.weight, pocket.weight)
        return Pocket(weight, torch.maximum(score, pocket.score))
