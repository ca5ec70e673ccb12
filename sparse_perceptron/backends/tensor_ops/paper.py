"""The paper's rule (Eq. A47) as tensor ops: the definition that the kernels follow."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._limits import InputLimits
from ..._schedule import Schedule
from ...rules import PaperRule
from ...sampling import CHANCE_BITS, draw, input_chance
from ..interface import Limits
from .step import NORM_TOLERANCE, Drive, Moment, mean_size


class PaperWeights(NamedTuple):
    weight: Tensor
    bias: Tensor
    margin: Tensor


class PaperRates(NamedTuple):
    beta: Any
    beta_w: Any
    drop_below: Any  # p_gap, on the scale of `input_chance`
    pin_edges: Any


def learn(weights: PaperWeights, drive: Drive, rates: PaperRates, limits: Limits, moment: Moment) -> PaperWeights:
    j = weights.weight + rates.beta * drive.inputs  # 1
    return weights._replace(weight=j.clamp(limits.low, limits.high))  # 2


def tidy(weights: PaperWeights, settling: Tensor, rates: PaperRates, limits: Limits, moment: Moment) -> PaperWeights:
    j = weights.weight
    pinned = (j.abs() == limits.gap) & (rates.pin_edges != 0)
    j = torch.where(pinned, j, j + rates.beta_w * j.sign() * (1 - mean_size(j)[..., None]))  # 3
    j = j.clamp(limits.low, limits.high)  # 4
    j = _leave_gap(j, limits.gap, draw(moment.gap_key, moment.examples), rates.drop_below)  # 5
    return weights._replace(weight=j)


def settled(weights: PaperWeights, limits: Limits) -> Tensor:
    return (mean_size(weights.weight) - 1).abs() <= limits.tolerance


def start(rule: PaperRule, limits: Limits, keys: Tensor) -> PaperWeights:
    uniform = (_chances(draw(keys, 0), limits.gap).float() + 0.5 - 2 ** (CHANCE_BITS - 1)) / 2 ** (CHANCE_BITS - 1)
    free, sign = (limits.low < 0) & (limits.high > 0), limits.low.sign() + limits.high.sign()
    j = _leave_gap((1 + limits.gap) * torch.where(free, uniform, sign), limits.gap, draw(keys, 1), _drop_below(rule))
    zero = torch.zeros_like(j[..., 0])
    return PaperWeights(j, zero - limits.threshold, zero + limits.margin)


def hand_out(weights: PaperWeights, limits: Limits) -> tuple[Tensor, Tensor]:
    return weights.weight, weights.bias


def rates(rule: PaperRule, n_inputs: int, steps: int | None) -> PaperRates:
    return PaperRates(rule.beta, rule.beta_w, _drop_below(rule), int(rule.pin_edges))


def period(schedule: Schedule) -> int:
    return 0


def tolerance(inputs: InputLimits) -> float:
    return NORM_TOLERANCE


def _drop_below(rule: PaperRule) -> int:
    return round(rule.p_gap * 2**CHANCE_BITS)


def _leave_gap(j: Tensor, gap: Tensor, word: Tensor, drop_below: Any) -> Tensor:
    edge_or_zero = torch.where(_chances(word, gap) < drop_below, 0, gap * j.sign())
    return torch.where(j.abs() < gap, edge_or_zero, j)


def _chances(word: Tensor, gap: Tensor) -> Tensor:
    return input_chance(word[..., None], torch.arange(gap.shape[-1], device=gap.device))
