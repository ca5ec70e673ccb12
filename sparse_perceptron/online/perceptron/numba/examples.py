"""The loops of a fit that counts single examples: for lanes that draw their own, and for groups that share them."""

import numpy as np

from ....common.jit import inlined, kernel
from ....common.jit.pieces import dot_lanes, prefetch_row
from ....common.jit.simd import Pointer, bits_of, load, load_words, on_stack, trailing_zeros, where, zeros_of
from ..contract import Plan
from .hooks import BETWEEN_EXAMPLES, Rates, learn, tidy
from .lanes import Lane
from .steps import (
    BLOCK_LANES,
    PICKS,
    SUMS,
    UNKNOWN,
    Pick,
    Source,
    judge,
    look_ahead,
    moment_of,
    pick_rows,
    push_of,
    span_of,
    sum_block,
)

_BLOCK_BITS = 2**BLOCK_LANES - 1


@kernel
def advance_alone(
    lanes: np.ndarray, rates: Rates, plan: Plan, picks: np.ndarray, source: Source, stop: int, ticks: int
) -> None:
    rows, sums = source.rows, on_stack(1, np.float32)
    for lane in lanes:
        end = min(stop, lane.done + ticks)
        while lane.done < end:
            count = min(end - lane.done, PICKS)
            pick_rows(picks, count, source, plan.order, lane, 0)
            for place in range(count):
                pick, coming = picks[place], look_ahead(picks, place, source, plan.order)
                dot_lanes(1, lane.weight, lane.stride, 0, rows, span_of(pick, coming), sums)
                prefetch_row(rows, coming.begin, coming.end)  # here its wait overlaps that for the sum
                _step(rates, lane, plan, source, pick, place, sums[0])
            _count(lane, count)


@kernel
def advance_groups(
    lanes: np.ndarray,
    group_starts: np.ndarray,
    rates: Rates,
    plan: Plan,
    picks: np.ndarray,
    source: Source,
    stop: int,
    ticks: int,
) -> None:
    """Most lanes have learned most rows. One comparison of vectors finds the others, and only they take a step."""
    rows, sums, outputs = source.rows, on_stack(SUMS, np.float32), on_stack(SUMS, np.uint32)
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
            pick_rows(picks, count, source, plan.order, leader, 0)
            for place in range(count):
                pick, coming = picks[place], look_ahead(picks, place, source, plan.order)
                stepping = everyone if pick.label == UNKNOWN or _is_due(leader, plan, place) else 0
                for first in range(0, len(members), BLOCK_LANES):
                    sum_block(sums, leader, first, len(members), rows, span_of(pick, coming))
                    stepping |= _failing(sums, outputs, biases, margins, first, rows.scale, pick) & everyone
                prefetch_row(rows, coming.begin, coming.end)
                while stepping:
                    member, stepping = trailing_zeros(stepping), stepping & (stepping - 1)
                    lane = members[np.uint64(member)]
                    _step(rates, lane, plan, source, pick, place, sums[member])
                    if plan.period:  # a rule without one has a fixed bias and margin
                        biases[member], margins[member] = lane.bias, lane.margin
            for lane in members:
                _count(lane, count)


@inlined
def _failing(
    sums: Pointer, outputs: Pointer, biases: Pointer, margins: Pointer, first: int, scale: np.float32, pick: Pick
) -> int:
    """`judge` for the block of lanes from `first` on: a bit for each that has yet to learn the row."""
    zero = zeros_of(8)
    scores = load(sums, first, zero) * scale + load(biases, first, zero)
    signed_scores = where(load_words(outputs, first, zero) != pick.label, zero - scores, scores)
    return (~bits_of(signed_scores > load(margins, first, zero)) & _BLOCK_BITS) << first


@inlined
def _is_due(lane: Lane, plan: Plan, place: int) -> bool:
    """Whether a period ends with this example. A period of 0 never does."""
    return (lane.examples + place + 1) & (plan.period - 1) == 0


@inlined
def _step(rates: Rates, lane: Lane, plan: Plan, source: Source, pick: Pick, place: int, product: np.float32) -> None:
    rows, labels, is_due = source.rows, source.labels, _is_due(lane, plan, place)
    wanted, _, fails = judge(lane, product * rows.scale, labels, pick)
    if fails | is_due:
        moment = moment_of(lane, place)
        if fails:
            push = push_of(wanted, plan.weighted, source.pools.positives[np.uint64(lane.output)], len(labels))
            learn(rates, lane, moment, rows, pick.row, push)
            lane.updates += 1
        if is_due or not plan.period:
            tidy(rates, lane, moment, BETWEEN_EXAMPLES)


@inlined
def _count(lane: Lane, examples: int) -> None:
    lane.examples += examples
    lane.done += examples
    lane.is_served = False
