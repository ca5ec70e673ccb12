"""From any tasks to convex ones: free signs, gaps and budgets. Each output keeps the best that it has found."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import splitting
from .problem import Patterns, Tasks
from .splitting import Goal
from .supports import natural_count, nearest_support, on_support, propagate

# Each try of message passing: its steps, and its live weights over the theory's under this gap.
TRIES = ((150, 0.95), (200, 0.9), (300, 0.98), (400, 0.92), (600, 0.95))
_FULL = 1 - 1e-4  # of the room
_BISECTIONS, _BISECTION_STEPS, _NEAR = 3, 200, 0.95


class _Best(NamedTuple):
    """A support for each output, weights on it, and their least slack."""

    tasks: Tasks
    weights: Tensor
    slack: Tensor

    def take_better(self, rows: Tensor, found: "_Best") -> None:
        """Among supports that are equally short of storing, the later wins, since later tries work harder."""
        old = self.slack[rows]
        is_better = found.slack > torch.where(old > 0, old, old - splitting.SPARE)
        for own, new in zip((*self.tasks, *self[1:]), (*found.tasks, *found[1:]), strict=True):
            own[rows[is_better]] = new[is_better]


class Search:
    def __init__(self, patterns: Patterns, goal: Goal, seed: int, bar: Any) -> None:
        self._patterns, self._goal, self._bar = patterns, goal, bar
        self._generator = torch.Generator().manual_seed(seed)

    def gapless(self, tasks: Tasks, start: Tensor) -> Tensor:
        """Also for any gaps whose weights have been chosen."""
        is_free = (tasks.signs == 0) & (tasks.largest > 0)
        weights = self._solved(tasks, start, self._goal)

        # Free signs may have left room. Weights that simply grow into it stay the best, if their floor allows that.
        total = weights.abs().sum(1, keepdim=True)
        filled = splitting.fill_room(tasks, weights)
        is_scalable = (tasks.floor.amin(1) >= 0) & (tasks.floor.amax(1) == tasks.floor.amin(1))
        is_right = is_scalable & (tasks.shortfall(self._patterns, filled)[:, 0] == 0) & (total[:, 0] > 0)
        rows = _rows(is_free.any(1) & (total < _FULL * tasks.room)[:, 0] & ~is_right)
        own, guess = tasks.take(rows), filled[rows]
        drawn = torch.where(guess == 0, self._noise(guess), guess)
        own = own._replace(signs=torch.where(own.signs == 0, torch.where(drawn < 0, -1, 1), own.signs))
        filled[rows] = self._solved(own, guess, self._goal, may_flip=is_free[rows])
        return filled

    def sparse(self, tasks: Tasks, gap: Tensor, budget: Tensor, start: Tensor) -> Tensor:
        """`gap` is [inputs], and `budget` [outputs, 1]. Where the best weights without them keep both, those stay."""
        weights = self.gapless(tasks, start)
        is_live = weights != 0
        rows = _rows((is_live & (weights.abs() < gap)).any(1) | (is_live.sum(1) > budget[:, 0]))
        if len(rows):
            weights[rows] = self._on_best_support(tasks.take(rows), gap, budget[rows], start[rows], weights[rows])
        return weights

    def _on_best_support(self, tasks: Tasks, gap: Tensor, budget: Tensor, start: Tensor, relaxed: Tensor) -> Tensor:
        reach, enough = self._least_slack(tasks, relaxed), self._patterns.tolerance
        best = self._tried(nearest_support(tasks, gap, budget, relaxed), relaxed, "stored")
        if len(rows := _rows(start.any(1))):
            own = nearest_support(tasks.take(rows), gap, budget[rows], start[rows])
            best.take_better(rows, self._tried(own, start[rows], "stored"))
        natural = natural_count(tasks, gap)
        usual_count = torch.minimum(budget, (TRIES[0][1] * natural).ceil())
        if len(rows := _rows(reach <= enough)):  # these cannot store all, so their supports are compared in full
            best.take_better(rows, self._tried(best.tasks.take(rows), best.weights[rows], "widest"))
            guess = self._guess(tasks.take(rows), gap, usual_count[rows], TRIES[0][0])
            best.take_better(rows, self._tried(*guess, "widest"))
        for steps, share in TRIES:
            if len(rows := _rows((best.slack <= enough) & (reach > enough))):
                n_live = torch.minimum(budget, (share * natural).ceil())[rows]
                best.take_better(rows, self._tried(*self._guess(tasks.take(rows), gap, n_live, steps), "stored"))
        if self._goal == "widest":
            best = self._widened(tasks, gap, usual_count, best, reach)

        # Too little slack for the solver's spare must not cost a stored output its patterns.
        polished, found = self.gapless(best.tasks, best.weights), splitting.fill_room(best.tasks, best.weights)
        is_lost = (self._least_slack(tasks, polished) <= enough) & (self._least_slack(tasks, found) > enough)
        return torch.where((is_lost & found.any(1))[:, None], found, polished)

    def _widened(self, tasks: Tasks, gap: Tensor, n_live: Tensor, best: _Best, reach: Tensor) -> _Best:
        """Bisects on the margin that message passing aims for."""
        best = self._tried(best.tasks, best.weights, "widest")
        for _ in range(_BISECTIONS):
            rows = _rows((best.slack > 0) & (best.slack < _NEAR * reach))
            if len(rows):
                own, aim = tasks.take(rows), (best.slack + reach)[rows] / 2
                support, means = self._guess(
                    own._replace(floor=own.floor + aim[:, None]), gap, n_live[rows], _BISECTION_STEPS
                )
                best.take_better(rows, self._tried(support._replace(floor=own.floor), means, "widest"))
                reach = reach.index_put((rows,), torch.where(best.slack[rows] < aim, aim, reach[rows]))
        return best

    def _guess(self, tasks: Tasks, gap: Tensor, n_live: Tensor, steps: int) -> tuple[Tasks, Tensor]:
        self._begin("supports", len(n_live))
        means, odds = propagate(self._patterns, tasks, gap, n_live, 0.01 * self._noise(tasks.signs), steps)
        n_live = torch.minimum(n_live, ((odds > 0) | (gap == 0)).sum(1, keepdim=True).clamp(min=1))
        return on_support(tasks, gap, means, odds + 1e-3 * means.abs(), n_live), means

    def _tried(self, tasks: Tasks, start: Tensor, goal: Goal) -> _Best:
        weights = self._solved(tasks, start, goal)
        return _Best(Tasks._make(map(Tensor.clone, tasks)), weights, self._least_slack(tasks, weights))

    def _solved(self, tasks: Tasks, start: Tensor, goal: Goal, may_flip: Tensor | None = None) -> Tensor:
        """Outputs with free signs and those without each have a task of their own kind."""
        is_free = (tasks.signs == 0) & (tasks.largest > 0)
        tasks, weights = tasks._replace(signs=tasks.signs.masked_fill((tasks.signs == 0) & ~is_free, 1)), start.clone()
        for rows in (_rows(is_free.any(1)), _rows(~is_free.any(1))):
            if len(rows):
                self._begin("weights", len(rows))
                flips = None if may_flip is None else may_flip[rows]
                own = self._patterns, tasks.take(rows), start[rows]
                weights[rows] = splitting.solve(*own, goal=goal, may_flip=flips, report=self._bar.update)
        return weights

    def _least_slack(self, tasks: Tasks, weights: Tensor) -> Tensor:
        return tasks.slack(self._patterns, weights).amin(1)

    def _begin(self, stage: str, n_outputs: int) -> None:
        self._bar.set_description(stage, refresh=False)
        self._bar.reset(n_outputs)

    def _noise(self, like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=self._generator, dtype=like.dtype, device="cpu").to(like.device)


def _rows(is_wanted: Tensor) -> Tensor:
    return is_wanted.nonzero()[:, 0]
