"""The latent rule for one lane; `perceptron.latent` is the definition."""

import triton
import triton.language as tl

from ...schedule import StepInfo
from .. import latent
from ..latent import LatentRates, LatentWeights
from ..types import Limits
from .lane import Lane, clip, load_row, mean_size, store_row, times_sign

_BIAS_RATE = tl.constexpr(latent.BIAS_RATE)
_NORM_MEMORY = tl.constexpr(latent.NORM_MEMORY)
_FULL_DECAY_UPDATES = tl.constexpr(latent.FULL_DECAY_UPDATES)
_HYSTERESIS = tl.constexpr(latent.HYSTERESIS)
_STREAM_MEMORY = tl.constexpr(latent.STREAM_MEMORY)
_STREAM_MIN_RATE_FACTOR = tl.constexpr(latent.STREAM_MIN_RATE_FACTOR)
_TIE_BREAK = tl.constexpr(latent.TIE_BREAK)
_TIE_CYCLE = tl.constexpr(latent.TIE_CYCLE)
_TINY = tl.constexpr(latent.TINY)
_INFINITY_BITS = tl.constexpr(0x7F800000)


@triton.jit
def load(stored: LatentWeights, rates: LatentRates, lane: Lane) -> tl.tuple:
    weights = LatentWeights(
        load_row(stored.weight, lane),
        tl.load(stored.bias + lane.index),
        tl.load(stored.margin + lane.index),
        load_row(stored.hidden, lane),
        load_row(stored.support, lane),
        tl.load(stored.unit + lane.index),
        tl.load(stored.strength + lane.index),
        tl.load(stored.mean_square_norm + lane.index),
        tl.load(stored.pending + lane.index),
    )
    decay, silent_decay = tl.load(rates.decay), tl.load(rates.silent_decay)
    return weights, LatentRates(tl.load(rates.beta), decay, silent_decay, tl.load(rates.ramp), tl.load(rates.horizon))


@triton.jit
def store(stored: LatentWeights, lane: Lane, weights: LatentWeights) -> None:
    store_row(stored.weight, lane, weights.weight)
    tl.store(stored.bias + lane.index, weights.bias)
    tl.store(stored.margin + lane.index, weights.margin)
    store_row(stored.hidden, lane, weights.hidden)
    store_row(stored.support, lane, weights.support)
    tl.store(stored.unit + lane.index, weights.unit)
    tl.store(stored.strength + lane.index, weights.strength)
    tl.store(stored.mean_square_norm + lane.index, weights.mean_square_norm)
    tl.store(stored.pending + lane.index, weights.pending)


@triton.jit
def learn(
    weights: LatentWeights,
    rates: LatentRates,
    limits: Limits,
    lane: Lane,
    info: StepInfo,
    x: tl.tensor,
    signed_gain: tl.tensor,
) -> LatentWeights:
    memory = tl.minimum(info.updates + 1, _NORM_MEMORY).to(tl.float32)
    mean_square_norm = weights.mean_square_norm + (tl.sum(x * x) - weights.mean_square_norm) / memory
    rate = rates.beta * _rate_factor(rates, info) * signed_gain
    hidden = clip(weights.hidden + rate / tl.maximum(mean_square_norm, _TINY) * x, lane)
    if lane.is_bounded:
        hidden = tl.where(lane.low == lane.high, 0.0, hidden)
    weight = _live(hidden, weights.support, lane, weights.strength, weights.unit)
    bias = weights.bias + (1 - tl.load(limits.has_threshold + lane.run)) * _BIAS_RATE * rate
    return LatentWeights(
        weight,
        bias,
        weights.margin,
        hidden,
        weights.support,
        weights.unit,
        weights.strength,
        mean_square_norm,
        weights.pending + 1,
    )


@triton.jit
def project(
    weights: LatentWeights, rates: LatentRates, limits: Limits, lane: Lane, info: StepInfo, settling: tl.tensor
) -> LatentWeights:
    rate_factor = _rate_factor(rates, info)
    position = tl.where(rates.horizon > 0, info.done, info.examples)
    to_go = tl.maximum(1 - (position + 1).to(tl.float32) / rates.ramp, 0.0)
    strength = tl.where(settling, 1.0, tl.maximum(weights.strength, 1 - to_go * to_go * to_go))

    exposure = rate_factor * tl.minimum(weights.pending / _FULL_DECAY_UPDATES, 1.0)
    live, silent = 1 / (1 + exposure * rates.decay), 1 / (1 + exposure * rates.silent_decay)
    hidden = weights.hidden * tl.where(weights.weight != 0, live, silent)
    hidden = tl.where(tl.abs(hidden) < _TINY, 0.0, hidden)

    support, quota = weights.support, tl.load(limits.quota + lane.own).to(tl.int32)
    allowed = quota + ((lane.n_inputs - quota).to(tl.float32) * (1 - strength)).to(tl.int32)
    if allowed < lane.n_inputs:
        support = _strongest(tl.abs(hidden) * (1 + _HYSTERESIS / rate_factor * support), allowed, lane)

    mean = mean_size(_live(hidden, support, lane, strength, weights.unit), lane)
    drift = _drift(mean, weights.unit, limits, lane)
    unit = weights.unit + drift / (1 + strength * tl.load(limits.mean_gap + lane.run) / rate_factor)
    bias = tl.where(
        tl.load(limits.has_threshold + lane.run) > 0, -tl.load(limits.threshold + lane.run) * unit, weights.bias
    )
    margin = tl.where(tl.load(limits.has_margin + lane.run) > 0, tl.load(limits.margin + lane.run) * unit, 1.0)
    weight = _live(hidden, support, lane, strength, unit)
    return LatentWeights(
        weight, bias, margin, hidden, support, unit, strength, weights.mean_square_norm, tl.zeros_like(unit)
    )


@triton.jit
def settled(weights: LatentWeights, limits: Limits, lane: Lane) -> tl.tensor:
    drift = tl.abs(_drift(mean_size(weights.weight, lane), weights.unit, limits, lane))
    return (weights.strength == 1) & (drift <= tl.load(limits.tolerance + lane.own) * weights.unit)


@triton.jit
def _rate_factor(rates: LatentRates, info: StepInfo) -> tl.tensor:
    on_stream = tl.maximum(1 / tl.sqrt(1 + info.examples.to(tl.float32) / _STREAM_MEMORY), _STREAM_MIN_RATE_FACTOR)
    in_fit = (rates.horizon - info.done).to(tl.float32) / tl.maximum(rates.horizon, 1).to(tl.float32)
    return tl.where(rates.horizon > 0, in_fit, on_stream)


@triton.jit
def _live(hidden: tl.tensor, support: tl.tensor, lane: Lane, strength: tl.tensor, unit: tl.tensor) -> tl.tensor:
    weight = _nearest_allowed(hidden, support, lane.gap * (strength * unit))
    if lane.is_bounded:
        weight = tl.where(lane.low == lane.high, lane.low * unit, weight)
    return weight


@triton.jit
def _drift(mean: tl.tensor, unit: tl.tensor, limits: Limits, lane: Lane) -> tl.tensor:
    return mean - (tl.load(limits.frozen_share + lane.own) + tl.load(limits.free_share + lane.own)) * unit


@triton.jit
def _nearest_allowed(hidden: tl.tensor, support: tl.tensor, edge: tl.tensor) -> tl.tensor:
    return tl.where(tl.abs(hidden) > edge * 0.5, support * times_sign(tl.maximum(tl.abs(hidden), edge), hidden), 0.0)


@triton.jit
def _strongest(saliency: tl.tensor, allowed: tl.tensor, lane: Lane) -> tl.tensor:
    """Bisects on the bits of the saliencies, which are ordered as their values are."""
    bits = (saliency * (1 + _TIE_BREAK * (lane.inputs % _TIE_CYCLE).to(tl.float32))).to(tl.int32, bitcast=True)
    low, high = tl.full((), -1, tl.int32), tl.full((), _INFINITY_BITS, tl.int32)
    while high - low > 1:
        middle = low + ((high - low) >> 1)
        count = tl.sum((bits > middle).to(tl.int32))
        low, high = tl.where(count >= allowed, middle, low), tl.where(count <= allowed, middle, high)
    return (bits > high).to(tl.float32)
