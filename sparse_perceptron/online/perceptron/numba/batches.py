"""The loop for mini-batches: a lane judges all rows of a batch, and then learns those that failed."""

from typing import NamedTuple

import numpy as np

from ....common.jit import inlined, kernel
from ....common.jit.pieces import prefetch_row
from ....common.jit.simd import on_stack
from ..contract import StepPlan
from .hooks import Rates, learn_batch, project
from .steps import (
    PICKS,
    SUMS,
    PackedData,
    classify,
    count_step,
    look_ahead,
    pick_rows,
    signed_gain_of,
    step_info,
    sum_rows,
    walk_to,
)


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
def advance(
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
                info = step_info(lane, 0)
                learning, projecting, settling = count_step(rates, lane, plan, len(data.labels), size, count > 0)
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
        pick_rows(picks, count, data, plan.order, leader, top)
        for place in range(count):
            pick, coming = picks[place], look_ahead(picks, place, data, plan.order)
            if leader.misses >= n_rows:
                walk_to(pick, rows, (leader.misses + top + place) % n_rows)
            else:
                prefetch_row(rows, coming.begin, coming.end)
            sum_rows(sums, leader, len(members), rows, pick, coming)
            for member in range(len(members)):
                lane, slot = members[member], failures.counts[member]
                wanted, _, fails = classify(lane, sums[member] * rows.scale, data.labels, pick)
                if fails:
                    signed_gain = signed_gain_of(wanted, plan.weighted, data.pools.positives[lane.output], n_rows)
                    failures.rows[member, slot], failures.signed_gains[member, slot] = pick.row, signed_gain
                    failures.counts[member] += 1
