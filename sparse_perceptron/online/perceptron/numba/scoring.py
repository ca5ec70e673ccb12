"""Scores rows by a rule's final weights, without making a model."""

import numpy as np

from ....common.checks import FLOAT32_MAX
from ....common.jit import inlined, kernel
from ....data.raw import RawArrays, best_class, row_entry, row_span
from .hooks import Rates, final_bias, final_weight, prepare_final
from .lanes import Address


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
