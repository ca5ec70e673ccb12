"""The latent rule as tensor ops: the definition that the kernels follow.

The hidden weights learn with a hinge loss at margin 1, and their size is free. `unit` follows the mean magnitude w
of the live weights, and the constraints are scaled by it. The final weights are in units of w.
A frozen weight has no hidden one: it is its value times `unit`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...constraints import Allowed
from ...rules import LatentRule
from ..schedule import StepInfo, replaced
from .types import NORM_TOLERANCE, BatchMeans, Limits, mean_size

PERIOD = 128  # examples between two projections; the kernels need a power of two
EXAMPLES_PER_UPDATE = 8  # typical; converts the period where steps are updates or batches
BIAS_RATE = 0.1
RATE_INPUTS = 300  # with few inputs a full step is too noisy, so rates scale with N / (N + this)
NORM_MEMORY = 1000  # updates
FULL_DECAY_UPDATES = 4  # with fewer in a period the decay fades out, so a solved problem stays solved
HYSTERESIS = 0.15  # favours a live weight; it grows as the rate falls, which freezes the support
TIE_BREAK = 2.0**-20
TIE_CYCLE = 1024
TINY = 1e-30  # keeps the arithmetic away from slow subnormal numbers
STREAM_MEMORY = 1000  # rows
STREAM_MIN_RATE_FACTOR = 0.05  # a stream never stops adapting
STREAM_RAMP_PER_INPUT = 2
STREAM_MAX_RAMP = 20_000
BISECTIONS = 40
START_UNIT = 4  # over the root of the inputs; the margin is then about a quarter of the spread of the scores


class LatentWeights(NamedTuple):
    weight: Tensor
    bias: Tensor
    margin: Tensor
    hidden: Tensor
    support: Tensor  # 1 where the sparsity lets a weight live
    unit: Tensor
    strength: Tensor  # of gap and sparsity, rising from 0 to 1
    mean_square_norm: Tensor  # the running mean of |x|^2
    pending: Tensor  # updates since the last projection


class LatentRates(NamedTuple):
    beta: float
    decay: float  # per period, at the full rate
    silent_decay: float
    ramp: float  # in steps
    horizon: int  # the steps of this fit, or 0 on a stream


def learn(
    weights: LatentWeights, means: BatchMeans, rates: LatentRates, limits: Limits, info: StepInfo
) -> LatentWeights:
    mean_square_norm = weights.mean_square_norm + (means.mean_square_norm - weights.mean_square_norm) / (
        info.updates + 1
    ).clamp(max=NORM_MEMORY)
    rate = rates.beta * _rate_factor(rates, info)
    hidden = weights.hidden + (rate / mean_square_norm.clamp(min=TINY))[..., None] * means.inputs
    hidden = hidden.clamp(limits.low, limits.high) - _frozen(limits)
    return replaced(
        weights,
        weight=_live(hidden, weights.support, limits, weights.strength, weights.unit),
        bias=weights.bias + (1 - limits.has_threshold) * BIAS_RATE * rate * means.sign,
        hidden=hidden,
        mean_square_norm=mean_square_norm,
        pending=weights.pending + 1,
    )


def project(
    weights: LatentWeights, settling: Tensor, rates: LatentRates, limits: Limits, info: StepInfo
) -> LatentWeights:
    rate_factor = _rate_factor(rates, info)
    position = _in_fit_or_stream(rates, info.done, info.examples)
    to_go = (1 - (position + 1) / rates.ramp).clamp(min=0)
    strength = torch.where(settling, 1, torch.maximum(weights.strength, 1 - to_go * to_go * to_go))

    exposure = (rate_factor * (weights.pending / FULL_DECAY_UPDATES).clamp(max=1))[..., None]
    hidden = weights.hidden / (1 + exposure * torch.where(weights.weight != 0, rates.decay, rates.silent_decay))
    hidden = torch.where(hidden.abs() < TINY, 0, hidden)

    allowed = limits.quota + ((hidden.shape[-1] - limits.quota) * (1 - strength)).long()
    support = _strongest(hidden.abs() * (1 + (HYSTERESIS / rate_factor)[..., None] * weights.support), allowed)

    # A wider gap changes the mean that it is measured by, so the unit follows with more damping.
    mean = mean_size(_live(hidden, support, limits, strength, weights.unit))
    unit = weights.unit + _drift(mean, weights.unit, limits) / (1 + strength * limits.mean_gap / rate_factor)
    return LatentWeights(
        weight=_live(hidden, support, limits, strength, unit),
        bias=torch.where(limits.has_threshold > 0, -limits.threshold * unit, weights.bias),
        margin=torch.where(limits.has_margin > 0, limits.margin * unit, 1),
        hidden=hidden,
        support=support,
        unit=unit,
        strength=strength,
        mean_square_norm=weights.mean_square_norm,
        pending=torch.zeros_like(unit),
    )


def settled(weights: LatentWeights, limits: Limits) -> Tensor:
    drift = _drift(mean_size(weights.weight), weights.unit, limits).abs()
    return (weights.strength == 1) & (drift <= limits.tolerance * weights.unit)


def start(rule: LatentRule, limits: Limits, keys: Tensor) -> LatentWeights:
    zeros = limits.gap.new_zeros(*keys.shape, limits.gap.shape[-1])
    zero = limits.gap.new_zeros(keys.shape)
    return LatentWeights(
        weight=zeros,
        bias=zero,
        margin=zero + 1 - limits.has_margin,
        hidden=zeros,
        support=zeros + 1,
        unit=zero,
        strength=zero,
        mean_square_norm=zero,
        pending=zero,
    )


def start_from(rule: LatentRule, limits: Limits, keys: Tensor, weight: Tensor, bias: Tensor) -> LatentWeights:
    """Weights within the gap and the budget need no ramp. The unit is a power of two, so they keep their bits."""
    free = weight - _frozen(limits)
    n_live, is_in_gap = (free != 0).sum(-1), (free != 0) & (free.abs() < limits.gap)
    is_ready = (n_live <= limits.quota) & ~is_in_gap.any(-1) & weight.any(-1)
    unit = torch.full_like(bias, 2.0 ** round(math.log2(START_UNIT / math.sqrt(weight.shape[-1]))))
    hidden = free * unit[..., None]
    return start(rule, limits, keys)._replace(
        weight=weight * unit[..., None],
        bias=torch.where(limits.has_threshold > 0, -limits.threshold, bias) * unit,
        margin=torch.where(limits.has_margin > 0, limits.margin * unit, 1),
        hidden=hidden,
        support=_strongest(hidden.abs(), torch.where(is_ready, limits.quota, weight.shape[-1])),
        unit=unit,
        strength=is_ready.float(),
    )


def final_weights(weights: LatentWeights, limits: Limits) -> tuple[Tensor, Tensor]:
    """The live model if its constraints are at full strength, and else the hidden weights cut to fit them."""
    is_untouched = (weights.strength == 1) & (weights.mean_square_norm == 0)
    support, unit, ready = weights.support, weights.unit, settled(weights, limits) | is_untouched
    if not ready.all():
        cut = _strongest(weights.hidden.abs() * support, limits.quota.expand_as(unit))
        support = torch.where(weights.strength[..., None] == 1, support, cut)
        consistent = _consistent_unit(weights.hidden, support, limits)
        unit = torch.where(ready | ~(consistent > 0), unit, consistent)
    live = _nearest_allowed(weights.hidden, support, limits.gap, unit)
    unit = torch.where(unit > TINY, unit, 1)
    weight = live.sign() * torch.maximum(live.abs() / unit[..., None], limits.gap) + _frozen(limits)
    return weight, torch.where(limits.has_threshold > 0, -limits.threshold, weights.bias / unit)


def rates(rule: LatentRule, n_inputs: int, steps: int | None) -> LatentRates:
    per_input = rule.beta / (n_inputs + RATE_INPUTS)
    ramp = min(STREAM_RAMP_PER_INPUT * n_inputs, STREAM_MAX_RAMP) if steps is None else rule.ramp * steps
    return LatentRates(
        beta=per_input * n_inputs,
        decay=PERIOD * per_input * rule.decay,
        silent_decay=PERIOD * per_input * rule.silent_decay,
        ramp=float(max(ramp, 1)),
        horizon=steps or 0,
    )


def period(batch_size: int, count_updates: bool) -> int:
    if count_updates:
        return max(1, PERIOD // EXAMPLES_PER_UPDATE)
    return max(1, PERIOD // min(batch_size, EXAMPLES_PER_UPDATE)) * batch_size


def tolerance(allowed: Allowed) -> float:
    # One weight that crosses the gap moves the mean by this much, so no unit may fit more closely.
    return NORM_TOLERANCE + float(allowed.gap.mean()) / allowed.gap.shape[1]


def _rate_factor(rates: LatentRates, info: StepInfo) -> Tensor:
    on_stream = (1 + info.examples.float() / STREAM_MEMORY).rsqrt().clamp(min=STREAM_MIN_RATE_FACTOR)
    in_fit = (rates.horizon - info.done).float() / rates.horizon
    return _in_fit_or_stream(rates, in_fit, on_stream)


def _in_fit_or_stream(rates: LatentRates, in_fit: Tensor, on_stream: Tensor) -> Tensor:
    return torch.where(torch.as_tensor(rates.horizon > 0), in_fit, on_stream)


def _frozen(limits: Limits) -> Tensor:
    """0 for all other weights."""
    return limits.low.clamp(min=0) + limits.high.clamp(max=0)


def _live(hidden: Tensor, support: Tensor, limits: Limits, strength: Tensor, unit: Tensor) -> Tensor:
    return _nearest_allowed(hidden, support, limits.gap, strength * unit) + _frozen(limits) * unit[..., None]


def _drift(mean: Tensor, unit: Tensor, limits: Limits) -> Tensor:
    return mean - (limits.frozen_share + limits.free_share) * unit


def _nearest_allowed(hidden: Tensor, support: Tensor, gap: Tensor, unit: Tensor) -> Tensor:
    size, edge = hidden.abs(), gap * unit[..., None]
    return torch.where(size > edge / 2, support * hidden.sign() * torch.maximum(size, edge), 0)


def _strongest(saliency: Tensor, count: Tensor) -> Tensor:
    """1 for at most `count` inputs of each lane. A tiny tilt keeps copies of one input from tying."""
    n_inputs = saliency.shape[-1]
    saliency = saliency * (1 + TIE_BREAK * (torch.arange(n_inputs, device=saliency.device) % TIE_CYCLE).float())
    best_left_out = saliency.sort(descending=True).values.gather(-1, count.clamp(max=n_inputs - 1)[..., None])
    return ((saliency > best_left_out) | (count >= n_inputs)[..., None]).float()


def _consistent_unit(hidden: Tensor, support: Tensor, limits: Limits) -> Tensor:
    """The largest unit that is not above the mean magnitude that its gap leaves."""
    gap, gapless = limits.gap, mean_size(hidden * support) / limits.free_share
    if not gap.any():
        return gapless
    low, high = torch.zeros_like(gapless), 2 * gapless  # the gap at most doubles a weight
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        fits = mean_size(_nearest_allowed(hidden, support, gap, middle)) >= limits.free_share * middle
        low, high = torch.where(fits, middle, low), torch.where(fits, high, middle)
    return torch.where(gap.any(-1), low, gapless)
