"""The paper's rule for one lane; `perceptron.paper` is the definition."""

import triton
import triton.language as tl

from ...schedule import StepInfo
from ..paper import PaperRates, PaperWeights
from ..types import Limits
from .lane import Lane, clip, draw, input_chance, load_row, mean_size, store_row, times_sign


@triton.jit
def load(stored: PaperWeights, rates: PaperRates, lane: Lane) -> tl.tuple:
    bias, margin = tl.load(stored.bias + lane.index), tl.load(stored.margin + lane.index)
    loaded = PaperRates(tl.load(rates.beta), tl.load(rates.beta_w), tl.load(rates.drop_below), tl.load(rates.pin_edges))
    return PaperWeights(load_row(stored.weight, lane), bias, margin), loaded


@triton.jit
def store(stored: PaperWeights, lane: Lane, weights: PaperWeights) -> None:
    store_row(stored.weight, lane, weights.weight)


@triton.jit
def learn(
    weights: PaperWeights,
    rates: PaperRates,
    limits: Limits,
    lane: Lane,
    info: StepInfo,
    x: tl.tensor,
    signed_gain: tl.tensor,
) -> PaperWeights:
    return PaperWeights(clip(weights.weight + rates.beta * signed_gain * x, lane), weights.bias, weights.margin)


@triton.jit
def project(
    weights: PaperWeights, rates: PaperRates, limits: Limits, lane: Lane, info: StepInfo, settling: tl.tensor
) -> PaperWeights:
    j = weights.weight
    moving = (j != 0) & (tl.abs(j) != lane.gap * tl.cast(rates.pin_edges, tl.float32))
    j = clip(tl.where(moving, j + times_sign(rates.beta_w * (1 - mean_size(j, lane)), j), j), lane)
    lifted = (input_chance(draw(info.key, info.examples), lane.inputs) >= tl.cast(rates.drop_below, tl.int32)) & (
        j != 0
    )
    j = tl.where(tl.abs(j) < lane.gap, tl.where(lifted, times_sign(lane.gap, j), 0.0), j)
    return PaperWeights(j, weights.bias, weights.margin)


@triton.jit
def settled(weights: PaperWeights, limits: Limits, lane: Lane) -> tl.tensor:
    return tl.abs(mean_size(weights.weight, lane) - 1) <= tl.load(limits.tolerance + lane.own)
