"""The convex solver: Peaceman-Rachford splitting with Halpern's anchor and restarts, for all outputs at once.

A point holds weights and sums. One reflection is at the nearest point that keeps the constraints, element by element.
The other is at the nearest point whose sums are those of its weights, which takes matrix products alone.
The restarts and the choice of step follow K. Chen, D. Sun, Y. Yuan, G. Zhang and X. Zhao, arXiv:2408.12179.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .problem import Patterns, Tasks, taken

MOST_STEPS = 6000
CHECK_EVERY = 25
RESTART_SHARE = 0.2  # of the steps so far
SPARE = 1e-3  # the sums aim this far above their floor, so that they pass it after finitely many steps
MARGIN_TOLERANCE = 0.004  # of the widest margin, against its dual bound
RESIDUAL_TOLERANCE = 3e-4
FIRST_LIFT = 2.0  # for each pattern
FIRST_PRICE, HIGHEST_PRICE = 8.0, 1e4  # of a pattern's shortfall, against half the squared norm
NOISY_PRICE = 32.0  # for a mean under noise. It does not rise: to store those at any cost gives large, brittle weights.
_TINY = 1e-30

Goal = Literal["robust", "widest", "stored"]  # the last is the second, until it is known whether all can be stored


class Point(NamedTuple):
    weights: Tensor
    sums: Tensor


class Multipliers(NamedTuple):
    """[outputs, 1]. The last two are carried from step to step, so that two Newton steps keep them exact."""

    step: Tensor  # the weight of the objective
    price: Tensor
    shift: Tensor  # of all sizes, so that they fill their room
    level: Tensor  # the slack that the widest margin aims for


class _Run(NamedTuple):
    """Of the outputs that are still open."""

    rows: Tensor
    tasks: Tasks
    multipliers: Multipliers
    point: Point
    anchor: Point
    last_allowed: Point  # at the last restart
    merit: Tensor
    bound: Tensor


def solve(
    patterns: Patterns,
    tasks: Tasks,
    start: Tensor,
    *,
    goal: Goal,
    may_flip: Tensor | None = None,
    report: Callable[[int], object],
) -> Tensor:
    """The weights with the widest margin, or else with the least shortfall and then the least norm.

    An output with free signs may leave some of its room empty, since that keeps its task convex. The signs of
    `may_flip` are fixed, but are chosen anew at each restart. `report` is told how many outputs have finished.
    """
    best, one = start.clone(), torch.ones_like(tasks.room)
    point = Point(start, start @ patterns.x.T)
    multipliers = Multipliers(one * (1 if goal == "robust" else FIRST_LIFT), one * FIRST_PRICE, 0 * one, 0 * one)
    rows = torch.arange(len(start), device=start.device)
    run = _Run(rows, tasks, multipliers, point, point, point, -torch.inf * one, torch.inf * one)
    method = _Method(patterns, goal, has_free_signs=bool((tasks.signs == 0).any()))
    age = 0
    for steps in range(CHECK_EVERY, MOST_STEPS + 1, CHECK_EVERY):
        run = method.advanced(run, age)
        age += CHECK_EVERY
        allowed, multipliers = method.allowed(run.tasks, run.point, run.multipliers, newton_steps=3)
        run, is_done = method.judged(run._replace(multipliers=multipliers), allowed, best)
        if age >= RESTART_SHARE * steps:
            run, age = method.restarted(run, allowed), 0
            if may_flip is not None:
                run = _flipped(run, may_flip[run.rows])
        still_open = (~is_done[:, 0]).nonzero()[:, 0]
        report(len(run.rows) - len(still_open))
        if not len(still_open):
            break
        if len(still_open) < len(run.rows):
            run = taken(run, still_open)
    return best


class _Method(NamedTuple):
    patterns: Patterns
    goal: Goal
    has_free_signs: bool

    @property
    def is_widest(self) -> bool:
        return self.goal != "robust"

    def advanced(self, run: _Run, age: int) -> _Run:
        point, multipliers = run.point, run.multipliers
        for step in range(age, age + CHECK_EVERY):
            allowed, multipliers = self.allowed(run.tasks, point, multipliers, newton_steps=2 if step else 6)
            reflected = Point._make(near.lerp_(far, -1) for near, far in zip(allowed, point, strict=True))
            consistent = self.patterns.nearest(*reflected)
            parts = zip(consistent, reflected, run.anchor, strict=True)
            point = Point._make(near.lerp_(far, -1).lerp_(anchor, 1 / (step + 2)) for near, far, anchor in parts)
        return run._replace(point=point, multipliers=multipliers)

    def allowed(self, tasks: Tasks, point: Point, old: Multipliers, newton_steps: int) -> tuple[Point, Multipliers]:
        """The proximal point of the objective within the constraints."""
        step, price, shift, level = old
        signs = point.weights.sign().add_(tasks.signs, alpha=2).sign_() if self.has_free_signs else tasks.signs
        wanted, slack = point.weights * signs, (point.sums * tasks.sides).sub_(tasks.floor)
        slopes = self.patterns.softness
        if not self.is_widest:
            shrink = (step * slopes).add_(1).reciprocal_()
            wanted, slopes = wanted.mul_(shrink), shrink.mul_(slopes)
        sizes, least_slope = torch.empty_like(wanted), slopes.amin(1, keepdim=True)
        for _ in range(newton_steps):
            torch.addcmul(wanted, shift, slopes, out=sizes).clamp_(tasks.smallest, tasks.largest)
            lacking = tasks.room - _total(sizes)
            shift = shift + lacking / _total(sizes.sub_(tasks.smallest).sign_().mul_(slopes)).clamp_(min=least_slope)
            shift = shift.clamp_(max=0) if self.has_free_signs else shift
        weights = wanted.addcmul_(shift, slopes).clamp_(tasks.smallest, tasks.largest).mul_(signs)

        if self.is_widest:
            for _ in range(newton_steps):
                short = (level - slack).clamp_(min=0)
                level = level + (step * slack.shape[1] - _total(short)) / _total(short.sign_()).clamp_(min=1)
            lift = slack.sub_(level).neg_().clamp_(min=0)
        else:
            lift = slack.neg_().add_(SPARE + 2 * self.patterns.tolerance).clamp_(min=0)
            lift[:, : self.patterns.n_clean].clamp_(max=step * price)
            lift[:, self.patterns.n_clean :].clamp_(max=step * NOISY_PRICE)
        return Point(weights, point.sums.addcmul(lift, tasks.sides)), Multipliers(step, price, shift, level)

    def judged(self, run: _Run, allowed: Point, best: Tensor) -> tuple[_Run, Tensor]:
        """Also which outputs are done. It puts the best weights so far into `best`."""
        tasks, patterns = run.tasks, self.patterns
        weights = fill_room(tasks, allowed.weights, only_shrink=self.has_free_signs)
        if self.is_widest:
            merit = tasks.slack(patterns, weights).amin(1, keepdim=True)
            run = run._replace(bound=run.bound.fmin(self._dual_bound(run, allowed)))
        else:
            merit = -tasks.shortfall(patterns, weights)
        best[run.rows] = torch.where(merit >= run.merit, weights, best[run.rows])
        run = run._replace(merit=run.merit.fmax(merit))
        if self.is_widest:
            margin = run.merit + patterns.margin
            is_done = ~(run.bound - run.merit > MARGIN_TOLERANCE * margin.abs() + 1e-5)
            if self.goal == "stored":
                is_done |= (run.merit > SPARE + 2 * patterns.tolerance) | (run.bound < SPARE)
            return run, is_done | ((run.bound < SPARE / 10) & self.has_free_signs)  # where 0 is the best weight
        reflected = (near.lerp(far, -1) for near, far in zip(allowed, run.point, strict=True))
        residual = self._distance(Point(*patterns.nearest(*reflected)), allowed)
        is_settled = ~(residual > RESIDUAL_TOLERANCE * _total(weights.square() / patterns.softness).sqrt() + 1e-5)
        is_met = (merit == 0) & ~self._pays_full_price(run, allowed)
        return run, is_settled & (is_met | (run.multipliers.price >= HIGHEST_PRICE))

    def restarted(self, run: _Run, allowed: Point) -> _Run:
        """The step is scaled so that the allowed point and the multipliers move about equally far."""
        step, price, shift, level = run.multipliers
        dual, last_dual = _minus(run.point, allowed), _minus(run.anchor, run.last_allowed)
        factor = (
            (self._distance(allowed, run.last_allowed) / self._distance(dual, last_dual))
            .nan_to_num(1)
            .sqrt()
            .clamp(1 / 4, 4)
        )
        factor = (step * factor).clamp(1e-7, 1e4) / step
        point = Point._make(near + factor * away for near, away in zip(allowed, dual, strict=True))
        if not self.is_widest:
            price = torch.where(self._pays_full_price(run, allowed), 4 * price, price).clamp(max=HIGHEST_PRICE)
        multipliers = Multipliers(step * factor, price, shift * factor, level)
        return run._replace(multipliers=multipliers, point=point, anchor=point, last_allowed=allowed)

    def _distance(self, first: Point, second: Point) -> Tensor:
        weights, sums = _minus(first, second)
        return (_total(weights.square_().div_(self.patterns.softness)) + _total(sums.square_())).sqrt()

    def _pays_full_price(self, run: _Run, allowed: Point) -> Tensor:
        """Whether some pattern is left short because that is cheaper than storing it."""
        lift = (allowed.sums - run.point.sums)[:, : self.patterns.n_clean].abs_()
        return lift.amax(1, keepdim=True) > 0.99 * run.multipliers.step * run.multipliers.price

    def _dual_bound(self, run: _Run, allowed: Point) -> Tensor:
        """No weights have more slack than the most that they can have on a mixture of the patterns."""
        tasks = run.tasks
        shares = ((allowed.sums - run.point.sums) * tasks.sides).clamp_(min=0)
        shares /= _total(shares)
        gains = (shares * tasks.sides) @ self.patterns.x
        gains = torch.where(tasks.signs == 0, gains.abs(), gains * tasks.signs)
        steepest = gains.masked_fill(tasks.largest == 0, -torch.inf).amax(1, keepdim=True).nan_to_num(neginf=0)
        steepest = steepest.clamp(min=0) if self.has_free_signs else steepest
        left = tasks.room - _total(tasks.smallest)
        return _total(gains * tasks.smallest) + left * steepest - _total(shares * tasks.floor)


def fill_room(tasks: Tasks, weights: Tensor, *, only_shrink: bool = False) -> Tensor:
    """Scales what the sizes have beyond their least, so that they add up exactly."""
    beyond, signs = weights.abs() - tasks.smallest, weights.sign()
    if not only_shrink:  # where there is nothing to scale, all grow alike
        is_even = (_total(beyond) == 0) & (tasks.largest > 0)
        beyond, signs = beyond + is_even, torch.where(is_even, torch.where(tasks.signs < 0, -1, 1), signs)
    factor = (tasks.room - _total(tasks.smallest)).clamp(min=0) / _total(beyond).clamp(min=_TINY)
    return signs * tasks.smallest.addcmul(beyond, factor.clamp(max=1) if only_shrink else factor)


def _flipped(run: _Run, may_flip: Tensor) -> _Run:
    is_flipped = may_flip & (run.point.weights * run.tasks.signs < 0) & (run.last_allowed.weights == 0)
    tasks = run.tasks._replace(signs=torch.where(is_flipped, -run.tasks.signs, run.tasks.signs))
    return run._replace(tasks=tasks, bound=run.bound.masked_fill(is_flipped.any(1, keepdim=True), torch.inf))


def _total(values: Tensor) -> Tensor:
    return values.sum(1, keepdim=True)


def _minus(first: Point, second: Point) -> Point:
    return Point(first.weights - second.weights, first.sums - second.sums)
