"""The `torch` back end of the adaptive rules: their definition, run a row at a time. It is for checking."""

import numpy as np
import torch
from torch import Tensor

from ...losses import SigmoidLoss, SoftmaxLoss, SquaredLoss
from ..schedule import StepInfo
from . import definition
from .definition import Example
from .layout import (
    AVERAGED_ROWS,
    BASELINE_ERROR,
    SQUARED_ERROR,
    TRUE_NEGATIVES,
    TRUE_POSITIVES,
    KernelSettings,
    ScaledRows,
)
from .slots import Slots


@torch.no_grad()
def learn(slots: Slots, settings: KernelSettings, scaled: ScaledRows, count: int) -> None:
    """As `kernel.learn`."""
    weights, clock, rates, limits = slots.weights(np.arange(slots.size)), slots.clock, settings.rates, settings.limits
    examples, done = int(clock["examples"]), int(clock["done"])
    for step in range(count):
        info = StepInfo(examples + step, weights.updates, done + step, settings.key)
        if scaled.gains[step, 0] > 0:
            row = _row(settings, scaled, step)
            if not rates.horizon:
                _tally(slots, definition.scores(weights, row, limits), row, scaled.raw_targets[step])
            weights = definition.learn(weights, row, rates, limits, info)
        is_last_step = info.done + 1 == rates.horizon
        has_unfinished_ramp = not rates.horizon and weights.allowed > limits.size
        settling = is_last_step or has_unfinished_ramp
        if not limits.is_unbounded and (settling or definition.is_reselection_due(weights, limits)):
            weights = definition.project(weights, torch.tensor(settling, device="cpu"), rates, limits, info)
    slots.save_all_to_journal()
    slots.put(weights)
    clock["examples"] += count
    clock["done"] += count if rates.horizon else 0


def _row(settings: KernelSettings, scaled: ScaledRows, step: int) -> Example:
    row = scaled.picks[step]
    entries = slice(scaled.starts[row], scaled.starts[row + 1])
    inputs = scaled.slots[entries]
    targets = scaled.targets[row] if settings.is_regression else scaled.labels[row] == np.arange(settings.n_outputs)
    is_averaged = settings.is_regression and not settings.rates.horizon
    averaged_rows = scaled.raw_targets[row, AVERAGED_ROWS] if is_averaged else np.zeros(settings.n_outputs)
    return Example(
        inputs=torch.from_numpy(inputs).long(),
        values=torch.from_numpy(scaled.values[entries]),
        shares=torch.from_numpy(scaled.shares[inputs] if settings.rates.decay else np.zeros(len(inputs), np.float32)),
        targets=torch.from_numpy(targets).float(),
        gain=torch.from_numpy(scaled.gains[step]),
        loss=SquaredLoss() if settings.is_regression else SoftmaxLoss() if settings.is_softmax else SigmoidLoss(),
        sketch_key=settings.sketch_key,
        averaged_rows=torch.from_numpy(averaged_rows).float(),
    )


def _tally(slots: Slots, scores: Tensor, row: Example, raw_targets: np.ndarray) -> None:
    outputs, arrays = slice(len(scores)), slots.arrays
    if row.loss.is_regression:
        off_centre, scale, _ = raw_targets
        is_judged = scale > 0
        arrays.sums[SQUARED_ERROR, outputs] += is_judged * (off_centre - scale * scores.numpy()) ** 2
        arrays.sums[BASELINE_ERROR, outputs] += is_judged * off_centre**2
        slots.clock["stream_right"] += is_judged[0]
        return
    fires, wanted = row.loss.fires(scores), row.targets.bool()
    arrays.tallies[TRUE_POSITIVES, outputs] += (fires & wanted).numpy()
    arrays.tallies[TRUE_NEGATIVES, outputs] += (~fires & ~wanted).numpy()
    slots.clock["stream_right"] += bool((fires == wanted).all())
    slots.clock["stream_loss"] += row.loss.reported(scores, row.targets)
