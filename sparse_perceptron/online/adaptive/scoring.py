"""Scores raw rows by the live weights, without making a model."""

import numpy as np

from ...common.checks import FLOAT32_MAX
from ...common.jit import inlined, kernel
from ...data.raw import RawArrays, best_class, row_entry, row_span
from .definition import LIVE
from .hash_table import NO_SLOT, place_of, prefetch_column, slot_at
from .layout import BIAS, Arrays
from .moments import centre_and_scale


@kernel
def fast_scores(
    state: Arrays,
    table: np.ndarray,
    n_inputs: int,
    is_unbounded: bool,
    intercepts: np.ndarray,
    x: RawArrays,
    scores: np.ndarray,
    classes: np.ndarray,
) -> bool:
    """As the perceptrons' `fast_scores`. `intercepts` is room for one value an output."""
    clock = state.clock[0]
    for output in range(len(intercepts)):
        intercepts[output] = state.outputs[BIAS, output]
    for place in range(clock.centred):
        slot = state.centred[place]
        centre, scale = centre_and_scale(state.inputs[slot], clock.recent_rows)
        _add_live(state, is_unbounded, slot, -centre / scale, intercepts)
    for row in range(len(classes)):
        sums = scores[min(row, len(scores) - 1)]
        for output in range(len(intercepts)):
            sums[output] = intercepts[output]
        begin, end = row_span(x, row)
        if end < begin:
            return False
        for entry in range(begin, end):
            column, value = row_entry(x, row, entry)
            if not (0 <= column < n_inputs and abs(value) <= FLOAT32_MAX):
                return False
            prefetch_column(table, column)
        for entry in range(begin, end):
            column, value = row_entry(x, row, entry)
            slot = slot_at(table, place_of(table, column)) if value else NO_SLOT
            if slot != NO_SLOT and (is_unbounded or _is_in_use(state, slot)):
                scale = centre_and_scale(state.inputs[slot], clock.recent_rows)[1]
                _add_live(state, is_unbounded, slot, value / scale, sums)
        classes[row] = best_class(sums)
        for output in range(len(state.targets)):
            centre, scale = centre_and_scale(state.targets[output], 0.0)
            sums[output] = centre + scale * sums[output]
    return True


@inlined
def _is_in_use(state: Arrays, slot: int) -> bool:
    width, statuses = state.outputs.shape[1], 0
    for output in range(width):
        statuses |= state.status[np.uint64(width * slot + output)]
    return statuses & LIVE != 0


@inlined
def _add_live(state: Arrays, is_unbounded: bool, slot: int, value: float, sums: np.ndarray) -> None:
    at = state.outputs.shape[1] * np.int64(slot)
    for output in range(len(sums)):
        is_live = is_unbounded | (state.status[np.uint64(at + output)] == LIVE)
        sums[output] += value * state.cells[np.uint64(2 * at + output)] * is_live
