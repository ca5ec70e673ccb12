"""Eager steps where all lanes of a run see the same rows, as matrix products.

`step` never branches on a tensor, and pays for that with some 150 operations a tick. On the CPU a branch is free, so
here the rows are picked ahead, the counters are numbers, and a tick in which nothing fails ends early.
"""

from typing import Any

import torch
from torch import Tensor

from ....common.sampling import below, draw
from ...schedule import StepInfo
from ..types import SHARED_DRAWS, BatchMeans, Data, Definition, Job, State, map_tensors
from .step import gain_of, where_lanes

_PICKED_LABELS = 2**16
_MOST_INPUTS = 2**14  # a longer product would be summed differently by different numbers of threads


def suits(job: Job, data: Data) -> bool:
    is_shared = job.plan.order == SHARED_DRAWS and not job.plan.count_updates
    return is_shared and isinstance(data.x, Tensor) and data.x.is_cpu and data.x.shape[1] <= _MOST_INPUTS


def advance(rule: Definition, job: Job, data: Data, state: State, stop: int, ticks: int) -> State:
    """One run after the other, so that a run's bits do not depend on its company."""
    runs = []
    for run in range(len(state.counters.done)):
        own_job = job._replace(limits=_of_run(job.limits, run), keys=_of_run(job.keys, run))
        runs.append(_advance_run(rule, own_job, data, _of_run(state, run), stop, ticks))
    return State(_joined([run.weights for run in runs]), _joined([run.counters for run in runs]))


def _joined(runs: list[Any]) -> Any:
    return runs[0]._make(map(torch.cat, zip(*runs, strict=True)))


def _of_run(parts: Any, run: int) -> Any:
    return map_tensors(lambda part: part[run : run + 1], parts)


@torch.inference_mode()  # each operation is cheaper, and `_joined` makes ordinary tensors again
def _advance_run(rule: Definition, job: Job, data: Data, state: State, stop: int, ticks: int) -> State:
    assert isinstance(data.x, Tensor)
    weights, counters = state
    updates, size, period = counters.updates, job.plan.batch_size, job.plan.period
    examples, done = int(counters.examples[0, 0]), int(counters.done[0, 0])
    total = max(0, min(ticks * size, stop - done))
    stretch = size * max(1, _PICKED_LABELS // (size * updates.numel()))
    no_lane = torch.zeros_like(updates, dtype=torch.bool)
    for top in range(0, total, stretch):
        picked = _picked(job, data, state, examples + top, min(stretch, total - top))
        for batch, (rows, signs, signed_gains) in enumerate(
            zip(*(part.split(size, -1) for part in picked), strict=True)
        ):
            x = data.x.index_select(0, rows).float().mul_(job.scale)
            scores = torch.addmm(weights.bias.T, weights.weight[0], x.T)
            failed = scores.mul_(signs) <= weights.margin.T
            shown, is_failed = top + batch * size, bool(failed.any())
            clock = examples + shown
            is_due = (clock + len(rows)) // period > clock // period if period else is_failed
            if not (is_failed or is_due):
                continue
            info = StepInfo(counters.examples + shown, updates, counters.done + shown, job.keys.gap)
            learned, updating = weights, failed.any(1)[None]
            if is_failed:
                learned = rule.learn(weights, _batch_means(x, failed, signed_gains), job.rates, job.limits, info)
                updates = updates + updating
            if period:
                weights = where_lanes(updating, learned, weights)
                if is_due:
                    weights = rule.project(weights, no_lane, job.rates, job.limits, info)
            else:
                weights = where_lanes(updating, rule.project(learned, no_lane, job.rates, job.limits, info), weights)
    return State(
        weights, counters._replace(examples=counters.examples + total, updates=updates, done=counters.done + total)
    )


def _picked(job: Job, data: Data, state: State, first: int, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The rows of these examples, and as [outputs, examples] their targets, without and with their gains."""
    rows = below(draw(job.keys.order[0, 0], torch.arange(first, first + count, device="cpu")), len(data.labels))
    wanted = torch.arange(job.keys.order.shape[1], device="cpu")[:, None] == data.labels[rows].T
    signs = torch.where(wanted, 1.0, -1.0).float()
    return rows, signs, signs * gain_of(job, data, state.counters, wanted)


def _batch_means(x: Tensor, failed: Tensor, signed_gains: Tensor) -> BatchMeans:
    share = failed.float()
    if len(x) > 1:
        share /= share.sum(1, keepdim=True).clamp_(min=1)
    signed_gain = share * signed_gains
    return BatchMeans(
        (signed_gain @ x)[None], signed_gain.sum(1)[None], (share @ torch.linalg.vector_norm(x, dim=1).square_())[None]
    )
