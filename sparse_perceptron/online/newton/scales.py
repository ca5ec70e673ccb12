"""The centre and the unit of each column, found as the rows come, in a way that a few wild values cannot set.

A column's *step* is the geometric mean of the differences between neighbouring rows, where they differ. It ignores
offsets and runs of zeros, and a huge value counts only by its logarithm. The *unit* is the distance from the centre
beyond which a value is wild. The rule works in these units, so all that it adds up lies between -1 and 1.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.checks import FLOAT32_MAX
from ..schedule import replaced

WILD_STEPS = 64  # some 50 deviations of a normal column
WILD_DEVIATIONS = 6  # for a column that moves smoothly, and so in small steps
WIDEST_STEPS, NARROWEST_STEPS = 4, 0.01  # the scale of the penalty is the deviation, within these bounds
FEWEST_CHANGES = 1e-9
WIDENING = 4  # of all steps, after a block that was wild as a whole: the stream may have changed for good


class Scales(NamedTuple):
    """[columns]. The first three have the type of the rows. It has methods, since torch 2.8 traces no properties."""

    centre: Tensor
    unit: Tensor  # 0 until the column has varied
    deviation: Tensor
    log_step: Tensor
    changes: Tensor  # the share of neighbouring rows that differ

    def step(self) -> Tensor:
        return self.log_step.to(self.unit.dtype).exp()

    def penalty_scale(self) -> Tensor:
        """In units."""
        scale = self.deviation.clamp(NARROWEST_STEPS * self.step(), WIDEST_STEPS * self.step())
        return (torch.where(self.changes > 0, scale, self.deviation) * inverse(self.unit)).float()


def inverse(values: Tensor) -> Tensor:
    """0 for what is too small to have one."""
    return torch.threshold(values, torch.finfo(values.dtype).tiny, torch.inf).reciprocal_()


def first_scales(sample: Tensor) -> Scales:
    """By the medians of a few rows, in which NaN stands for a row that does not count."""
    centre = sample.nanmedian(0).values.nan_to_num(0)
    distances = (sample - centre).abs()
    step = distances.where(distances > 0, torch.nan).nanmedian(0).values.nan_to_num(0)
    changes = (distances > 0).float().mean(0)
    return Scales(centre, _capped(WILD_STEPS * step), step, step.where(step > 0, 1).log().float(), changes)


def shrinkage(before: Scales, now: Scales) -> Tensor:
    """The mean logarithm of how much smaller the steps have become."""
    is_known = (before.changes > 0) & (now.changes > 0)
    return ((before.log_step - now.log_step) * is_known).sum() / is_known.sum().clamp(min=1)


def wild_cells(scales: Scales, distances: Tensor) -> Tensor:
    """How many each row has."""
    return (distances - torch.threshold(scales.unit, 0, torch.inf)).gt_(0).sum(1)


def with_new_columns(scales: Scales, distances: Tensor, is_counted: Tensor) -> Scales:
    """A column that varies for the first time gets a unit within which all its values lie."""
    sums = _capped(is_counted.to(distances.dtype) @ distances)
    return replaced(scales, unit=scales.unit.where(scales.unit > 0, sums))


def updated(scales: Scales, raw: Tensor, mean: Tensor, square: Tensor, is_counted: Tensor, rate: Tensor) -> Scales:
    """After a block, which has this `mean` and mean `square` in units, and makes up the share `rate` of all so far."""
    pairs = (is_counted[0::2] & is_counted[1::2]).float()
    pairs = rate * pairs / pairs.sum().clamp(min=1)
    differences = (raw[0::2] - raw[1::2]).abs_().nan_to_num_().mul_(inverse(scales.unit)).float().clamp_(max=2)
    is_change = differences.sign()
    new_changes = pairs @ is_change
    logs = pairs @ torch.threshold_(differences, 0, 1).log_()  # of 1 where nothing changes
    changes = (1 - rate) * scales.changes + new_changes
    changes = changes.maximum(scales.changes.sign() * FEWEST_CHANGES)  # a column that is stuck keeps its unit
    log_unit = torch.threshold(scales.unit, 0, 1).log().float()
    log_step = scales.log_step + (logs + new_changes * (log_unit - scales.log_step)) * inverse(changes)

    variance = (square - mean.square()).clamp(min=0)
    earlier = (scales.deviation * inverse(scales.unit)).float().square()
    deviation = ((1 - rate) * (earlier + rate * mean.square()) + rate * variance).sqrt() * scales.unit
    return with_unit(Scales(scales.centre + rate * mean * scales.unit, scales.unit, deviation, log_step, changes))


def widened(scales: Scales, is_due: Tensor) -> Scales:
    return with_unit(replaced(scales, log_step=scales.log_step + is_due * math.log(WIDENING)))


def with_unit(scales: Scales) -> Scales:
    unit = torch.maximum(WILD_STEPS * scales.step() * (scales.changes > 0), WILD_DEVIATIONS * scales.deviation)
    return replaced(scales, unit=_capped(unit))


def _capped(unit: Tensor) -> Tensor:
    return unit.clamp(max=FLOAT32_MAX / 8)  # so that its inverse is a normal number
