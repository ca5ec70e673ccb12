"""The training loop as one kernel: a program for each lane or pair of lanes, with their weights in registers.

Finding a row takes two dependent loads, so the loop runs them ahead: while one tile of rows is scored, the values of
the next and the numbers of the one after it are on their way.

Every branch must go the same way in all threads. Each depends only on scalars that were loaded or reduced, and a
reduction gives all threads the same bits as long as no product is fused into its additions; the launcher sees to that.
"""

import triton
import triton.language as tl

from ..types import Counters, Keys, Limits, Pools
from . import tiles
from .lane import Lane, open_lane
from .steps import Tile, TileConstants, learn_tile
from .tiles import RowPointers

_LONGEST_STRETCH = tl.constexpr(2**30)
_COUNTED_STRETCH = tl.constexpr(512)  # one that counts updates may end early, and then idles through its rest


# Specialising on these would compile anew for sizes and counts that happen to be 1 or a multiple of 16.
@triton.jit(do_not_specialize=["n_rows", "n_outputs", "label_columns", "period", "stop", "ticks"])
def advance(
    stored: tl.tuple,
    stored_counters: Counters,
    stored_rates: tl.tuple,
    limits: Limits,
    keys: Keys,
    pools: Pools,
    program_lanes: tl.tensor,
    weight_buffers: tl.tensor,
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
    tile_rows: tl.constexpr,
    lanes_per_program: tl.constexpr,
    packed: tl.constexpr,
    is_bounded: tl.constexpr,
    is_wired: tl.constexpr,
    is_periodic: tl.constexpr,
    order: tl.constexpr,
    weighted: tl.constexpr,
    count_updates: tl.constexpr,
    load: tl.constexpr,
    store: tl.constexpr,
    learn: tl.constexpr,
    project: tl.constexpr,
    settled: tl.constexpr,
) -> None:
    """`program_lanes` lists the one or two lanes of each program, which see the same rows."""
    place = tl.program_id(0).to(tl.int64) * lanes_per_program
    lane = open_lane(
        tl.load(program_lanes + place),
        weight_buffers + place * block,
        n_outputs,
        limits,
        keys,
        n_inputs,
        block,
        is_bounded,
        is_wired,
    )
    weights, rates = load(stored, stored_rates, lane)
    counters = _load_counters(stored_counters, lane)
    tiles.publish(lane, weights.weight)
    if lanes_per_program == 2:
        place += 1
        second = open_lane(
            tl.load(program_lanes + place),
            weight_buffers + place * block,
            n_outputs,
            limits,
            keys,
            n_inputs,
            block,
            is_bounded,
            is_wired,
        )
        second_weights, rates = load(stored, stored_rates, second)
        second_counters = _load_counters(stored_counters, second)
        tiles.publish(second, second_weights.weight)

    output = lane.index % n_outputs
    column = tl.minimum(output, label_columns - 1)
    source = RowPointers(
        x_pointer,
        scale,
        n_rows,
        labels + column,
        label_columns,
        output,
        tl.load(keys.order + lane.index).to(tl.uint32),
        pools.order + column * n_rows,
        tl.load(pools.first + output),
        tl.load(pools.positives + output),
    )
    slots, last_example = tl.arange(0, tile_rows), counters.examples + ticks
    while (counters.examples < last_example) & (counters.done < stop) & (counters.converged == 0):
        # A stretch of examples whose rows are known beforehand: all are drawn, or all belong to a walk.
        start = counters
        walking = start.misses >= n_rows
        if count_updates:
            length = tl.minimum(tl.where(walking, 2 * n_rows, n_rows) - start.misses, _COUNTED_STRETCH)
        else:
            length = tl.minimum(stop - start.done, _LONGEST_STRETCH)
        length = tl.minimum(length, last_example - start.examples).to(tl.int32)
        rows, coming_wanted = _pick_ahead(source, start, slots, order, count_updates)
        coming = tiles.fetch(source, rows, n_inputs, block, packed)
        rows_after, wanted_after = _pick_ahead(source, start, tile_rows + slots, order, count_updates)

        for shown in range(0, length, tile_rows):
            size = tl.minimum(length - shown, tile_rows)
            if count_updates:
                walk_is_over = walking & (counters.misses != start.misses + shown)
                size = tl.where(walk_is_over | (counters.done >= stop), 0, size)
            values, sum_scale = tiles.unpack(source, coming, packed)
            tile = Tile(values, sum_scale, coming_wanted, slots, size)
            coming, coming_wanted = tiles.fetch(source, rows_after, n_inputs, block, packed), wanted_after
            rows_after, wanted_after = _pick_ahead(source, start, shown + 2 * tile_rows + slots, order, count_updates)

            constants = TileConstants(source, rates, limits, period if is_periodic else 0, stop)
            weights, counters = learn_tile(
                lane, weights, counters, tile, constants, order, weighted, count_updates, learn, project, settled
            )
            if lanes_per_program == 2:
                second_weights, second_counters = learn_tile(
                    second,
                    second_weights,
                    second_counters,
                    tile,
                    constants,
                    order,
                    weighted,
                    count_updates,
                    learn,
                    project,
                    settled,
                )

    # All threads read the scalars at the top and one writes them here. If no step ran, only this orders the two.
    tl.debug_barrier()
    store(stored, lane, weights)
    _store_counters(stored_counters, lane, counters)
    if lanes_per_program == 2:
        store(stored, second, second_weights)
        _store_counters(stored_counters, second, second_counters)


@triton.jit
def _pick_ahead(
    source: RowPointers, start: Counters, ahead: tl.tensor, order: tl.constexpr, count_updates: tl.constexpr
) -> tl.tuple:
    rows, wanted = tiles.pick(source, start.examples + ahead, start.done + ahead, order)
    if count_updates:
        walked = start.misses - source.n_rows
        rows = tl.where(walked >= 0, tl.minimum(walked + ahead, source.n_rows - 1), rows)
        wanted = tiles.is_wanted(source, rows)
    return rows, wanted


@triton.jit
def _load_counters(stored: Counters, lane: Lane) -> Counters:
    return Counters(
        tl.load(stored.examples + lane.index),
        tl.load(stored.updates + lane.index),
        tl.load(stored.done + lane.index),
        tl.load(stored.misses + lane.index),
        tl.load(stored.converged + lane.index),
        tl.load(stored.negatives + lane.index),
        tl.load(stored.positives + lane.index),
        tl.load(stored.true_negatives + lane.index),
        tl.load(stored.true_positives + lane.index),
    )


@triton.jit
def _store_counters(stored: Counters, lane: Lane, counters: Counters) -> None:
    for field in tl.static_range(len(stored)):
        tl.store(stored[field] + lane.index, counters[field])
