"""Counts the rows that each lane gets right, without learning them."""

import numpy as np

from ....common.jit import inlined, kernel
from ....common.jit.simd import count_of, load, load_words, on_stack, store, zeros_of
from .steps import AHEAD, BLOCK_LANES, PackedData, sum_block

_TILE_ROWS = 512  # they stay in the cache while all lanes see them
_PLACES = 8  # of a vector that holds a block of lanes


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
