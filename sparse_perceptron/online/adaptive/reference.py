"""The `torch` back end of the logistic rule: its definition, run a row at a time. It is for checking, not for speed."""

import numpy as np
import torch
from torch import Tensor

from ...losses import SigmoidLoss, SoftmaxLoss
from ..definition import StepInfo
from . import definition
from .definition import Example
from .kernel import KernelSettings
from .layout import TRUE_NEGATIVES, TRUE_POSITIVES, ScaledRows
from .slots import Slots


@torch.no_grad()
def learn(slots: Slots, settings: KernelSettings, scaled: ScaledRows, count: int) -> None:
    """As `kernel.learn`."""
    weights, clock, rates, limits = slots.weights(np.arange(slots.size)), slots.clock, settings.rates, settings.limits
    examples, done = int(clock["examples"]), int(clock["done"])
    for step in range(count):
        info = StepInfo(examples + step, weights.updates, done + step, settings.key)
        if scaled.gains[step, 0] > 0:
            row = _row(slots, settings, scaled, step)
            if not rates.horizon:
                _tally(slots, definition.scores(weights, row, limits), row)
            weights = definition.learn(weights, row, rates, limits, info)
        is_last_step = info.done + 1 == rates.horizon
        has_unfinished_ramp = not rates.horizon and weights.allowed > limits.size
        settling = is_last_step or has_unfinished_ramp
        if not limits.is_unbounded and (settling or definition.is_reselection_due(weights, limits)):
            weights = definition.project(weights, torch.tensor(settling), rates, limits, info)
    slots.save_all_to_journal()
    slots.put(weights)
    clock["examples"] += count
    clock["done"] += count if rates.horizon else 0


def _row(slots: Slots, settings: KernelSettings, scaled: ScaledRows, step: int) -> Example:
    row = scaled.picks[step]
    entries = slice(scaled.starts[row], scaled.starts[row + 1])
    inputs = scaled.slots[entries]
    return Example(
        inputs=torch.from_numpy(inputs).long(),
        values=torch.from_numpy(scaled.values[entries]),
        signs=torch.from_numpy(slots.arrays.inputs["sign"][inputs]),
        shares=torch.from_numpy(scaled.shares[inputs] if settings.rates.decay else np.zeros(len(inputs), np.float32)),
        wanted=torch.from_numpy(scaled.labels[row] == np.arange(settings.n_outputs)),
        gain=torch.from_numpy(scaled.gains[step]),
        loss=SoftmaxLoss() if settings.is_softmax else SigmoidLoss(),
    )


def _tally(slots: Slots, scores: Tensor, row: Example) -> None:
    fires = row.loss.fires(scores)
    slots.arrays.tallies[TRUE_POSITIVES, : len(scores)] += (fires & row.wanted).numpy()
    slots.arrays.tallies[TRUE_NEGATIVES, : len(scores)] += (~fires & ~row.wanted).numpy()
    slots.clock["stream_right"] += bool((fires == row.wanted).all())
    slots.clock["stream_loss"] += row.loss.reported(scores, row.wanted.float())
