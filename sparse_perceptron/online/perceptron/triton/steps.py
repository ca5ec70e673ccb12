"""One lane's steps through one tile: those of `torch.step`, but rows that change nothing are only counted."""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from ...schedule import StepInfo
from .. import types
from ..types import Counters, Limits
from . import tiles
from .lane import Lane
from .tiles import IN_ORDER, RowPointers

_MAX_STREAM_GAIN = tl.constexpr(float(types.MAX_STREAM_GAIN))


class Tile(NamedTuple):
    x: Any  # these two come from `tiles.unpack`
    scale: Any
    wanted: Any
    slots: Any  # 0, 1, ... for its rows
    size: Any  # how many of them are to be shown


class TileConstants(NamedTuple):
    """What is the same for every tile."""

    source: RowPointers
    rates: Any
    limits: Limits
    period: Any
    stop: Any


@triton.jit
def learn_tile(
    lane: Lane,
    weights: tl.tuple,
    counters: Counters,
    tile: Tile,
    constants: TileConstants,
    order: tl.constexpr,
    weighted: tl.constexpr,
    count_updates: tl.constexpr,
    learn: tl.constexpr,
    project: tl.constexpr,
    settled: tl.constexpr,
) -> tl.tuple:
    """Score all rows, take the step of the first that needs one, and score the rest again."""
    source, rates, limits, period, stop = constants
    examples, updates, done = counters.examples, counters.updates, counters.done
    misses, converged = counters.misses, counters.converged
    tallies = (counters.negatives, counters.positives, counters.true_negatives, counters.true_positives)
    slots, size, n_rows = tile.slots, tile.size, source.n_rows
    walking = misses >= n_rows
    if count_updates:
        is_due = misses + slots + 1 == 2 * n_rows
    else:
        is_due = (period > 0) & (((examples.to(tl.int32) + 1 + slots) & (tl.cast(period, tl.int32) - 1)) == 0)

    slot = 0
    while slot < size:
        scores = tiles.sums(tile.x, lane) * tile.scale + weights.bias
        fails = tl.where(tile.wanted, scores, -scores) <= weights.margin
        # One reduction tells all threads the slot and the verdict.
        events = 2 * slots + fails.to(tl.int32)
        event = tl.minimum(tl.min(tl.where((fails | is_due) & (slots >= slot), events, 2 * size), 0), 2 * size)
        if order == IN_ORDER:
            tallies = _tallied(tallies, (slots >= slot) & (slots <= event >> 1) & (slots < size), tile.wanted, scores)
        if count_updates:
            misses += (event >> 1) - slot
        slot = event >> 1
        if slot < size:
            updating, settling = (event & 1) == 1, tl.full((), 0, tl.int1)
            info = StepInfo(examples + slot, updates, done if count_updates else done + slot, lane.gap_key)
            is_step, clock = tl.full((), 1, tl.int1), info.examples
            if count_updates:
                misses = tl.where(updating, 0, misses + 1)
                updating = updating & (walking == 0)
                if misses == 2 * n_rows:
                    converged = settled(weights, limits, lane).to(tl.int64)
                    settling = converged == 0
                    misses = tl.where(settling, n_rows, misses)
                is_step, clock = updating | settling, updates
                done += is_step
                size = tl.where(walking | (done >= stop), slot + 1, size)
            if updating:
                row, wanted = tiles.pick(source, info.examples, info.done, order)
                signed_gain = tl.where(wanted, 1.0, -1.0)
                if weighted:
                    signed_gain *= _gain(wanted, source, tallies, order)
                weights = learn(weights, rates, limits, lane, info, _row(source, row, lane), signed_gain)
            if settling | tl.where(period > 0, is_step & ((clock + 1) & (period - 1) == 0), updating):
                weights = project(weights, rates, limits, lane, info, settling)
            tiles.publish(lane, weights.weight)
            updates += updating | settling
            slot += 1

    if not count_updates:
        done += size
    return weights, Counters(examples + size, updates, done, misses, converged, *tallies)


@triton.jit
def _row(source: RowPointers, row: tl.tensor, lane: Lane) -> tl.tensor:
    # Four bytes a thread, like the floats: wider loads would have to be reshuffled through shared memory.
    values = tl.load(tl.max_contiguous(source.x + row * lane.n_inputs + lane.inputs, 4), lane.exists, 0)
    return values.to(tl.float32) * source.scale


@triton.jit
def _tallied(tallies: tl.tuple, shown: tl.tensor, wanted: tl.tensor, scores: tl.tensor) -> tl.tuple:
    """The four counts take a byte each, so that one sum gives them all."""
    marks = tl.where(wanted, 1 << 8, 1) * tl.where(wanted == (scores > 0), 1 + (1 << 16), 1)
    counts = tl.sum(tl.where(shown, marks, 0), 0)
    negatives, positives = tallies[0] + (counts & 255), tallies[1] + (counts >> 8 & 255)
    return negatives, positives, tallies[2] + (counts >> 16 & 255), tallies[3] + (counts >> 24)


@triton.jit
def _gain(wanted: tl.tensor, source: RowPointers, tallies: tl.tuple, order: tl.constexpr) -> tl.tensor:
    if order == IN_ORDER:
        negatives, positives = tallies[0], tallies[1]
    else:
        negatives, positives = source.n_rows - source.positives, source.positives
    gain = (positives + negatives).to(tl.float32) / (2 * tl.where(wanted, positives, negatives)).to(tl.float32)
    if order == IN_ORDER:
        gain = tl.minimum(gain, _MAX_STREAM_GAIN)
    return gain
