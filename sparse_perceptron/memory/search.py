"""From any tasks to convex ones: free signs, gaps and budgets. Each output keeps the best that it has found."""

from typing import Any

import torch
from torch import Tensor

from ..constraints import Constraints
from ..theory import critical_capacity
from . import splitting
from .problem import Patterns, Tasks
from .supports import on_support, propagate

# Each try of message passing: its steps, and its live weights over the theory's under this gap.
TRIES = ((100, 0.85), (400, 0.85), (400, 0.8), (800, 0.9), (800, 0.85), (1600, 0.85))
_FULL = 1 - 1e-4  # of the room


class Search:
    def __init__(self, patterns: Patterns, is_widest: bool, seed: int, bar: Any) -> None:
        self._patterns, self._is_widest, self._bar = patterns, is_widest, bar
        self._generator = torch.Generator().manual_seed(seed)

    def gapless(self, tasks: Tasks, start: Tensor) -> Tensor:
        """Also for any gaps whose weights have been chosen."""
        is_free = (tasks.signs == 0) & (tasks.largest > 0)
        has_free = is_free.any(1)
        tasks = tasks._replace(signs=tasks.signs.masked_fill((tasks.signs == 0) & ~is_free, 1))
        weights = torch.zeros_like(start)
        for rows in (_rows(has_free), _rows(~has_free)):
            weights[rows] = self._solved(tasks.take(rows), start[rows])

        # Free signs may have left room. Weights that simply grow into it stay the best, if their floor allows that.
        total = weights.abs().sum(1, keepdim=True)
        filled = splitting.fill_room(tasks, weights)
        is_scalable = (tasks.floor.amin(1) >= 0) & (tasks.floor.amax(1) == tasks.floor.amin(1))
        is_right = is_scalable & (tasks.shortfall(self._patterns, filled)[:, 0] == 0) & (total[:, 0] > 0)
        rows = _rows(has_free & (total < _FULL * tasks.room)[:, 0] & ~is_right)
        own, guess = tasks.take(rows), filled[rows]
        drawn = torch.where(guess == 0, self._noise(guess), guess)
        own = own._replace(signs=torch.where(own.signs == 0, torch.where(drawn < 0, -1, 1), own.signs))
        filled[rows] = self._solved(own, guess, may_flip=is_free[rows])
        return filled

    def sparse(self, tasks: Tasks, gap: Tensor, budget: Tensor, start: Tensor) -> Tensor:
        """`gap` is [inputs], and `budget` [outputs, 1]."""
        relaxed = self.gapless(tasks, start)
        is_possible = tasks.shortfall(self._patterns, relaxed)[:, 0] == 0
        breaks = ((relaxed != 0) & (relaxed.abs() < gap)).any(1) | ((relaxed != 0).sum(1) > budget[:, 0])
        best, rows = relaxed.clone(), _rows(breaks)
        best[rows] = self._rounded(tasks.take(rows), gap, budget[rows], relaxed[rows])
        rows = _rows(breaks & start.any(1))
        self._keep_better(best, tasks, rows, self._rounded(tasks.take(rows), gap, budget[rows], start[rows]))

        natural = _natural_count(tasks, gap)
        for number, (steps, share) in enumerate(TRIES):
            is_open = breaks & (tasks.shortfall(self._patterns, best)[:, 0] > 0)
            rows = _rows(is_open if number == 0 else is_open & is_possible)
            if not len(rows):
                break
            own = tasks.take(rows)
            n_live = torch.minimum(budget[rows], (share * natural[rows]).ceil()) if gap.any() else budget[rows]
            self._begin("supports", len(rows))
            means, odds = propagate(self._patterns, own, gap, n_live, 0.01 * self._noise(best[rows]), steps)
            n_live = torch.minimum(n_live, ((odds > 0) | (gap == 0)).sum(1, keepdim=True).clamp(min=1))
            found = self.gapless(on_support(own, gap, means, odds + 1e-3 * means.abs(), n_live), means)
            self._keep_better(best, tasks, rows, found)
        return best

    def _rounded(self, tasks: Tasks, gap: Tensor, budget: Tensor, weights: Tensor) -> Tensor:
        """The best on the nearest support."""
        rank = torch.where(weights * tasks.signs < 0, 0, weights.abs()) - gap / 2
        n_live = ((rank >= 0) & (tasks.largest > 0)).sum(1, keepdim=True).clamp(min=1)
        return self.gapless(on_support(tasks, gap, weights, rank, torch.minimum(budget, n_live)), weights)

    def _keep_better(self, best: Tensor, tasks: Tasks, rows: Tensor, found: Tensor) -> None:
        own, old = tasks.take(rows), best[rows]
        best[rows] = torch.where(self._cost(own, found) < self._cost(own, old), found, old)

    def _cost(self, tasks: Tasks, weights: Tensor) -> Tensor:
        """Below 0 if the clean patterns are stored."""
        shortfall = tasks.shortfall(self._patterns, weights)
        if not self._is_widest:
            return torch.where(shortfall > 0, shortfall, -1 / weights.square().sum(1, keepdim=True))
        worst = -tasks.slack(self._patterns, weights).amin(1, keepdim=True)
        return torch.where(shortfall > 0, worst.clamp(min=0), -(-worst).sigmoid())

    def _solved(self, tasks: Tasks, start: Tensor, may_flip: Tensor | None = None) -> Tensor:
        if not len(start):
            return start
        self._begin("weights", len(start))
        options = {"is_widest": self._is_widest, "may_flip": may_flip, "report": self._bar.update}
        return splitting.solve(self._patterns, tasks, start, **options)

    def _begin(self, stage: str, n_outputs: int) -> None:
        self._bar.set_description(stage, refresh=False)
        self._bar.reset(n_outputs)

    def _noise(self, like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=self._generator, dtype=like.dtype, device="cpu").to(like.device)


def _natural_count(tasks: Tasks, gap: Tensor) -> Tensor:
    """About how many weights of each output live under this gap at the capacity, by the theory."""
    n_open = (tasks.largest > 0).sum(1, keepdim=True).clamp(min=1)
    widths = (gap * (tasks.largest > 0)).sum(1, keepdim=True) / tasks.room.clamp(min=1e-3)
    typical = min(max(float(widths.median()), 1e-3), 50)
    share = 1 - critical_capacity(Constraints(gap=typical)).sparsity
    return n_open * (share * (1 + typical) / (1 + widths)).clamp(max=1)


def _rows(is_wanted: Tensor) -> Tensor:
    return is_wanted.nonzero()[:, 0]
