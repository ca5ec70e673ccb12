"""The `torch` back end of the logistic rule: its definition, run a row at a time. It is for checking, not for speed."""

import numpy as np
import torch
from torch import Tensor

from ...losses import SigmoidLoss, SoftmaxLoss
from ..definition import Moment
from . import definition
from .definition import Row
from .kernel import Plan
from .layout import TRUE_NEGATIVES, TRUE_POSITIVES, Lesson
from .slots import Slots


@torch.no_grad()
def learn(slots: Slots, plan: Plan, lesson: Lesson, count: int) -> None:
    """As `kernel.learn`."""
    weights, clock, rates, limits = slots.weights(np.arange(slots.size)), slots.clock, plan.rates, plan.limits
    examples, done = int(clock["examples"]), int(clock["done"])
    for step in range(count):
        moment = Moment(examples + step, weights.updates, done + step, plan.key)
        if lesson.gains[step, 0] > 0:
            row = _row(slots, plan, lesson, step)
            if not rates.horizon:
                _tally(slots, definition.scores(weights, row, limits), row)
            weights = definition.learn(weights, row, rates, limits, moment)
        is_last_step = moment.done + 1 == rates.horizon
        has_unfinished_ramp = not rates.horizon and weights.allowed > limits.size
        settling = is_last_step or has_unfinished_ramp
        if not limits.is_unbounded and (settling or definition.is_contest_due(weights, limits)):
            weights = definition.tidy(weights, torch.tensor(settling), rates, limits, moment)
    slots.keep_all()
    slots.put(weights)
    clock["examples"] += count
    clock["done"] += count if rates.horizon else 0


def _row(slots: Slots, plan: Plan, lesson: Lesson, step: int) -> Row:
    row = lesson.picks[step]
    entries = slice(lesson.starts[row], lesson.starts[row + 1])
    inputs = lesson.slots[entries]
    return Row(
        inputs=torch.from_numpy(inputs).long(),
        values=torch.from_numpy(lesson.values[entries]),
        signs=torch.from_numpy(slots.arrays.inputs["sign"][inputs]),
        shares=torch.from_numpy(lesson.shares[inputs] if plan.rates.decay else np.zeros(len(inputs), np.float32)),
        wanted=torch.from_numpy(lesson.labels[row] == np.arange(plan.n_outputs)),
        gain=torch.from_numpy(lesson.gains[step]),
        loss=SoftmaxLoss() if plan.is_softmax else SigmoidLoss(),
    )


def _tally(slots: Slots, scores: Tensor, row: Row) -> None:
    fires = row.loss.fires(scores)
    slots.arrays.tallies[TRUE_POSITIVES, : len(scores)] += (fires & row.wanted).numpy()
    slots.arrays.tallies[TRUE_NEGATIVES, : len(scores)] += (~fires & ~row.wanted).numpy()
    slots.clock["stream_right"] += bool((fires == row.wanted).all())
    slots.clock["stream_loss"] += row.loss.reported(scores, row.wanted.float())
