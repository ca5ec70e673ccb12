"""The training loop of `tensor_ops.step` as one kernel: a program for each lane, with its weights in registers.

Finding a row takes two dependent loads, so the loop runs them ahead: while one row is scored, the values of the next
and the number of the one after it are on their way.
"""

import triton
import triton.language as tl

from ...rules.protocol import Limits, Moment
from .. import contract
from ..contract import Counters, Keys, Pools
from .hashing import below, draw
from .lane import Lane

_IN_ORDER = tl.constexpr(contract.IN_ORDER)
_MAX_STREAM_GAIN = tl.constexpr(float(contract.MAX_STREAM_GAIN))
_OWN_DRAWS = tl.constexpr(contract.OWN_DRAWS)


# Specialising on these would compile anew for sizes and counts that happen to be 1 or a multiple of 16.
@triton.jit(do_not_specialize=["n_rows", "n_outputs", "label_columns", "period", "stop", "ticks"])
def advance(
    stored: tl.tuple,
    counters: Counters,
    stored_rates: tl.tuple,
    limits: Limits,
    keys: Keys,
    pools: Pools,
    x_pointer: tl.tensor,
    labels: tl.tensor,
    scale: tl.float32,
    n_rows: tl.int64,
    n_outputs: tl.int64,
    label_columns: tl.int64,
    period: tl.int64,
    stop: tl.int64,
    ticks: tl.int64,
    n_inputs: tl.constexpr,
    block: tl.constexpr,
    order: tl.constexpr,
    weighted: tl.constexpr,
    count_updates: tl.constexpr,
    load: tl.constexpr,
    store: tl.constexpr,
    learn: tl.constexpr,
    tidy: tl.constexpr,
    settled: tl.constexpr,
) -> None:
    index = tl.program_id(0).to(tl.int64)
    run, output = index // n_outputs, index % n_outputs
    inputs = tl.arange(0, block)
    exists, limit = inputs < n_inputs, run * n_inputs + inputs
    gap, gap_key = tl.load(limits.gap + limit, exists, 0.0), tl.load(keys.gap + index).to(tl.uint32)
    low, high = tl.load(limits.low + limit, exists, 0.0), tl.load(limits.high + limit, exists, 0.0)
    lane = Lane(index, run, inputs, exists, tl.full((), n_inputs, tl.int32), gap, low, high)
    weights, rates = load(stored, stored_rates, lane)

    examples, updates = tl.load(counters.examples + index), tl.load(counters.updates + index)
    done, misses = tl.load(counters.done + index), tl.load(counters.misses + index)
    converged = tl.load(counters.converged + index) != 0
    negatives, positives = tl.load(counters.negatives + index), tl.load(counters.positives + index)
    true_negatives, true_positives = tl.load(counters.true_negatives + index), tl.load(counters.true_positives + index)

    column = tl.minimum(output, label_columns - 1)
    pool_size = tl.load(pools.positives + output)
    draws = (
        tl.load(keys.order + index).to(tl.uint32),
        pools.order + column * n_rows,
        tl.load(pools.first + output),
        pool_size,
    )
    source = (x_pointer, labels + column, label_columns)
    coming_x, coming_label = _fetch(source, _pick(draws, n_rows, examples, done, order), lane)
    row_after = _pick(draws, n_rows, examples + 1, done + 1, order)

    last_example = examples + ticks
    while (examples < last_example) & (done < stop) & (converged == 0):
        raw, label = coming_x, coming_label
        coming_x, coming_label = _fetch(source, row_after, lane)
        row_after = _pick(draws, n_rows, examples + 2, done + 2, order)
        walking = misses >= n_rows
        if count_updates:  # noqa: SIM102 (the outer test is decided at compile time)
            if walking:
                raw, label = _fetch(source, misses - n_rows, lane)

        x, wanted = raw.to(tl.float32) * scale, label == output
        score = tl.sum(weights.weight * x) + weights.bias
        updating = tl.where(wanted, score, -score) <= weights.margin
        settling = tl.full((), 0, tl.int1)
        if order == _IN_ORDER:
            negatives, positives = negatives + (wanted == 0), positives + wanted
            true_negatives += (wanted == 0) & (score <= 0)
            true_positives += wanted & (score > 0)
        steps, clock = tl.full((), 1, tl.int64), examples
        if count_updates:
            misses = tl.where(updating, 0, misses + 1)
            updating = updating & (walking == 0)
            if misses == 2 * n_rows:
                converged = settled(weights, limits, lane)
                settling = converged == 0
                misses = tl.where(settling, n_rows, misses)
            steps, clock = (updating | settling).to(tl.int64), updates

        moment = Moment(examples, updates, done, gap_key)
        if updating:
            push = tl.where(wanted, 1.0, -1.0)
            if weighted:
                if order == _IN_ORDER:
                    push *= tl.minimum(_gain(wanted, positives, negatives), _MAX_STREAM_GAIN)
                else:
                    push *= _gain(wanted, pool_size, n_rows - pool_size)
            weights = learn(weights, rates, limits, lane, moment, x, push)
        if settling | tl.where(period > 0, (steps > 0) & ((clock + 1) & (period - 1) == 0), updating):
            weights = tidy(weights, rates, limits, lane, moment, settling)
        examples, updates, done = examples + 1, updates + (updating | settling), done + steps

    # All threads read the scalars at the top and one writes them here. If no step ran, only this orders the two.
    tl.debug_barrier()
    store(stored, lane, weights)
    tl.store(counters.examples + index, examples)
    tl.store(counters.updates + index, updates)
    tl.store(counters.done + index, done)
    tl.store(counters.misses + index, misses)
    tl.store(counters.converged + index, converged.to(tl.int64))
    tl.store(counters.negatives + index, negatives)
    tl.store(counters.positives + index, positives)
    tl.store(counters.true_negatives + index, true_negatives)
    tl.store(counters.true_positives + index, true_positives)


@triton.jit
def _pick(draws: tl.tuple, n_rows: tl.tensor, examples: tl.tensor, done: tl.tensor, order: tl.constexpr) -> tl.tensor:
    key, listing, first, positives = draws
    if order == _IN_ORDER:
        row = tl.minimum(done, n_rows - 1)
    elif order == _OWN_DRAWS:
        word = draw(key, examples)
        place = first + tl.where((word & 1) == 1, below(word, positives), positives + below(word, n_rows - positives))
        row = tl.load(listing + tl.where(place >= n_rows, place - n_rows, place)).to(tl.int64)
    else:
        row = below(draw(key, examples), n_rows)
    return row


@triton.jit
def _fetch(source: tl.tuple, row: tl.tensor, lane: Lane) -> tl.tuple:
    x_pointer, labels, label_columns = source
    # Four bytes a thread, like the floats: wider loads would have to be reshuffled through shared memory.
    values = tl.load(tl.max_contiguous(x_pointer + row * lane.n_inputs + lane.inputs, 4), lane.exists, 0)
    return values, tl.load(labels + row * label_columns)


@triton.jit
def _gain(wanted: tl.tensor, positives: tl.tensor, negatives: tl.tensor) -> tl.tensor:
    return (positives + negatives).to(tl.float32) / (2 * tl.where(wanted, positives, negatives)).to(tl.float32)
