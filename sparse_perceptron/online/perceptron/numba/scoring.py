"""Scores rows by the model that a rule would hand out, without making that model."""

import numpy as np

from ....common.checks import FLOAT32_MAX
from ....common.jit import inlined, kernel
from ....data.raw import PlainArrays, best_class, row_entry, row_span
from .hooks import Rates, prepare_serving, served_bias, served_weight
from .lanes import Address


@kernel
def serve(
    lanes: np.ndarray,
    rates: Rates,
    scale: float,
    scratch: Address,
    x: PlainArrays,
    scores: np.ndarray,
    classes: np.ndarray,
) -> bool:
    """`scores` gets a row for each of `classes`. If it has just one, that is only room to work."""
    if not _are_served(lanes):  # else the loop would load its vector constants, and one wide vector slows the core
        for lane in lanes:
            if not lane.is_served:
                prepare_serving(rates, lane, scratch)
                lane.is_served = True
    n_inputs = lanes[0].n_inputs
    for row in range(len(classes)):
        sums = scores[min(row, len(scores) - 1)]
        for lane in lanes:
            sums[lane.output] = served_bias(rates, lane)
        begin, end = row_span(x, row)
        if end < begin:
            return False
        for entry in range(begin, end):
            column, value = row_entry(x, row, entry)
            if not (0 <= column < n_inputs and abs(value) <= FLOAT32_MAX):
                return False
            if value:
                for lane in lanes:
                    sums[np.uint64(lane.output)] += value * scale * served_weight(rates, lane, column)
        classes[row] = best_class(sums)
    return True


@inlined
def _are_served(lanes: np.ndarray) -> bool:
    are_served = True
    for lane in lanes:
        are_served &= lane.is_served
    return are_served
