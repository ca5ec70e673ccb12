"""The loop of a fit that counts single examples, for groups of lanes that see the same rows."""

import numpy as np

from ...common.jit import kernel
from ..contract import Plan
from .hooks import Rates, learn, tidy
from .pieces import dot_lanes, prefetch_row
from .simd import on_stack
from .steps import (
    AHEAD,
    GROUP_LANES,
    PICKS,
    SOURCES,
    Source,
    judge,
    moment_of,
    pick_rows,
    push_of,
    sum_rows,
)


@kernel(*SOURCES)
def advance(
    lanes: np.ndarray,
    group_starts: np.ndarray | None,
    rates: Rates,
    plan: Plan,
    picks: np.ndarray,
    source: Source,
    stop: int,
    ticks: int,
) -> None:
    """Without `group_starts` each lane is alone, and Numba compiles nothing for groups."""
    sums, rows, labels = on_stack(GROUP_LANES, np.float32), source.rows, source.labels
    for group in range(len(lanes) if group_starts is None else len(group_starts) - 1):
        first, end = (group, group + 1) if group_starts is None else (group_starts[group], group_starts[group + 1])
        leader = lanes[first]  # its clock and its order are those of all
        left = min(ticks, stop - leader.done)
        while left > 0:
            count = min(left, PICKS)
            pick_rows(picks, count, source, plan.order, leader, 0)
            for place in range(count):
                pick, coming = picks[place], picks[place + AHEAD]
                prefetch_row(rows, coming.begin, coming.end)
                if group_starts is None:
                    dot_lanes(1, leader.weight, leader.stride, 0, rows, (pick.begin, pick.end), sums)
                else:
                    sum_rows(sums, leader, end - first, rows, pick)
                is_due = (leader.examples + place + 1) & (plan.period - 1) == 0  # never, with a period of 0
                for member in range(end - first):
                    lane = lanes[np.uint64(first + member)]
                    wanted, _, fails = judge(lane, sums[member] * rows.scale, labels, pick)
                    if fails | is_due:
                        moment = moment_of(lane, place)
                        if fails:
                            push = push_of(wanted, plan.weighted, source.pools.positives[lane.output], len(labels))
                            learn(rates, lane, moment, rows, pick.row, push)
                            lane.updates += 1
                        if is_due or not plan.period:
                            tidy(rates, lane, moment, False)
            for index in range(first, end):
                lane = lanes[index]
                lane.examples += count
                lane.done += count
                lane.is_served = False
            left -= count
