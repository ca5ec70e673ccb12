"""The loop of `loop`, for mini-batches: a lane judges all rows of a batch, and then learns those that failed."""

from typing import Any, NamedTuple

import numpy as np

from ...common.jit import inlined, kernel
from ...rules.protocol import Moment
from ..contract import Plan
from .hooks import learn_batch, settled, tidy
from .loop import AHEAD, PICKS, SOURCES, Lanes, Source, gain_of, judge, pick_rows, score_lanes
from .rows import prefetch_row


class Failures(NamedTuple):
    """Room for what each lane of a group has not learned of a batch."""

    counts: np.ndarray
    rows: np.ndarray  # [lanes of a group, batch]
    pushes: np.ndarray

    @classmethod
    def room(cls, n_lanes: int, batch_size: int) -> "Failures":
        shape = (n_lanes, batch_size)
        return cls(np.zeros(n_lanes, np.int64), np.empty(shape, np.int64), np.empty(shape, np.float32))


@kernel(*SOURCES)
def advance(
    weights: Any,
    counters: Any,
    rates: Any,
    plan: Plan,
    lanes: Lanes,
    failures: Failures,
    source: Source,
    stop: int,
    ticks: int,
) -> None:
    for group in range(len(lanes.group_starts) - 1):
        first, end = lanes.group_starts[group], lanes.group_starts[group + 1]
        for _ in range(ticks):
            if counters.done[first] >= stop or counters.converged[first]:
                break
            size = plan.batch_size if plan.count_updates else min(plan.batch_size, stop - counters.done[first])
            _find_failures(weights, counters, plan, lanes, failures, source, first, end, size)
            for lane in range(first, end):
                _step(weights, counters, rates, plan, lanes, failures, source, lane, lane - first, size)


@inlined
def _find_failures(
    weights: Any, counters: Any, plan: Any, lanes: Any, failures: Any, source: Any, first: int, end: int, size: int
) -> None:
    n_rows, misses = len(source.labels), counters.misses[first]
    for lane in range(first, end):
        failures.counts[lane - first] = 0
    for top in range(0, size, PICKS):
        count = min(PICKS, size - top)
        pick_rows(lanes, source, plan.order, first, counters.examples[first] + top, 0, count + AHEAD)
        for pick in range(count):
            prefetch_row(source.rows, lanes.picks[pick + AHEAD])
            row = (misses + top + pick) % n_rows if misses >= n_rows else lanes.picks[pick]
            score_lanes(weights.weight, first, end, source.rows, row, lanes.sums)
            for lane in range(np.uint64(first), np.uint64(end)):
                wanted, _, fails = judge(weights, lanes, source, lane, row)
                if fails:
                    member = np.intp(lane) - np.intp(first)
                    gain, place = (
                        gain_of(plan, counters, source, lane, lanes.output[lane], wanted),
                        failures.counts[member],
                    )
                    failures.rows[member, place], failures.pushes[member, place] = row, gain if wanted else -gain
                    failures.counts[member] += 1


@inlined
def _step(
    weights: Any,
    counters: Any,
    rates: Any,
    plan: Any,
    lanes: Any,
    failures: Any,
    source: Any,
    lane: int,
    member: int,
    size: int,
) -> None:
    n_rows, count = len(source.labels), failures.counts[member]
    moment = Moment(counters.examples[lane], counters.updates[lane], counters.done[lane], lanes.keys.gap[lane])
    updating, settling, clock, steps = count > 0, False, moment.examples, size
    if plan.count_updates:
        walking = counters.misses[lane] >= n_rows
        misses = counters.misses[lane] + size if walking else min(counters.misses[lane] + size, n_rows)
        if not updating and misses >= 2 * n_rows:
            settling = not settled(weights, lanes, lane)
            counters.converged[lane] = not settling
        counters.misses[lane] = 0 if updating else n_rows if settling else misses
        updating = updating and not walking
        clock, steps = moment.updates, int(updating or settling)
    if updating:
        failed, pushes = failures.rows[member, :count], failures.pushes[member, :count]
        learn_batch(weights, rates, lanes, lane, moment, source.rows, failed, pushes)
    due = (clock + steps) // plan.period > clock // plan.period if plan.period else updating
    if due or settling:
        tidy(weights, rates, lanes, lane, moment, settling)
    counters.examples[lane] += size
    counters.updates[lane] += updating or settling
    counters.done[lane] += steps
