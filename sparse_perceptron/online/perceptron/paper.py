"""The rule of Baig and Stepanyants, Eq. A47. An example (x, t) that is not learned changes the weights J so:

1. J += beta t x
2. J = 0 where its sign is not allowed
3. J += beta_w sgn(J) (1 - mean |J|)
4. step 2 again
5. where 0 < |J| < gap: J = 0 with chance p_gap, and otherwise J = gap sgn(J)

`learn` is steps 1 and 2, and `project` is the rest. `types.Definition` says what each function is for.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...common.sampling import CHANCE_BITS, draw, input_chance
from ...constraints import Allowed
from ...rules import PaperRule
from ..schedule import StepInfo, replaced
from .types import NORM_TOLERANCE, BatchMeans, Limits, mean_size


class PaperWeights(NamedTuple):
    weight: Tensor
    bias: Tensor
    margin: Tensor


class PaperRates(NamedTuple):
    beta: float
    beta_w: float
    drop_below: int  # p_gap, on the scale of `input_chance`
    pin_edges: int


def learn(weights: PaperWeights, means: BatchMeans, rates: PaperRates, limits: Limits, info: StepInfo) -> PaperWeights:
    j = weights.weight + rates.beta * means.inputs  # 1
    j = j.clamp(limits.low, limits.high)  # 2
    return replaced(weights, weight=j)


def project(weights: PaperWeights, settling: Tensor, rates: PaperRates, limits: Limits, info: StepInfo) -> PaperWeights:
    j = weights.weight
    pinned = (j.abs() == limits.gap) & (rates.pin_edges != 0)  # the authors' code spares these; the equation does not
    pull = rates.beta_w * j.sign() * (1 - mean_size(j)[..., None])
    j = torch.where(pinned, j, j + pull)  # 3
    j = j.clamp(limits.low, limits.high)  # 4
    j = _leave_gap(j, limits.gap, draw(info.key, info.examples), rates.drop_below)  # 5
    return replaced(weights, weight=j)


def start(rule: PaperRule, limits: Limits, keys: Tensor) -> PaperWeights:
    half = 2 ** (CHANCE_BITS - 1)
    uniform = (_chances(draw(keys, 0), limits.gap).float() + 0.5 - half) / half
    is_free = (limits.low < 0) & (limits.high > 0)
    fixed_sign = limits.low.sign() + limits.high.sign()
    j = (1 + limits.gap) * torch.where(is_free, uniform, fixed_sign)
    return start_from(rule, limits, keys, j, torch.zeros_like(j[..., 0]))


def start_from(rule: PaperRule, limits: Limits, keys: Tensor, weight: Tensor, bias: Tensor) -> PaperWeights:
    j = _leave_gap(weight, limits.gap, draw(keys, 1), _drop_below(rule))
    zero = torch.zeros_like(bias)
    return PaperWeights(j, torch.where(limits.has_threshold > 0, zero - limits.threshold, bias), zero + limits.margin)


def final_weights(weights: PaperWeights, limits: Limits) -> tuple[Tensor, Tensor]:
    return weights.weight, weights.bias


def rates(rule: PaperRule, n_inputs: int, steps: int | None) -> PaperRates:
    return PaperRates(beta=rule.beta, beta_w=rule.beta_w, drop_below=_drop_below(rule), pin_edges=int(rule.pin_edges))


def period(batch_size: int, count_updates: bool) -> int:
    return 0


def settled(weights: PaperWeights, limits: Limits) -> Tensor:
    return (mean_size(weights.weight) - 1).abs() <= limits.tolerance


def tolerance(allowed: Allowed) -> float:
    return NORM_TOLERANCE


def _drop_below(rule: PaperRule) -> int:
    return round(rule.p_gap * 2**CHANCE_BITS)


def _leave_gap(j: Tensor, gap: Tensor, word: Tensor, drop_below: int) -> Tensor:
    edge_or_zero = torch.where(_chances(word, gap) < drop_below, 0, gap * j.sign())
    return torch.where(j.abs() < gap, edge_or_zero, j)


def _chances(word: Tensor, gap: Tensor) -> Tensor:
    return input_chance(word[..., None], torch.arange(gap.shape[-1], device=gap.device))
