"""Refits the weights on a fixed support, with no value read on the host until it asks whether it has converged."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.devices import widest_type
from ..constraints import Allowed
from .problem import Effort, Point, Problem

_FIRST_RADIUS = 6.0  # of the trust region: how far one step may move a row's logit toward the wrong answer
_ROUNDS = (3, 4, 6, 8, 12, 12, 12, 12)  # on each Hessian. A softmax ties its outputs, which long runs find out.


@dataclass(frozen=True)
class Objective:
    """The sum of the losses plus l2/2 times the squared weights, without the biases."""

    problem: Problem
    allowed: Allowed
    effort: Effort
    l2: float

    @property
    def precision(self) -> float:
        return torch.finfo(self.problem.design.dtype).eps

    def penalties(self, columns: Tensor) -> Tensor:
        return (columns != self.problem.design.bias).to(widest_type(columns.device)) * self.l2

    def of_outputs(self, point: Point) -> Tensor:
        return point.losses + self.l2 / 2 * point.weights[:, 1:].square().sum(1)

    def pooled(self, values: Tensor) -> Tensor:
        """For each output, the sum over those that must move together with it."""
        return values.sum().expand_as(values) if self.problem.is_coupled else values

    def slopes(self, point: Point, of_loss: Tensor) -> Tensor:
        return of_loss - self.penalties(point.support) * point.weights

    def is_free(self, point: Point, slopes: Tensor) -> Tensor:
        """Not a vacant place, and not a weight that its sign holds at 0."""
        is_free = point.support != self.problem.design.vacant
        if self.allowed.has_signs:
            is_free &= (point.weights != 0) | (slopes * self.allowed.signs[point.support] >= 0)
        return is_free

    def within_signs(self, support: Tensor, weights: Tensor) -> Tensor:
        return torch.where(weights * self.allowed.signs[support] < 0, 0, weights) if self.allowed.has_signs else weights

    def inverse(self, hessian: Tensor, penalties: Tensor | float, is_free: Tensor) -> Tensor:
        """Among the free weights, and 0 for the others. A small ridge makes up for rounding in the Hessian."""
        diagonal = hessian.diagonal(dim1=1, dim2=2)
        ridge = penalties + 8 * self.precision * diagonal + 1e-30
        are_free = is_free[:, :, None] & is_free[:, None, :]
        factor, failure = torch.linalg.cholesky_ex(
            hessian * are_free + torch.diag_embed(torch.where(is_free, ridge, 1))
        )
        identity = torch.eye(hessian.shape[1], dtype=hessian.dtype, device=hessian.device)
        root = torch.linalg.solve_triangular(factor, identity.expand_as(factor), upper=False)
        return (
            torch.where(failure[:, None, None] == 0, root.mT @ root, identity / (diagonal + ridge)[:, None]) * are_free
        )

    def agreed(self, mask: Tensor) -> Tensor:
        return self.problem.ranks.of_first(mask.to(torch.uint8)).bool()

    def read(self, value: Tensor) -> float:
        return float(self.problem.ranks.of_first(value.clone()))


def refit(
    objective: Objective, point: Point, hessian: Tensor, rounds: int, slopes: Tensor | None = None
) -> tuple[Point, Tensor]:
    """Conjugate gradients, preconditioned by each output's own `hessian` of the loss. No output's objective rises.

    `slopes` are those of the loss at the start, if they are known. Also returns what a further step might gain.
    """
    problem, penalties = objective.problem, objective.penalties(point.support)
    radius, last = torch.full_like(point.losses, _FIRST_RADIUS), None
    for round_ in range(rounds):
        slopes = objective.slopes(point, problem.support_slopes(point) if round_ or slopes is None else slopes)
        if objective.allowed.has_signs:
            direction = _bounded_newton(objective, point, hessian, slopes)
            decrement = (direction * slopes).sum(1)
        else:
            if last is None:
                inverse = objective.inverse(hessian, penalties, objective.is_free(point, slopes))
            direction = newton = times(inverse, slopes)
            decrement = (newton * slopes).sum(1)
            if last is not None:  # Polak and Ribière
                change = objective.pooled((newton * (slopes - last.slopes)).sum(1))
                momentum = (change / objective.pooled(last.decrement)).nan_to_num(0, 0, 0).clamp(0, 1)
                direction = newton + momentum[:, None] * last.direction
        point, direction, is_taken = _line_search(objective, point, direction, slopes, radius)
        radius = torch.where(is_taken, 2 * radius, radius / 4)
        last = _Round(slopes, decrement, direction * is_taken[:, None])
    return point, decrement.sum() / 2


def converge(objective: Objective, point: Point) -> Point:
    """Refit until what is left to gain is within the tolerance."""
    problem = objective.problem
    for rounds in _ROUNDS:
        hessian = problem.hessian(point, point.support).cross
        point, left = refit(objective, point, hessian, 2 if problem.is_quadratic else rounds)
        if not objective.read(left / objective.of_outputs(point).sum()) > objective.effort.tolerance:
            break
    return point


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]


class _Round(NamedTuple):
    slopes: Tensor
    decrement: Tensor
    direction: Tensor


def _bounded_newton(objective: Objective, point: Point, hessian: Tensor, slopes: Tensor) -> Tensor:
    """The Newton step in which weights that would change their sign stop at 0, and the others make up for that."""
    weights, penalties, is_free = point.weights, objective.penalties(point.support), objective.is_free(point, slopes)
    direction = times(objective.inverse(hessian, penalties, is_free), slopes)
    crosses = objective.within_signs(point.support, weights + direction) != weights + direction
    stopped = torch.where(crosses, -weights, 0)
    others = times(objective.inverse(hessian, penalties, is_free & ~crosses), slopes - times(hessian, stopped))
    direction = objective.within_signs(point.support, weights + stopped + others) - weights
    # Should that lead uphill, each weight on its own still leads down.
    alone = slopes * is_free / (hessian.diagonal(dim1=1, dim2=2) + penalties + 1e-30)
    alone = objective.within_signs(point.support, weights + alone) - weights
    return torch.where((direction * slopes).sum(1, keepdim=True) > 0, direction, alone)


def _line_search(
    objective: Objective, point: Point, direction: Tensor, slopes: Tensor, radius: Tensor
) -> tuple[Point, Tensor, Tensor]:
    """One Newton step along the direction, kept only where it helps. Returns the direction as the radius cut it."""
    problem = objective.problem
    direction = problem.ranks.of_first(direction.nan_to_num(0, 0, 0))
    change = problem.scores(point.support, direction)
    harm = problem.largest_harm(change)
    if problem.is_coupled:  # all take one step, so an output that overshoots is held back beforehand
        share = (radius / harm).where(harm > radius, 1)
        direction, harm = direction * share[:, None], harm * share
        change.mul_(share[:, None].to(change.dtype))
    curvature = problem.curvature_along(point, direction, change)
    curvature = curvature + (objective.penalties(point.support) * direction.square()).sum(1)
    step = (
        (objective.pooled((slopes * direction).sum(1)) / objective.pooled(curvature)).nan_to_num(0, 0, 0).clamp(min=0)
    )
    if objective.allowed.has_signs:  # only a whole step ends exactly on a bound, and it gains up to twice its best
        step = torch.where(step > 0.55, 1, step)
    longest = (radius / harm).where(harm > 0, torch.inf)
    step = problem.ranks.of_first(torch.minimum(step, longest.min() if problem.is_coupled else longest))[:, None]
    scores = torch.addcmul(point.scores, change, step.to(change.dtype))
    moved = problem.point(
        point.support, objective.within_signs(point.support, point.weights + step * direction), scores
    )
    before, after = (objective.pooled(objective.of_outputs(each)) for each in (point, moved))
    is_taken = objective.agreed(after <= before + 2 * objective.precision * before.abs())
    return moved.where(is_taken, point), direction, is_taken
