"""The training loop of `tensor_ops.step`, fused, for groups of lanes that see the same rows."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...common.jit import inlined, kernel
from ...common.sampling import below, draw
from ...rules.protocol import Limits, Moment
from ..contract import IN_ORDER, MAX_STREAM_GAIN, OWN_DRAWS, Keys, Plan, Pools
from .hooks import learn, settled, tidy
from .rows import prefetch_row
from .simd import WIDTH, dot_lanes, load, prefetch, store, zeros

BLOCK_LANES = 5  # their ten sums, a piece and a weight fill the 16 registers of AVX2
PICKS = 256  # rows are picked this many at a time, so that the lookups overlap
AHEAD = 10  # how many rows ahead the prefetch runs
_PACKAGE = Path(__file__).parents[2]
SOURCES = (
    *Path(__file__).parent.glob("*.py"),
    *(_PACKAGE / name for name in ("backends/contract.py", "common/jit.py", "common/sampling.py", "data/plain.py")),
    *(_PACKAGE / "rules" / name for name in ("protocol.py", "paper.py", "latent.py")),
)


class Lanes(NamedTuple):
    """What is fixed about the lanes of one call, and room to work."""

    group_starts: np.ndarray
    run: np.ndarray  # each lane's row in `limits`
    output: np.ndarray
    keys: Keys
    limits: Limits
    n_inputs: int
    picks: np.ndarray
    sums: np.ndarray


class Source(NamedTuple):
    rows: Any
    labels: np.ndarray
    pools: Pools


class Spare(NamedTuple):
    """For the loop's duties toward `LaneMemory`: sparing a lane before it is tidied, and noting that it changed."""

    is_spared: np.ndarray
    is_served: np.ndarray
    vectors: np.ndarray
    spare_vectors: np.ndarray


@kernel(*SOURCES)
def advance(
    weights: Any,
    counters: Any,
    rates: Any,
    plan: Plan,
    lanes: Lanes,
    spare: Spare,
    source: Source,
    stop: int,
    ticks: int,
) -> None:
    rows, n_rows = source.rows, len(source.labels)
    for group in range(len(lanes.group_starts) - 1):
        first, end = lanes.group_starts[group], lanes.group_starts[group + 1]
        # These are equal within a group; when updates are counted, each lane is a group of its own.
        examples, done, misses = counters.examples[first], counters.done[first], counters.misses[first]
        converged = counters.converged[first] != 0
        last_example, picked = examples + ticks, examples - PICKS
        while examples < last_example and done < stop and not converged:
            if examples >= picked + PICKS:
                picked = examples
                count = min(PICKS, last_example - examples) + AHEAD
                pick_rows(lanes, source, plan.order, first, examples, done, count)
            walking = misses >= n_rows
            if walking:
                row = misses - n_rows
                dot_lanes(1, weights.weight, first, rows.columns, rows.pieces, _span(rows, row), lanes.sums)
            else:
                # Most examples are learned and change nothing but the counters, so a tight loop skims them.
                most = min(last_example, picked + PICKS) - examples - 1
                if plan.order == IN_ORDER:
                    most = 0
                elif plan.count_updates:
                    most = min(most, n_rows - misses - 1)
                else:
                    most = min(most, stop - done - 1)
                    if plan.period:
                        most = min(most, _until_tidy(examples, plan.period))
                skimmed = _skim(weights, lanes, source, first, end, examples - picked, most)
                examples += skimmed
                if plan.count_updates:
                    misses += skimmed
                else:
                    done += skimmed
                row = lanes.picks[examples - picked]

            steps = 1
            for lane in range(np.uint64(first), np.uint64(end)):
                wanted, score, updating = judge(weights, lanes, source, lane, row)
                settling = False
                if plan.order == IN_ORDER:
                    _tally(counters, lane, wanted, score > 0)
                clock = examples
                if plan.count_updates:
                    misses = 0 if updating else misses + 1
                    updating = updating and not walking
                    if misses == 2 * n_rows:
                        converged = settled(weights, lanes, np.intp(lane))
                        settling = not converged
                        misses -= n_rows * settling
                    steps, clock = int(updating or settling), counters.updates[lane]
                due = steps > 0 and _until_tidy(clock, plan.period) == 0 if plan.period else updating
                if updating or settling or due:
                    moment = Moment(examples, counters.updates[lane], done, lanes.keys.gap[lane])
                    if updating:
                        gain = gain_of(plan, counters, source, lane, lanes.output[lane], wanted)
                        push = np.float32(2 * wanted - 1) * gain
                        learn(weights, rates, lanes, np.intp(lane), moment, rows, row, push)
                    if due or settling:
                        if not spare.is_spared[lane]:
                            spare_lane(spare, lane)
                        tidy(weights, rates, lanes, np.intp(lane), moment, settling)
                    counters.updates[lane] += updating or settling
                    spare.is_served[lane] = 0
            examples, done = examples + 1, done + steps
        for index in range(first, end):
            counters.examples[index], counters.done[index] = examples, done
            counters.misses[index], counters.converged[index] = misses, converged


@inlined
def _until_tidy(clock: int, period: int) -> int:
    """The steps that pass before the one that tidies. The period is a power of two."""
    return period - 1 - (clock & (period - 1))


@inlined
def spare_lane(spare: Spare, lane: Any) -> None:
    n_fields, n_lanes, length = spare.vectors.shape
    for field in range(n_fields):
        first = (field * n_lanes + np.intp(lane)) * length
        for at in range(first, first + length, WIDTH):
            store(spare.spare_vectors, at, load(spare.vectors, at, zeros()))
    spare.is_spared[lane] = 1


@inlined
def pick_rows(lanes: Any, source: Any, order: int, lane: int, examples: int, done: int, count: int) -> None:
    n_rows, pools, key, output = len(source.labels), source.pools, lanes.keys.order[lane], lanes.output[lane]
    for ahead in range(count):
        word = draw(key, examples + ahead)
        if order == IN_ORDER:
            row = min(done + ahead, n_rows - 1)
        elif order == OWN_DRAWS:
            # Arithmetic, since a branch on a coin toss is mispredicted half of the time.
            positives, negative = pools.positives[output], 1 - (word & 1)
            pool_size = positives + negative * (n_rows - 2 * positives)
            place = pools.first[output] + negative * positives + below(word, pool_size)
            row = pools.order[min(output, len(pools.order) - 1), np.uint64(place - n_rows * (place >= n_rows))]
        else:
            row = below(word, n_rows)
        lanes.picks[ahead] = row
        prefetch(source.rows.starts, row, 1)
        prefetch(source.labels[np.uint64(row)], 0, 1)


@inlined
def _skim(weights: Any, lanes: Any, source: Any, first: int, end: int, start: int, most: int) -> Any:
    """Pass over at most `most` picks that all lanes have learned. The sums of the next one are left in `lanes`."""
    pick, last = np.uint64(start), np.uint64(start + most)
    if end - first == 1:  # the same loop, from which the compiler can drop all handling of groups
        while _passes(weights, lanes, source, first, first + 1, pick) and pick < last:
            pick += np.uint64(1)
    else:
        while _passes(weights, lanes, source, first, end, pick) and pick < last:
            pick += np.uint64(1)
    return np.intp(pick) - start


@inlined
def _passes(weights: Any, lanes: Any, source: Any, first: int, end: int, pick: Any) -> bool:
    prefetch_row(source.rows, lanes.picks[pick + np.uint64(AHEAD)])
    row = lanes.picks[pick]
    score_lanes(weights.weight, first, end, source.rows, row, lanes.sums)
    for lane in range(first, end):  # noqa: SIM110 (Numba has no generator expressions)
        if judge(weights, lanes, source, np.uint64(lane), row)[2]:
            return False
    return True


@inlined
def judge(weights: Any, lanes: Any, source: Any, lane: Any, row: int) -> tuple[bool, Any, bool]:
    """Whether the lane should fire, its score, and whether it has not learned the row."""
    output, labels = lanes.output[lane], source.labels
    wanted = labels[np.uint64(row), np.uint64(min(output, labels.shape[1] - 1))] == output
    score = lanes.sums[lane] * source.rows.scale + weights.bias[lane]
    return wanted, score, np.float32(2 * wanted - 1) * score <= weights.margin[lane]


@inlined
def _span(rows: Any, row: int) -> tuple[int, int]:
    return rows.starts[np.uint64(row)], rows.starts[np.uint64(row + 1)]


@inlined
def score_lanes(weight: Any, first: int, end: int, rows: Any, row: int, sums: Any) -> None:
    span = _span(rows, row)
    for lane in range(first, end, BLOCK_LANES):
        if end - lane == 1:
            dot_lanes(1, weight, lane, rows.columns, rows.pieces, span, sums)
        elif end - lane == 2:
            dot_lanes(2, weight, lane, rows.columns, rows.pieces, span, sums)
        elif end - lane == 3:
            dot_lanes(3, weight, lane, rows.columns, rows.pieces, span, sums)
        elif end - lane == 4:
            dot_lanes(4, weight, lane, rows.columns, rows.pieces, span, sums)
        else:
            dot_lanes(5, weight, lane, rows.columns, rows.pieces, span, sums)


@inlined
def _tally(counters: Any, lane: Any, wanted: bool, fired: bool) -> None:
    counters.negatives[lane] += not wanted
    counters.positives[lane] += wanted
    counters.true_negatives[lane] += not wanted and not fired
    counters.true_positives[lane] += wanted and fired


@inlined
def gain_of(plan: Any, counters: Any, source: Any, lane: Any, output: int, wanted: bool) -> Any:
    if not plan.weighted:
        return np.float32(1)
    if plan.order == IN_ORDER:
        positives, seen = counters.positives[lane], counters.positives[lane] + counters.negatives[lane]
    else:
        positives, seen = source.pools.positives[output], len(source.labels)
    gain = np.float32(seen) / np.float32(2 * (positives if wanted else seen - positives))
    return min(gain, np.float32(MAX_STREAM_GAIN)) if plan.order == IN_ORDER else gain
