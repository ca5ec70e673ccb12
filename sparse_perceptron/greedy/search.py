"""Chooses the supports: forward selection by the gain of a Newton step, and exchanges of one input for another.

Forward selection that refits is orthogonal least squares (S. Chen, S. A. Billings and W. Luo, International Journal of
Control 50(5), 1989). The cost of a removal is that of the optimal brain surgeon (B. Hassibi and D. G. Stork, 1992).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .problem import Point
from .refit import Objective, converge, refit, times

_MOST_EXCHANGES = 12  # rounds at each budget
_SINGLE_TRIALS, _SINGLE_HESSIANS = 32, 3


class _Candidates(NamedTuple):
    """Each output's shortlist under the quadratic model of its objective. The last axis is the shortlist's."""

    columns: Tensor  # [outputs, support + shortlist], as are the next two
    slopes: Tensor  # of the loss
    curvatures: Tensor
    cross: Tensor  # [outputs, support, support + shortlist]: the Hessian of the loss
    inverse: Tensor  # [outputs, support, support]: of the objective's
    newton: Tensor  # [outputs, support]: the step that the support still has to take
    explained: Tensor  # [outputs, support, shortlist]: how the support's weights make room for a unit of each
    novelty: Tensor  # the curvature of each that the support does not explain
    weights: Tensor  # what each would get
    gains: Tensor  # and by how much the objective would fall; 0 for one that is barred
    copies: Tensor  # the column of each that the support explains wholly, and the vacant one for the others


def search(
    objective: Objective, budgets: Sequence[int], *, exchanges_up_to: float = math.inf, converges: bool = True
) -> Iterator[tuple[int, Point]]:
    """Each size from 1 up to the last budget, with its point. Those of the budgets are improved, and converged."""
    problem = objective.problem
    point = problem.start()
    if budgets[0] == problem.design.bias and objective.l2:
        yield budgets[0], converge(objective, _with_all_inputs(objective, point))
        return
    least_gain = point.losses * objective.precision**1.5 + point.losses.sum() * objective.precision**2
    copies = point.support[:, :0]  # of live inputs; a penalty keeps them steep, so they would fill the shortlists
    for size in range(1, budgets[-1] + 1):
        candidates = _shortlist(objective, point, least_gain, barred=torch.cat([point.support, copies], 1))
        copies = torch.cat([copies, candidates.copies], 1)
        start, point = point, _grow(objective, point, candidates)
        if size in budgets and size <= exchanges_up_to:
            point = _exchange_while_worthwhile(objective, point, least_gain)
            if size == 1 and not (problem.is_quadratic or problem.is_coupled):
                point = _best_single_input(objective, start, candidates, converge(objective, point))
        if size in budgets and converges:
            point = converge(objective, point)
        yield size, point


def _with_all_inputs(objective: Objective, start: Point) -> Point:
    """With room for all there is nothing to choose, and a penalty keeps the optimum unique."""
    design = objective.problem.design
    columns = torch.arange(design.bias, device=start.support.device)
    columns = columns.masked_fill(~objective.allowed.connected[:, : design.bias], design.vacant)
    support = torch.cat([start.support, columns.expand(len(start.support), -1)], 1)
    return start._replace(support=support, weights=pad(start.weights, (0, design.bias)))


def _grow(objective: Objective, point: Point, candidates: _Candidates) -> Point:
    """Each output takes the input that would lower its objective most, once its other weights have made room."""
    gain, best = _together(objective, candidates.gains).max(1, keepdim=True)
    column, hessian, slopes = _widened(objective, candidates, best, is_wanted=gain > 0)
    grown = point._replace(support=torch.cat([point.support, column], 1), weights=pad(point.weights, (0, 1)))
    return refit(objective, grown, hessian, rounds=1, slopes=slopes)[0]


def _best_single_input(objective: Objective, start: Point, candidates: _Candidates, best: Point) -> Point:
    """Fits each of the most promising. For a rare label and a skewed column, the quadratic model misjudges them."""
    problem = objective.problem
    gains, places = _together(objective, candidates.gains).topk(min(_SINGLE_TRIALS, candidates.gains.shape[1]))
    columns = problem.ranks.of_first(
        candidates.columns.gather(1, 1 + places).masked_fill(gains <= 0, problem.design.vacant)
    )
    for column in columns.split(1, 1):
        trial = start._replace(support=torch.cat([start.support, column], 1), weights=pad(start.weights, (0, 1)))
        for _ in range(_SINGLE_HESSIANS):
            trial = refit(objective, trial, problem.hessian(trial, trial.support).cross, rounds=2)[0]
        gain = _together(
            objective, objective.of_outputs(best) * (1 - 8 * objective.precision) - objective.of_outputs(trial)
        )
        best = trial.where(objective.agreed(gain > 0), best)
    return best


def _exchange_while_worthwhile(objective: Objective, point: Point, least_gain: Tensor) -> Point:
    tried = point.support[:, :0]
    for _ in range(_MOST_EXCHANGES):
        before, live = objective.of_outputs(point).sum(), point.weights.count_nonzero()
        point, failed = _exchange(objective, point, least_gain, tried)
        tried = torch.cat([tried, failed], 1)
        gain = (before - objective.of_outputs(point).sum()) / before.abs()
        # A weight that its sign has pressed to 0 leaves a place to fill, however little that gains.
        if not objective.read((gain > objective.effort.worthwhile_gain) | (point.weights.count_nonzero() > live)):
            break
    return point


def _exchange(objective: Objective, point: Point, least_gain: Tensor, tried: Tensor) -> tuple[Point, Tensor]:
    """Each output tries its most promising exchange, and keeps it if that helps. Also returns the failed inputs."""
    problem, size = objective.problem, point.support.shape[1]
    candidates = _shortlist(objective, point, least_gain, barred=torch.cat([point.support, tried], 1))
    promise = _together(objective, candidates.gains[:, None] - _removal_costs(point, candidates)[:, 1:])
    promise = promise.masked_fill(_together(objective, candidates.gains)[:, None] <= 0, -torch.inf)
    promise, pair = promise.flatten(1).max(1, keepdim=True)
    n_listed = candidates.gains.shape[1]
    leaving, best = problem.ranks.of_first(1 + pair // n_listed), pair % n_listed
    is_tried = promise > (0 if problem.is_quadratic else -torch.inf)  # elsewhere the model may be wrong
    column, hessian, _ = _widened(objective, candidates, best, is_wanted=is_tried)

    places = torch.arange(size, device=pair.device)
    staying = torch.where(is_tried & (places == leaving), size, places)  # among the support and the new column
    wide_support, wide_weights = torch.cat([point.support, column], 1), pad(point.weights, (0, 1))
    weights = objective.within_signs(wide_support, _after_exchange(point, candidates, leaving, best))
    weights = problem.ranks.of_first(torch.where(is_tried, weights, wide_weights))
    alone, before = problem.decoupled(point)
    own = replace(objective, problem=alone)
    scores = before.scores + problem.scores(wide_support, weights - wide_weights)
    trial = alone.point(wide_support.gather(1, staying), weights.gather(1, staying), scores)
    hessian = hessian.take_along_dim(staying[:, :, None], 1).take_along_dim(staying[:, None, :], 2)
    trial = refit(own, trial, hessian, objective.effort.trial_rounds)[0]

    # Against what a refit alone would have reached.
    bar = own.of_outputs(before) - (candidates.newton * objective.slopes(point, candidates.slopes[:, :size])).sum(1) / 2
    is_better = objective.agreed(_together(objective, bar - own.of_outputs(trial) - least_gain) > 0)
    exchanged = trial.where(is_better, before)
    if problem.is_coupled:
        exchanged = problem.point(exchanged.support, exchanged.weights, point.scores + exchanged.scores - before.scores)
        hessian = hessian.where(is_better[:, None, None], candidates.cross[:, :, :size])
        exchanged = refit(objective, exchanged, hessian, rounds=1)[0]
        is_lower = objective.pooled(objective.of_outputs(exchanged)) < objective.pooled(objective.of_outputs(point))
        exchanged = exchanged.where(objective.agreed(is_lower), point)
    return exchanged, column.masked_fill(is_better[:, None], problem.design.vacant)


def _shortlist(objective: Objective, point: Point, least_gain: Tensor, barred: Tensor) -> _Candidates:
    problem, allowed, size = objective.problem, objective.allowed, point.support.shape[1]
    slopes = problem.all_slopes(point)
    steepness = slopes.square()
    if allowed.has_signs:
        steepness *= slopes * allowed.signs >= 0
    steepness = _together(objective, steepness).masked_fill(~allowed.connected, -1).scatter(1, barred, -1)
    steepness, listed = steepness.topk(min(objective.effort.shortlist, problem.design.bias), sorted=allowed.is_shared)
    listed = problem.ranks.of_first(listed.masked_fill(steepness < 0, problem.design.vacant))

    columns = torch.cat([point.support, listed], 1)
    slopes = slopes.gather(1, columns).to(point.weights.dtype)
    cross, curvatures = problem.hessian(point, columns)
    own, between, alone = cross[:, :, :size], cross[:, :, size:], curvatures[:, size:]
    left = objective.slopes(point, slopes[:, :size])
    is_free = objective.is_free(point, left)
    inverse = objective.inverse(own, objective.penalties(point.support), is_free)
    explained = inverse @ between
    novelty = (alone + objective.l2 - (between * explained).sum(1)).clamp(min=1e-30)
    pull = slopes[:, size:] - times(explained.mT, left)
    weights = objective.within_signs(listed, pull / novelty)
    gains = weights * pull / 2
    # With a penalty, a copy of a live column would gain by sharing its weight, though it explains nothing new.
    unpenalised = alone - (between * (objective.inverse(own, 0.0, is_free) @ between)).sum(1)
    is_new = unpenalised > 256 * objective.precision * alone
    gains = torch.where(is_new & (gains > least_gain[:, None]), gains, 0)
    return _Candidates(
        columns=columns,
        slopes=slopes,
        curvatures=curvatures,
        cross=cross,
        inverse=inverse,
        newton=times(inverse, left),
        explained=explained,
        novelty=novelty,
        weights=weights,
        gains=gains,
        copies=listed.masked_fill(is_new, problem.design.vacant),
    )


def _widened(
    objective: Objective, candidates: _Candidates, best: Tensor, is_wanted: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The column of each output's `best` candidate; and the Hessian and the slopes of the support with it."""
    problem, size = objective.problem, candidates.cross.shape[1]
    place = size + problem.ranks.of_first(best)
    column = problem.ranks.of_first(candidates.columns.gather(1, place).masked_fill(~is_wanted, problem.design.vacant))
    between = candidates.cross.take_along_dim(place[:, None], 2)
    last_row = torch.cat([between[..., 0], candidates.curvatures.gather(1, place)], 1)
    hessian = torch.cat([torch.cat([candidates.cross[:, :, :size], between], 2), last_row[:, None]], 1)
    return column, hessian, torch.cat([candidates.slopes[:, :size], candidates.slopes.gather(1, place)], 1)


def _removal_costs(point: Point, candidates: _Candidates) -> Tensor:
    """[outputs, support, shortlist]: of each weight, after each candidate has come in. A vacant place is free."""
    weights, variances = _with_candidates(point, candidates)
    return (weights.square() / (2 * variances)).nan_to_num(0, 0)


def _with_candidates(point: Point, candidates: _Candidates) -> tuple[Tensor, Tensor]:
    """The support's weights after each candidate has come in, and their diagonal of the inverse Hessian then."""
    weights = (point.weights + candidates.newton)[:, :, None] - candidates.explained * candidates.weights[:, None]
    variances = candidates.inverse.diagonal(dim1=1, dim2=2)[:, :, None]
    return weights, variances + candidates.explained.square() / candidates.novelty[:, None]


def _after_exchange(point: Point, candidates: _Candidates, leaving: Tensor, best: Tensor) -> Tensor:
    """[outputs, support + 1]: the best weights under the model, with the candidate last and 0 in place `leaving`."""
    weights, variances, explained = (
        each.take_along_dim(best[:, None], 2)[..., 0]
        for each in (*_with_candidates(point, candidates), candidates.explained)
    )
    force = (weights / variances).gather(1, leaving).nan_to_num(0, 0, 0)
    coupling = explained.gather(1, leaving) / candidates.novelty.gather(1, best)
    response = candidates.inverse.take_along_dim(leaving[:, None], 2)[..., 0] + explained * coupling
    staying = (weights - response * force).scatter(1, leaving, 0)
    return torch.cat([staying, candidates.weights.gather(1, best) + coupling * force], 1).nan_to_num(0, 0, 0)


def _together(objective: Objective, values: Tensor) -> Tensor:
    """Outputs that share their support choose by their sum."""
    return values.sum(0).expand_as(values) if objective.allowed.is_shared else values
