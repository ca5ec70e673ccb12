"""The loops of a fit that counts single examples: for lanes that draw their own, and for groups that share them."""

import numpy as np

from ....common.jit import inlined, kernel
from ....common.jit.pieces import dot_lanes, prefetch_row
from ....common.jit.simd import Pointer, bits_of, load, load_words, on_stack, trailing_zeros, where, zeros_of
from ..contract import StepPlan
from .hooks import BETWEEN_EXAMPLES, Rates, learn, project
from .lanes import Lane
from .steps import (
    BLOCK_LANES,
    PICKS,
    SUMS,
    UNKNOWN,
    PackedData,
    Pick,
    classify,
    look_ahead,
    pick_rows,
    signed_gain_of,
    span_of,
    step_info,
    sum_block,
)

_BLOCK_BITS = 2**BLOCK_LANES - 1


@kernel
def advance_alone(
    lanes: np.ndarray, rates: Rates, plan: StepPlan, picks: np.ndarray, data: PackedData, stop: int, ticks: int
) -> None:
    rows, sums = data.rows, on_stack(1, np.float32)
    for lane in lanes:
        end = min(stop, lane.done + ticks)
        while lane.done < end:
            count = min(end - lane.done, PICKS)
            pick_rows(picks, count, data, plan.order, lane, 0)
            for place in range(count):
                pick, coming = picks[place], look_ahead(picks, place, data, plan.order)
                dot_lanes(1, lane.weight, lane.stride, 0, rows, span_of(pick, coming), sums)
                prefetch_row(rows, coming.begin, coming.end)  # here its wait overlaps that for the sum
                _step(rates, lane, plan, data, pick, place, sums[0])
            _count(lane, count)


@kernel
def advance_groups(
    lanes: np.ndarray,
    group_starts: np.ndarray,
    rates: Rates,
    plan: StepPlan,
    picks: np.ndarray,
    data: PackedData,
    stop: int,
    ticks: int,
) -> None:
    """Most lanes have learned most rows. One comparison of vectors finds the others, and only they take a step."""
    rows, sums, outputs = data.rows, on_stack(SUMS, np.float32), on_stack(SUMS, np.uint32)
    biases, margins = on_stack(SUMS, np.float32), on_stack(SUMS, np.float32)
    for group in range(len(group_starts) - 1):
        members = lanes[group_starts[group] : group_starts[group + 1]]
        leader, everyone = members[0], (1 << len(members)) - 1  # its clock and its order are those of all
        for member in range(SUMS):
            lane = members[min(member, len(members) - 1)]
            sums[member], outputs[member], biases[member], margins[member] = 0, lane.output, lane.bias, lane.margin
        end = min(stop, leader.done + ticks)
        while leader.done < end:
            count = min(end - leader.done, PICKS)
            pick_rows(picks, count, data, plan.order, leader, 0)
            for place in range(count):
                pick, coming = picks[place], look_ahead(picks, place, data, plan.order)
                stepping = everyone if pick.label == UNKNOWN or _is_due(leader, plan, place) else 0
                for first in range(0, len(members), BLOCK_LANES):
                    sum_block(sums, leader, first, len(members), rows, span_of(pick, coming))
                    stepping |= _failing(sums, outputs, biases, margins, first, rows.scale, pick) & everyone
                prefetch_row(rows, coming.begin, coming.end)
                while stepping:
                    member, stepping = trailing_zeros(stepping), stepping & (stepping - 1)
                    lane = members[np.uint64(member)]
                    _step(rates, lane, plan, data, pick, place, sums[member])
                    if plan.period:  # a rule without one has a fixed bias and margin
                        biases[member], margins[member] = lane.bias, lane.margin
            for lane in members:
                _count(lane, count)


@inlined
def _failing(
    sums: Pointer, outputs: Pointer, biases: Pointer, margins: Pointer, first: int, scale: np.float32, pick: Pick
) -> int:
    """`classify` for the block of lanes from `first` on: a bit for each that has yet to learn the row."""
    zero = zeros_of(8)
    scores = load(sums, first, zero) * scale + load(biases, first, zero)
    signed_scores = where(load_words(outputs, first, zero) != pick.label, zero - scores, scores)
    return (~bits_of(signed_scores > load(margins, first, zero)) & _BLOCK_BITS) << first


@inlined
def _is_due(lane: Lane, plan: StepPlan, place: int) -> bool:
    """Whether a period ends with this example. A period of 0 never does."""
    return (lane.examples + place + 1) & (plan.period - 1) == 0


@inlined
def _step(
    rates: Rates, lane: Lane, plan: StepPlan, data: PackedData, pick: Pick, place: int, product: np.float32
) -> None:
    rows, labels, is_due = data.rows, data.labels, _is_due(lane, plan, place)
    wanted, _, fails = classify(lane, product * rows.scale, labels, pick)
    if fails | is_due:
        info = step_info(lane, place)
        if fails:
            signed_gain = signed_gain_of(
                wanted, plan.weighted, data.pools.positives[np.uint64(lane.output)], len(labels)
            )
            learn(rates, lane, info, rows, pick.row, signed_gain)
            lane.updates += 1
        if is_due or not plan.period:
            project(rates, lane, info, BETWEEN_EXAMPLES)


@inlined
def _count(lane: Lane, examples: int) -> None:
    lane.examples += examples
    lane.done += examples
    lane.is_prepared = False
