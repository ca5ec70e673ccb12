"""The loop that counts updates. The lanes then drift apart, so each runs alone."""

import numpy as np

from ....common.jit import kernel
from ....common.jit.pieces import dot_lanes, prefetch_row
from ....common.jit.simd import on_stack
from ..contract import Plan
from .hooks import Rates, learn, tidy
from .steps import PICKS, Source, count_step, judge, look_ahead, moment_of, pick_rows, push_of, span_of, walk_to


@kernel
def advance(
    lanes: np.ndarray,
    rates: Rates,
    plan: Plan,
    picks: np.ndarray,
    source: Source,
    stop: int,
    ticks: int,
) -> None:
    sums = on_stack(1, np.float32)
    rows, n_rows = source.rows, len(source.labels)
    for lane in lanes:
        lane.is_served = False
        for tick in range(ticks):
            if lane.done >= stop or lane.converged:
                break
            place = tick % PICKS
            if not place:
                pick_rows(picks, min(PICKS, ticks - tick), source, plan.order, lane, 0)
            pick, coming = picks[place], look_ahead(picks, place, source, plan.order)
            if lane.misses >= n_rows:
                walk_to(pick, rows, lane.misses - n_rows)
            else:
                prefetch_row(rows, coming.begin, coming.end)
            dot_lanes(1, lane.weight, lane.stride, 0, rows, span_of(pick, coming), sums)
            wanted, _, fails = judge(lane, sums[0] * rows.scale, source.labels, pick)
            moment = moment_of(lane, 0)
            learning, tidying, settling = count_step(rates, lane, plan, n_rows, 1, fails)
            if learning:
                push = push_of(wanted, plan.weighted, source.pools.positives[lane.output], n_rows)
                learn(rates, lane, moment, rows, pick.row, push)
            if tidying:
                tidy(rates, lane, moment, settling)
