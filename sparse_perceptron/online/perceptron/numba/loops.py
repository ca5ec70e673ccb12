"""The fused loops, one for each kind of run: single examples, a stream, counted updates, and mini-batches."""

from typing import NamedTuple

import numpy as np

from ....common.jit import inlined, kernel, simd
from ....common.jit.pieces import dot_lanes, prefetch_row
from ....common.jit.simd import WIDTH, Pointer, load, on_stack, store, where, zeros
from ..types import MAX_STREAM_GAIN, StepPlan
from . import steps
from .lanes import BETWEEN_EXAMPLES, Lane, Rates, learn, learn_batch, project
from .steps import BLOCK_LANES, PICKS, SUMS, UNKNOWN, PackedData, Pick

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
            steps.pick_rows(picks, count, data, plan.order, lane, 0)
            for place in range(count):
                pick, coming = picks[place], steps.look_ahead(picks, place, data, plan.order)
                dot_lanes(1, lane.weight, lane.stride, 0, rows, steps.span_of(pick, coming), sums)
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
            steps.pick_rows(picks, count, data, plan.order, leader, 0)
            for place in range(count):
                pick, coming = picks[place], steps.look_ahead(picks, place, data, plan.order)
                stepping = everyone if pick.label == UNKNOWN or _is_due(leader, plan, place) else 0
                for first in range(0, len(members), BLOCK_LANES):
                    steps.sum_block(sums, leader, first, len(members), rows, steps.span_of(pick, coming))
                    stepping |= _failing(sums, outputs, biases, margins, first, rows.scale, pick) & everyone
                prefetch_row(rows, coming.begin, coming.end)
                while stepping:
                    member, stepping = simd.trailing_zeros(stepping), stepping & (stepping - 1)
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
    zero = simd.zeros_of(8)
    scores = load(sums, first, zero) * scale + load(biases, first, zero)
    signed_scores = where(simd.load_words(outputs, first, zero) != pick.label, zero - scores, scores)
    return (~simd.bits_of(signed_scores > load(margins, first, zero)) & _BLOCK_BITS) << first


@inlined
def _is_due(lane: Lane, plan: StepPlan, place: int) -> bool:
    """Whether a period ends with this example. A period of 0 never does."""
    return (lane.examples + place + 1) & (plan.period - 1) == 0


@inlined
def _step(
    rates: Rates, lane: Lane, plan: StepPlan, data: PackedData, pick: Pick, place: int, product: np.float32
) -> None:
    rows, labels, is_due = data.rows, data.labels, _is_due(lane, plan, place)
    wanted, _, fails = steps.classify(lane, product * rows.scale, labels, pick)
    if fails | is_due:
        info = steps.step_info(lane, place)
        if fails:
            signed_gain = steps.signed_gain_of(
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


@kernel
def advance_stream(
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
            steps.walk_to(pick, rows, row)
            steps.sum_rows(sums, leader, end - first, rows, pick, pick)
            for member in range(end - first):
                lane = lanes[first + member]
                info = steps.step_info(lane, 0)
                wanted, fired, fails = steps.classify(lane, sums[member] * rows.scale, data.labels, pick)
                _tally(lane, wanted, fired, fails)
                if fails:
                    signed_gain = steps.signed_gain_of(
                        wanted, plan.weighted, lane.positives, lane.positives + lane.negatives
                    )
                    learn(rates, lane, info, rows, row, _bounded(signed_gain))
                    lane.is_prepared = False
                ends_period = lane.examples & (plan.period - 1) == 0
                if ends_period if plan.period else fails:
                    _backup(lane)
                    project(rates, lane, info, BETWEEN_EXAMPLES)
                    lane.is_prepared = False


@inlined
def _tally(lane: Lane, wanted: bool, fired: bool, fails: bool) -> None:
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


@kernel
def advance_updates(
    lanes: np.ndarray,
    rates: Rates,
    plan: StepPlan,
    picks: np.ndarray,
    data: PackedData,
    stop: int,
    ticks: int,
) -> None:
    sums = on_stack(1, np.float32)
    rows, n_rows = data.rows, len(data.labels)
    for lane in lanes:
        lane.is_prepared = False
        for tick in range(ticks):
            if lane.done >= stop or lane.converged:
                break
            place = tick % PICKS
            if not place:
                steps.pick_rows(picks, min(PICKS, ticks - tick), data, plan.order, lane, 0)
            pick, coming = picks[place], steps.look_ahead(picks, place, data, plan.order)
            if lane.misses >= n_rows:
                steps.walk_to(pick, rows, lane.misses - n_rows)
            else:
                prefetch_row(rows, coming.begin, coming.end)
            dot_lanes(1, lane.weight, lane.stride, 0, rows, steps.span_of(pick, coming), sums)
            wanted, _, fails = steps.classify(lane, sums[0] * rows.scale, data.labels, pick)
            info = steps.step_info(lane, 0)
            learning, projecting, settling = steps.count_step(rates, lane, plan, n_rows, 1, fails)
            if learning:
                signed_gain = steps.signed_gain_of(wanted, plan.weighted, data.pools.positives[lane.output], n_rows)
                learn(rates, lane, info, rows, pick.row, signed_gain)
            if projecting:
                project(rates, lane, info, settling)


class Failures(NamedTuple):
    """Room for what each lane of a group has not learned of a batch."""

    counts: np.ndarray
    rows: np.ndarray  # [lanes of a group, batch]
    signed_gains: np.ndarray

    @classmethod
    def allocate(cls, n_lanes: int, batch_size: int) -> "Failures":
        shape = (n_lanes, batch_size)
        return cls(np.zeros(n_lanes, np.int64), np.empty(shape, np.int64), np.empty(shape, np.float32))


@kernel
def advance_batches(
    lanes: np.ndarray,
    group_starts: np.ndarray,
    rates: Rates,
    plan: StepPlan,
    picks: np.ndarray,
    failures: Failures,
    data: PackedData,
    stop: int,
    ticks: int,
) -> None:
    for group in range(len(group_starts) - 1):
        members = lanes[group_starts[group] : group_starts[group + 1]]
        leader = members[0]
        for _ in range(ticks):
            if leader.done >= stop or leader.converged:
                break
            size = plan.batch_size if plan.count_updates else min(plan.batch_size, stop - leader.done)
            _find_failures(failures, members, plan, picks, data, size)
            for member in range(len(members)):
                lane, count = members[member], failures.counts[member]
                info = steps.step_info(lane, 0)
                learning, projecting, settling = steps.count_step(rates, lane, plan, len(data.labels), size, count > 0)
                if learning:
                    failed, signed_gains = failures.rows[member, :count], failures.signed_gains[member, :count]
                    learn_batch(rates, lane, info, data.rows, failed, signed_gains)
                if projecting:
                    project(rates, lane, info, settling)
                lane.is_prepared = False


@inlined
def _find_failures(
    failures: Failures, members: np.ndarray, plan: StepPlan, picks: np.ndarray, data: PackedData, size: int
) -> None:
    sums = on_stack(SUMS, np.float32)
    rows, n_rows, leader = data.rows, len(data.labels), members[0]
    for member in range(len(members)):
        failures.counts[member] = 0
    for top in range(0, size, PICKS):
        count = min(PICKS, size - top)
        steps.pick_rows(picks, count, data, plan.order, leader, top)
        for place in range(count):
            pick, coming = picks[place], steps.look_ahead(picks, place, data, plan.order)
            if leader.misses >= n_rows:
                steps.walk_to(pick, rows, (leader.misses + top + place) % n_rows)
            else:
                prefetch_row(rows, coming.begin, coming.end)
            steps.sum_rows(sums, leader, len(members), rows, pick, coming)
            for member in range(len(members)):
                lane, slot = members[member], failures.counts[member]
                wanted, _, fails = steps.classify(lane, sums[member] * rows.scale, data.labels, pick)
                if fails:
                    signed_gain = steps.signed_gain_of(wanted, plan.weighted, data.pools.positives[lane.output], n_rows)
                    failures.rows[member, slot], failures.signed_gains[member, slot] = pick.row, signed_gain
                    failures.counts[member] += 1
