"""The `torch` back end of the logistic rule: its definition, run a row at a time. It is for checking, not for speed."""

import numpy as np
import torch
from torch import Tensor, nn

from ..perceptron.protocol import Moment
from . import definition as logistic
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
                _tally(slots, logistic.scores(weights, row, limits), row)
            weights = logistic.learn(weights, row, rates, limits, moment)
        settling = moment.done + 1 == rates.horizon if rates.horizon else weights.allowed > limits.size
        if not limits.is_unbounded and (settling or logistic.is_contest_due(weights, limits)):
            weights = logistic.tidy(weights, torch.tensor(settling), rates, limits, moment)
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
        is_softmax=plan.is_softmax,
    )


def _tally(slots: Slots, scores: Tensor, row: Row) -> None:
    fires = torch.arange(len(scores)) == scores.argmax() if row.is_softmax else scores > 0
    slots.arrays.tallies[TRUE_POSITIVES, : len(scores)] += (fires & row.wanted).numpy()
    slots.arrays.tallies[TRUE_NEGATIVES, : len(scores)] += (~fires & ~row.wanted).numpy()
    slots.clock["stream_right"] += bool((fires == row.wanted).all())
    loss = nn.functional.cross_entropy if row.is_softmax else nn.functional.binary_cross_entropy_with_logits
    slots.clock["stream_loss"] += float(loss(scores, row.wanted.float()))
