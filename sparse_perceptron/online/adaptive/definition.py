"""Logistic regression with a budget of weights: minimise the log loss, with at most k weights for each output.

Every input that has been seen has a hidden weight for each output, and only the live ones score. All of them take
AdaGrad steps on the inputs of a row. A silent one is held back, so that it settles near the Newton step that it would
take if it alone joined the model; no decay ever has to visit the other inputs. A silent weight whose saliency
passes the entry threshold becomes a candidate. Now and then the support is reselected from live weights and candidates.

The rule sees standardised values, and its tensors are [inputs seen, outputs]. `LogisticRule` has the references.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...common.sampling import WORD, draw
from ...losses import Loss
from ...rules import LogisticRule
from ..definition import StepInfo

SILENT, CANDIDATE, LIVE = 0, 1, 2
SKIP_BELOW = 0.2  # a smaller gradient is rounded at random to this or to nothing, which spares most updates
NORM_MEMORY = 1000  # rows
HYSTERESIS = 0.1  # favours a live weight; it grows as the rate falls, which freezes the support
SMALL_BUDGET = 20
MIN_RATE_FACTOR = 1e-3
RAMP_START = 4  # budgets
THRESHOLD_DECAY = 0.8  # after a reselection without candidates
WORK_PER_WEIGHT, MIN_WORK = 48, 256  # non-zeros learned between two reselections, which spreads their cost
SPARE_CANDIDATES = 32  # beyond as many as there are live weights; more bring a reselection forward


class LogisticWeights(NamedTuple):
    hidden: Tensor
    squares: Tensor  # the sum of squared gradients
    status: Tensor  # SILENT, CHALLENGER or LIVE
    bias: Tensor  # [outputs], as are the next two
    bias_squares: Tensor
    entry_threshold: Tensor  # the saliency that makes a candidate
    mean_square_norm: float  # the running mean of |x|^2
    rows: int  # that went into it
    updates: int
    work: int  # non-zeros learned since the last reselection
    allowed: int  # the budget as it stands


class LogisticRates(NamedTuple):
    beta: float
    decay: float
    silent_decay: float
    ramp: float  # in steps
    horizon: int  # the steps of this fit, or 0 on a stream


class Budget(NamedTuple):
    size: int
    is_shared: bool  # whether it counts inputs over all outputs
    is_unbounded: bool  # then every weight is live, whatever its status


class Example(NamedTuple):
    inputs: Tensor  # those that are not 0, with their values, their allowed signs, and their share of the penalty
    values: Tensor
    signs: Tensor
    shares: Tensor
    wanted: Tensor  # bool [outputs]
    gain: Tensor  # [1 or outputs]
    loss: Loss


def scores(weights: LogisticWeights, row: Example, limits: Budget) -> Tensor:
    return row.values @ (weights.hidden * _is_live(weights.status, limits))[row.inputs] + weights.bias


def learn(
    weights: LogisticWeights, row: Example, rates: LogisticRates, limits: Budget, info: StepInfo
) -> LogisticWeights:
    rows = weights.rows + 1
    mean_square_norm = weights.mean_square_norm + (float(row.values.square().sum()) - weights.mean_square_norm) / min(
        rows, NORM_MEMORY
    )
    weights = weights._replace(mean_square_norm=mean_square_norm, rows=rows)

    p = row.loss.expected(scores(weights, row, limits))
    gradient = -row.gain * row.loss.gradient(p, row.wanted.float())  # downhill
    chance = min(float(gradient.abs().max()) / SKIP_BELOW, 1)
    if draw(info.key, info.examples) >= chance * (WORD + 1):
        return weights
    gradient = gradient / chance
    curvature = row.gain * p * (1 - p) / chance

    rate_factor, x = _rate_factor(rates, info), row.values[:, None]
    squares = weights.squares[row.inputs] + (gradient * x).square()
    step = rates.beta * rate_factor / (1 + mean_square_norm) ** 0.5 / (1 + squares).sqrt()
    is_silent = ~_is_live(weights.status[row.inputs], limits)
    held_back = rates.silent_decay * is_silent * curvature * x.square() + rates.decay * row.shares[:, None]
    hidden = (weights.hidden[row.inputs] + step * gradient * x) / (1 + step * held_back)
    hidden = torch.where(hidden * row.signs[:, None] < 0, 0, hidden)

    bias_squares = weights.bias_squares + gradient.square()
    weights = weights._replace(
        hidden=weights.hidden.index_copy(0, row.inputs, hidden),
        squares=weights.squares.index_copy(0, row.inputs, squares),
        bias=weights.bias + rate_factor * gradient / (1 + bias_squares).sqrt(),
        bias_squares=bias_squares,
        updates=weights.updates + 1,
        work=weights.work + len(row.inputs),
    )
    return weights if limits.is_unbounded else _admit(weights, row.inputs, limits)


def is_reselection_due(weights: LogisticWeights, limits: Budget) -> bool:
    most_listed = int((weights.status != SILENT).sum(0).max())
    is_crowded = most_listed > 2 * weights.allowed + SPARE_CANDIDATES
    return not limits.is_unbounded and (is_crowded or weights.work > WORK_PER_WEIGHT * weights.allowed + MIN_WORK)


def project(
    weights: LogisticWeights, settling: Tensor, rates: LogisticRates, limits: Budget, info: StepInfo
) -> LogisticWeights:
    """Reselects the support."""
    to_go = 0 if settling or not rates.horizon else max(0, 1 - info.done / rates.ramp)
    allowed = min(weights.allowed, int(limits.size * RAMP_START ** (to_go * to_go)))
    live_bonus = (1 + HYSTERESIS / max(_rate_factor(rates, info), MIN_RATE_FACTOR)) ** 2
    saliency = _saliency(weights, limits) * torch.where(weights.status == LIVE, live_bonus, 1)
    saliency = saliency * (weights.status != SILENT)
    is_kept, listed = _best(saliency, allowed), (saliency > 0).sum(0)
    best_dropped = torch.cat([saliency * ~is_kept, weights.entry_threshold[None] * 0]).amax(0)
    entry_threshold = torch.where(listed == allowed, THRESHOLD_DECAY * weights.entry_threshold, best_dropped)
    return weights._replace(
        status=(is_kept * LIVE).to(torch.uint8), entry_threshold=entry_threshold, work=0, allowed=allowed
    )


def final_weights(weights: LogisticWeights, limits: Budget) -> tuple[Tensor, Tensor]:
    """The live weights, [inputs seen, outputs]; during the ramp of a fit, the best of them."""
    is_live = _is_live(weights.status, limits)
    if weights.allowed > limits.size:
        is_live = _best(_saliency(weights, limits) * is_live, limits.size)
    return weights.hidden * is_live, weights.bias


def rates(rule: LogisticRule, n_inputs: int, steps: int | None) -> LogisticRates:
    return LogisticRates(
        beta=rule.beta,
        decay=0.0 if steps is None else rule.decay,
        silent_decay=rule.silent_decay,
        ramp=max(rule.ramp * (steps or 0), 1.0),
        horizon=steps or 0,
    )


def _rate_factor(rates: LogisticRates, info: StepInfo) -> float:
    return 1 - info.done / rates.horizon if rates.horizon else 1.0


def _is_live(status: Tensor, limits: Budget) -> Tensor:
    return (status == LIVE) | limits.is_unbounded


def _saliency(weights: LogisticWeights, limits: Budget) -> Tensor:
    """About what the loss would gain without a weight. Where there is room, the root gives rare inputs a chance."""
    use = 1 + weights.squares
    saliency = weights.hidden.square() * (use if limits.size <= SMALL_BUDGET else use.sqrt())
    return saliency.sum(1, keepdim=True).expand_as(saliency) if limits.is_shared else saliency


def _admit(weights: LogisticWeights, inputs: Tensor, limits: Budget) -> LogisticWeights:
    """Those above the threshold go live while there is room, in the order of the row, and then become candidates."""
    status = weights.status[inputs]
    passes = (status == SILENT) & (_saliency(weights, limits)[inputs] > weights.entry_threshold)
    has_room = (weights.status == LIVE).sum(0) + passes.cumsum(0) <= weights.allowed
    status = torch.where(passes, torch.where(has_room, LIVE, CANDIDATE), status).to(torch.uint8)
    return weights._replace(status=weights.status.index_copy(0, inputs, status))


def _best(saliency: Tensor, count: int) -> Tensor:
    """For each output, the `count` largest saliencies above 0. Among equals, the input that was seen first wins."""
    ranks = saliency.argsort(dim=0, descending=True, stable=True).argsort(0)
    return (ranks < count) & (saliency > 0)
