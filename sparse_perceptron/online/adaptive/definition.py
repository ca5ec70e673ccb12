"""Logistic regression with a budget of weights: minimise the log loss, with at most k weights for each output.

Every input that has been seen has a hidden weight for each output, and only the live ones score. All of them take
AdaGrad steps on the inputs of a row. A silent one is held back, so that it settles near the Newton step that it would
take if it alone joined the model; no decay ever has to visit the other inputs. A silent weight whose merit passes
the last cut becomes a challenger, and now and then the live weights and the challengers compete for the budget.

The rule sees standardised values, and its tensors are [inputs seen, outputs].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...common.sampling import WORD, draw
from ...losses import Loss
from ...rules import LogisticRule
from ..definition import Moment

SILENT, CHALLENGER, LIVE = 0, 1, 2
SKIP_BELOW = 0.2  # a smaller gradient is rounded at random to this or to nothing, which spares most updates
ENERGY_MEMORY = 1000  # rows
INCUMBENCY = 0.1  # head start of a live weight; it grows as the pace falls, which freezes the support
SMALL_BUDGET = 20
MIN_PACE = 1e-3
RAMP_START = 4  # budgets
CUT_FADING = 0.8  # after a contest without challengers
WORK_PER_WEIGHT, MIN_WORK = 48, 256  # non-zeros learned between two contests, which spreads their cost
SPARE_CHALLENGERS = 32  # beyond as many as there are live weights; more call a contest early


class LogisticWeights(NamedTuple):
    hidden: Tensor
    squares: Tensor  # the sum of squared gradients
    standing: Tensor  # SILENT, CHALLENGER or LIVE
    bias: Tensor  # [outputs], as are the next two
    bias_squares: Tensor
    cut: Tensor  # the merit that makes a challenger
    energy: float  # the running mean of |x|^2
    rows: int  # that went into it
    updates: int
    work: int  # non-zeros learned since the last contest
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
    is_unbounded: bool  # then every weight is live, whatever its standing


class Row(NamedTuple):
    inputs: Tensor  # those that are not 0, with their values, their allowed signs, and their share of the penalty
    values: Tensor
    signs: Tensor
    shares: Tensor
    wanted: Tensor  # bool [outputs]
    gain: Tensor  # [1 or outputs]
    loss: Loss


def scores(weights: LogisticWeights, row: Row, limits: Budget) -> Tensor:
    return row.values @ (weights.hidden * _is_live(weights.standing, limits))[row.inputs] + weights.bias


def learn(weights: LogisticWeights, row: Row, rates: LogisticRates, limits: Budget, moment: Moment) -> LogisticWeights:
    rows = weights.rows + 1
    energy = weights.energy + (float(row.values.square().sum()) - weights.energy) / min(rows, ENERGY_MEMORY)
    weights = weights._replace(energy=energy, rows=rows)

    p = row.loss.expected(scores(weights, row, limits))
    gradient = -row.gain * row.loss.gradient(p, row.wanted.float())  # downhill
    chance = min(float(gradient.abs().max()) / SKIP_BELOW, 1)
    if draw(moment.key, moment.examples) >= chance * (WORD + 1):
        return weights
    gradient = gradient / chance
    curvature = row.gain * p * (1 - p) / chance

    pace, x = _pace(rates, moment), row.values[:, None]
    squares = weights.squares[row.inputs] + (gradient * x).square()
    step = rates.beta * pace / (1 + energy) ** 0.5 / (1 + squares).sqrt()
    is_silent = ~_is_live(weights.standing[row.inputs], limits)
    held_back = rates.silent_decay * is_silent * curvature * x.square() + rates.decay * row.shares[:, None]
    hidden = (weights.hidden[row.inputs] + step * gradient * x) / (1 + step * held_back)
    hidden = torch.where(hidden * row.signs[:, None] < 0, 0, hidden)

    bias_squares = weights.bias_squares + gradient.square()
    weights = weights._replace(
        hidden=weights.hidden.index_copy(0, row.inputs, hidden),
        squares=weights.squares.index_copy(0, row.inputs, squares),
        bias=weights.bias + pace * gradient / (1 + bias_squares).sqrt(),
        bias_squares=bias_squares,
        updates=weights.updates + 1,
        work=weights.work + len(row.inputs),
    )
    return weights if limits.is_unbounded else _admit(weights, row.inputs, limits)


def is_contest_due(weights: LogisticWeights, limits: Budget) -> bool:
    most_listed = int((weights.standing != SILENT).sum(0).max())
    is_crowded = most_listed > 2 * weights.allowed + SPARE_CHALLENGERS
    return not limits.is_unbounded and (is_crowded or weights.work > WORK_PER_WEIGHT * weights.allowed + MIN_WORK)


def tidy(
    weights: LogisticWeights, settling: Tensor, rates: LogisticRates, limits: Budget, moment: Moment
) -> LogisticWeights:
    """The contest."""
    to_go = 0 if settling or not rates.horizon else max(0, 1 - moment.done / rates.ramp)
    allowed = min(weights.allowed, int(limits.size * RAMP_START ** (to_go * to_go)))
    head_start = (1 + INCUMBENCY / max(_pace(rates, moment), MIN_PACE)) ** 2
    merit = _merit(weights, limits) * torch.where(weights.standing == LIVE, head_start, 1)
    merit = merit * (weights.standing != SILENT)
    wins, listed = _best(merit, allowed), (merit > 0).sum(0)
    best_loser = torch.cat([merit * ~wins, weights.cut[None] * 0]).amax(0)
    cut = torch.where(listed == allowed, CUT_FADING * weights.cut, best_loser)
    return weights._replace(standing=(wins * LIVE).to(torch.uint8), cut=cut, work=0, allowed=allowed)


def hand_out(weights: LogisticWeights, limits: Budget) -> tuple[Tensor, Tensor]:
    """The live weights, [inputs seen, outputs]; during the ramp of a fit, the best of them."""
    is_live = _is_live(weights.standing, limits)
    if weights.allowed > limits.size:
        is_live = _best(_merit(weights, limits) * is_live, limits.size)
    return weights.hidden * is_live, weights.bias


def rates(rule: LogisticRule, n_inputs: int, steps: int | None) -> LogisticRates:
    return LogisticRates(
        beta=rule.beta,
        decay=0.0 if steps is None else rule.decay,
        silent_decay=rule.silent_decay,
        ramp=max(rule.ramp * (steps or 0), 1.0),
        horizon=steps or 0,
    )


def _pace(rates: LogisticRates, moment: Moment) -> float:
    return 1 - moment.done / rates.horizon if rates.horizon else 1.0


def _is_live(standing: Tensor, limits: Budget) -> Tensor:
    return (standing == LIVE) | limits.is_unbounded


def _merit(weights: LogisticWeights, limits: Budget) -> Tensor:
    """About what the loss would gain without a weight. Where there is room, the root gives rare inputs a chance."""
    use = 1 + weights.squares
    merit = weights.hidden.square() * (use if limits.size <= SMALL_BUDGET else use.sqrt())
    return merit.sum(1, keepdim=True).expand_as(merit) if limits.is_shared else merit


def _admit(weights: LogisticWeights, inputs: Tensor, limits: Budget) -> LogisticWeights:
    """Those that pass the cut go live while there is room, in the order of the row, and then become challengers."""
    standing = weights.standing[inputs]
    passes = (standing == SILENT) & (_merit(weights, limits)[inputs] > weights.cut)
    has_room = (weights.standing == LIVE).sum(0) + passes.cumsum(0) <= weights.allowed
    standing = torch.where(passes, torch.where(has_room, LIVE, CHALLENGER), standing).to(torch.uint8)
    return weights._replace(standing=weights.standing.index_copy(0, inputs, standing))


def _best(merit: Tensor, count: int) -> Tensor:
    """For each output, the `count` largest merits above 0. Among equals, the input that was seen first wins."""
    ranks = merit.argsort(dim=0, descending=True, stable=True).argsort(0)
    return (ranks < count) & (merit > 0)
