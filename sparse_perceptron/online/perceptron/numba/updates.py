"""The loop that counts updates. The lanes then drift apart, so each runs alone."""

import numpy as np

from ....common.jit import kernel
from ....common.jit.pieces import dot_lanes, prefetch_row
from ....common.jit.simd import on_stack
from ..contract import StepPlan
from .hooks import Rates, learn, project
from .steps import (
    PICKS,
    PackedData,
    classify,
    count_step,
    look_ahead,
    pick_rows,
    signed_gain_of,
    span_of,
    step_info,
    walk_to,
)


@kernel
def advance(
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
                pick_rows(picks, min(PICKS, ticks - tick), data, plan.order, lane, 0)
            pick, coming = picks[place], look_ahead(picks, place, data, plan.order)
            if lane.misses >= n_rows:
                walk_to(pick, rows, lane.misses - n_rows)
            else:
                prefetch_row(rows, coming.begin, coming.end)
            dot_lanes(1, lane.weight, lane.stride, 0, rows, span_of(pick, coming), sums)
            wanted, _, fails = classify(lane, sums[0] * rows.scale, data.labels, pick)
            info = step_info(lane, 0)
            learning, projecting, settling = count_step(rates, lane, plan, n_rows, 1, fails)
            if learning:
                signed_gain = signed_gain_of(wanted, plan.weighted, data.pools.positives[lane.output], n_rows)
                learn(rates, lane, info, rows, pick.row, signed_gain)
            if projecting:
                project(rates, lane, info, settling)
