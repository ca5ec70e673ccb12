"""Under a gap or a budget: which weights live, and with which signs.

The guess comes from expectation propagation (S. Rangan, P. Schniter and A. Fletcher, arXiv:1610.03082), with a rising
reinforcement (A. Braunstein and R. Zecchina, arXiv:cond-mat/0511159). The prior of a weight has three states: zero, or
either sign with density exp(-cost - decay |J|) beyond the gap. `cost` and `decay` are tuned as it runs, so that the
count of live weights and their sizes come out as asked.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints import Constraints
from ..theory import critical_capacity
from .problem import Patterns, Tasks

REINFORCEMENT = 1.2  # at the last step
DAMPING = 0.7
_FAR_TAIL = -5.0
_NEVER = -1e4  # a log chance


class Belief(NamedTuple):
    """A Gaussian for each element, with one precision for each output."""

    mean: Tensor
    precision: Tensor

    def without(self, heard: "Belief") -> "Belief":
        precision = (self.precision - heard.precision).clamp(1e-3, 1e5)
        return Belief(self.mean + (self.mean - heard.mean) * (heard.precision / precision), precision)

    def toward(self, new: "Belief") -> "Belief":
        deviation = self.precision.rsqrt().lerp(new.precision.rsqrt(), DAMPING)
        return Belief(self.mean.lerp(new.mean, DAMPING), deviation**-2)


def propagate(
    patterns: Patterns, tasks: Tasks, gap: Tensor, n_live: Tensor, start: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The mean of each weight, and the log odds that it lives. About `n_live` [outputs, 1] of them do, or fewer."""
    one, (n_patterns, n_inputs) = torch.ones_like(n_live), patterns.x.shape
    heard_weights, heard_sums = Belief(start, 0.05 * one), Belief(torch.zeros_like(tasks.floor), 0.2 * one)
    signs = start.new_tensor([1, -1])[:, None, None]
    barred = _NEVER * ((signs * tasks.signs < 0) | (tasks.largest == 0)).to(start.dtype)
    cost, decay, odds = 0 * one, 0.3 * one, torch.zeros_like(barred)
    for step in range(steps):
        # The weights, given their prior. The odds are those of each sign against zero.
        variance = patterns.softness / heard_weights.precision
        centres = signs * heard_weights.mean - decay * variance
        log_masses, sizes, spreads = _beyond(centres, variance, gap)
        evidence = log_masses + barred - cost
        odds = evidence.add_(odds, alpha=REINFORCEMENT * step / steps).clamp_(_NEVER, -_NEVER)
        logs = torch.cat([torch.zeros_like(odds[:1]), odds]).log_softmax(0).clamp_(min=-60)
        odds, chances = logs[1:] - logs[0], logs[1:].exp()
        parts = chances * sizes
        live, size, mean = chances.sum(0), parts.sum(0), parts[0] - parts[1]
        square = spreads.addcmul_(sizes, sizes).mul_(chances).sum(0)
        cost = (cost + _newton_step(live - n_live / n_inputs, live * (1 - live))).clamp(min=-2)
        decay = decay + _newton_step(size - tasks.room / n_inputs, square - size.square())
        told_weights = Belief(mean, 1 / _mean((square - mean.square()) / patterns.softness).clamp(min=1e-7)).without(
            heard_weights
        )

        # The sums, given their sides.
        _, sums, spreads = _beyond(heard_sums.mean * tasks.sides, 1 / heard_sums.precision, tasks.floor)
        told_sums = Belief(sums * tasks.sides, 1 / _mean(spreads)).without(heard_sums)

        # Both, given that the sums are those of the weights.
        trust = told_sums.precision / told_weights.precision
        weights, sums = patterns.nearest(told_weights.mean, told_sums.mean, trust)
        spectrum = trust * patterns.singular.square()
        explained = (spectrum / (1 + spectrum)).sum(1, keepdim=True)
        weights_precision = told_weights.precision * n_inputs / (n_inputs - explained).clamp(min=1e-3)
        sums_precision = told_sums.precision * n_patterns / explained.clamp(min=1e-3)
        heard_weights = heard_weights.toward(Belief(weights, weights_precision).without(told_weights))
        heard_sums = heard_sums.toward(Belief(sums, sums_precision).without(told_sums))
    return mean.nan_to_num(0, 0, 0), odds.amax(0).nan_to_num(0)


def _beyond(mean: Tensor, variance: Tensor, edge: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of a Gaussian cut off below `edge`: the log of its mass over its density at 0, and its mean and variance."""
    deviation = variance.sqrt()
    z = (mean - edge) / deviation
    near, far = z.clamp(_FAR_TAIL, 8), z.clamp(max=_FAR_TAIL).square_()
    mass = torch.erfc(near * -math.sqrt(0.5)).mul_(0.5)
    hazard = near.square().mul_(-0.5).exp_().div_(mass).div_(math.sqrt(2 * math.pi))
    # Far in the tail the mass underflows, and the excess over the edge is nearly exponential.
    is_far, tail = z < _FAR_TAIL, (far + 4).rsqrt_()
    excess = torch.where(is_far, tail, z + hazard)
    log_tail = -(far / 2 + (tail - z).abs_().log_() + math.log(2 * math.pi) / 2)
    log_mass = torch.where(is_far, log_tail, mass.log_())
    spread = torch.where(is_far, tail.square(), 1 - hazard * excess)
    log_peak = (2 * math.pi * variance).log() / 2
    return log_mass + mean.square() / (2 * variance) + log_peak, edge + deviation * excess, variance * spread


def _newton_step(excess: Tensor, slope: Tensor) -> Tensor:
    return (_mean(excess) / _mean(slope).clamp(min=0.01)).clamp(-1, 1) / 2


def _mean(values: Tensor) -> Tensor:
    return values.mean(1, keepdim=True)


def on_support(tasks: Tasks, gap: Tensor, weights: Tensor, rank: Tensor, n_live: Tensor) -> Tasks:
    """Convex tasks, on up to `n_live` weights of the highest `rank` whose gaps fit the room. They keep their signs."""
    is_open = (tasks.largest > 0) & (gap <= tasks.room)
    order = rank.masked_fill(~is_open, -torch.inf).argsort(dim=1, descending=True, stable=True)
    places = torch.arange(rank.shape[1], device=rank.device)
    fits = (gap.expand_as(rank).gather(1, order).cumsum(1) <= tasks.room) & (places < n_live)
    is_live = torch.zeros_like(is_open).scatter_(1, order, fits) & is_open
    signs = torch.where((tasks.signs == 0) & (gap > 0), torch.where(weights < 0, -1, 1), tasks.signs)
    return tasks._replace(signs=signs, smallest=gap * is_live, largest=tasks.largest.masked_fill(~is_live, 0))


def nearest_support(tasks: Tasks, gap: Tensor, budget: Tensor, weights: Tensor) -> Tasks:
    rank = torch.where(weights * tasks.signs < 0, 0, weights.abs()) - gap / 2
    n_live = ((rank >= 0) & (tasks.largest > 0)).sum(1, keepdim=True).clamp(min=1)
    return on_support(tasks, gap, weights, rank, torch.minimum(budget, n_live))


def natural_count(tasks: Tasks, gap: Tensor) -> Tensor:
    """About how many weights of each output live under this gap at the capacity, by the theory."""
    if not gap.any():
        return torch.full_like(tasks.room, torch.inf)
    n_open = (tasks.largest > 0).sum(1, keepdim=True).clamp(min=1)
    widths = (gap * (tasks.largest > 0)).sum(1, keepdim=True) / tasks.room.clamp(min=1e-3)
    typical = min(max(float(widths.median()), 1e-3), 50)
    share = 1 - critical_capacity(Constraints(gap=typical)).sparsity
    return n_open * (share * (1 + typical) / (1 + widths)).clamp(max=1)
