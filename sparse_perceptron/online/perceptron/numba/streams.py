"""The loop for a stream: each row once, in order, predicted before it is learned."""

import numpy as np

from ....common.jit import inlined, kernel
from ....common.jit.simd import WIDTH, load, on_stack, store, zeros
from ..contract import MAX_STREAM_GAIN, StepPlan
from .hooks import BETWEEN_EXAMPLES, Rates, learn, project
from .lanes import Lane
from .steps import SUMS, PackedData, classify, signed_gain_of, step_info, sum_rows, walk_to


@kernel
def advance(
    lanes: np.ndarray,
    group_starts: np.ndarray,
    rates: Rates,
    plan: StepPlan,
    picks: np.ndarray,
    data: PackedData,
    stop: int,
    ticks: int,
) -> None:
    sums, pick, rows = on_stack(SUMS, np.float32), picks[0], data.rows
    for group in range(len(group_starts) - 1):
        first, end = group_starts[group], group_starts[group + 1]
        leader = lanes[first]
        for row in range(leader.done, min(stop, leader.done + ticks)):
            walk_to(pick, rows, row)
            sum_rows(sums, leader, end - first, rows, pick, pick)
            for member in range(end - first):
                lane = lanes[first + member]
                info = step_info(lane, 0)
                wanted, fired, fails = classify(lane, sums[member] * rows.scale, data.labels, pick)
                _count(lane, wanted, fired, fails)
                if fails:
                    signed_gain = signed_gain_of(wanted, plan.weighted, lane.positives, lane.positives + lane.negatives)
                    learn(rates, lane, info, rows, row, _bounded(signed_gain))
                    lane.is_prepared = False
                ends_period = lane.examples & (plan.period - 1) == 0
                if ends_period if plan.period else fails:
                    _backup(lane)
                    project(rates, lane, info, BETWEEN_EXAMPLES)
                    lane.is_prepared = False


@inlined
def _count(lane: Lane, wanted: bool, fired: bool, fails: bool) -> None:
    lane.examples += 1
    lane.done += 1
    lane.updates += fails
    lane.negatives += not wanted
    lane.positives += wanted
    lane.true_negatives += not (wanted | fired)
    lane.true_positives += wanted & fired


@inlined
def _bounded(signed_gain: np.float32) -> np.float32:
    return signed_gain if abs(signed_gain) <= MAX_STREAM_GAIN else np.copysign(np.float32(MAX_STREAM_GAIN), signed_gain)


@inlined
def _backup(lane: Lane) -> None:
    """For `LaneMemory.undo`, before all of its weights change."""
    if not lane.is_backed_up:
        for at in range(0, lane.stride, WIDTH):
            store(lane.backup, at, load(lane.weight, at, zeros()))
        lane.is_backed_up = True
