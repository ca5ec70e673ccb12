"""Scores rows without learning them: raw ones by a rule's final weights, and packed ones for the pocket."""

import numpy as np

from ....common.checks import FLOAT32_MAX
from ....common.jit import inlined, kernel
from ....common.jit.simd import Address, count_of, load, load_words, on_stack, store, zeros_of
from ....data.raw import RawArrays, best_class, row_entry, row_span
from .lanes import Rates, final_bias, final_weight, prepare_final
from .steps import AHEAD, BLOCK_LANES, PackedData, sum_block

_TILE_ROWS = 512  # they stay in the cache while all lanes see them
_PLACES = 8  # of a vector that holds a block of lanes


@kernel
def fast_scores(
    lanes: np.ndarray,
    rates: Rates,
    scale: float,
    scratch: Address,
    x: RawArrays,
    scores: np.ndarray,
    classes: np.ndarray,
) -> bool:
    """`scores` gets a row for each of `classes`. If it has just one, that is only room to work."""
    if not _are_prepared(lanes):  # else the loop would load its vector constants, and one wide vector slows the core
        for lane in lanes:
            if not lane.is_prepared:
                prepare_final(rates, lane, scratch)
                lane.is_prepared = True
    n_inputs = lanes[0].n_inputs
    for row in range(len(classes)):
        sums = scores[min(row, len(scores) - 1)]
        for lane in lanes:
            sums[lane.output] = final_bias(rates, lane)
        begin, end = row_span(x, row)
        if end < begin:
            return False
        for entry in range(begin, end):
            column, value = row_entry(x, row, entry)
            if not (0 <= column < n_inputs and abs(value) <= FLOAT32_MAX):
                return False
            if value:
                for lane in lanes:
                    sums[np.uint64(lane.output)] += value * scale * final_weight(rates, lane, column)
        classes[row] = best_class(sums)
    return True


@inlined
def _are_prepared(lanes: np.ndarray) -> bool:
    are_prepared = True
    for lane in lanes:
        are_prepared &= lane.is_prepared
    return are_prepared


@kernel
def count_right(data: PackedData, lanes: np.ndarray, right: np.ndarray) -> None:
    """Adds to `right`, which is [lanes, 2]: the true negatives, and then the true positives."""
    for top in range(0, len(data.labels), _TILE_ROWS):
        end = min(top + _TILE_ROWS, len(data.labels))
        for first in range(0, len(lanes), BLOCK_LANES):
            _count_block(data, top, end, lanes[first : first + BLOCK_LANES], right[first:])


@inlined
def _count_block(data: PackedData, top: int, end: int, lanes: np.ndarray, right: np.ndarray) -> None:
    rows, labels, zero = data.rows, data.labels, zeros_of(_PLACES)
    sums, biases = on_stack(_PLACES, np.float32), on_stack(_PLACES, np.float32)
    outputs, words = on_stack(_PLACES, np.uint32), on_stack(_PLACES, np.uint32)
    for place in range(_PLACES):
        lane = lanes[min(place, len(lanes) - 1)]
        sums[place], outputs[place], biases[place] = 0, lane.output, lane.bias
    true_negatives = true_positives = nothing = load_words(outputs, 0, zero) & 0
    for row in range(top, end):
        coming = min(row + AHEAD, len(labels) - 1)
        sum_block(sums, lanes[0], 0, len(lanes), rows, (rows.spans[row, 0], rows.spans[row, 1], rows.spans[coming, 0]))
        row_labels = nothing + labels[row, 0]
        if labels.shape[1] > 1:
            for place in range(_PLACES):
                words[place] = labels[row, outputs[place]]
            row_labels = load_words(words, 0, zero)
        is_negative = count_of(load_words(outputs, 0, zero) != row_labels)
        fires = count_of(load(sums, 0, zero) * rows.scale + load(biases, 0, zero) > zero)
        true_negatives = true_negatives + (is_negative & (fires ^ 1))
        true_positives = true_positives + ((is_negative ^ 1) & fires)
    for side, counts in enumerate((true_negatives, true_positives)):
        store(words, 0, counts)
        for place in range(len(lanes)):
            right[place, side] += words[place]
