"""Standardises raw rows, a block at a time. Nothing learned enters, so both back ends share it."""

from typing import NamedTuple

import numpy as np

from ...common.checks import FLOAT32_MAX
from ...common.jit import inlined, kernel
from ...common.jit.simd import prefetch
from ...data.raw import RawArrays, pack_label, row_entry, row_span
from .hash_table import NO_SLOT, enter, place_of, prefetch_column, slot_at
from .layout import NEGATIVES, POSITIVES, Arrays, ScaledRows, save_to_journal
from .moments import CENTRED_ABOVE, FIRST_VALUES, UNCENTRED_BELOW, centre_and_scale, observe, standardised

MAX_GAIN = 50.0
BAD_ROWS = -1
UNCONNECTED = 2  # in place of a sign
_AHEAD = 12  # entries


class RowBlock(NamedTuple):
    """Checked rows without their zeros. `scale` turns the columns into slots."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    labels: np.ndarray
    weights: np.ndarray


class Mode(NamedTuple):
    observes: bool = False  # take the rows into the moments
    emits: bool = False  # write them out, standardised; doing both makes a stream
    balances: bool = False
    is_softmax: bool = False


@kernel
def gather(
    block: RowBlock,
    signs: np.ndarray,
    n_inputs: int,
    n_outputs: int,
    x: RawArrays,
    y: np.ndarray,
    weights: np.ndarray,
    order: np.ndarray,
    first: int,
) -> int:
    """Fill the block with rows `order[first:]`, and return how many fit, or BAD_ROWS.

    An empty `order` is that of x, empty `weights` are all 1, and empty `signs` are all free.
    """
    filled, count = 0, min(len(block.weights), (len(order) or len(y)) - first)
    for place in range(count):
        row = order[first + place] if len(order) else first + place
        begin, end = row_span(x, row)
        weight = weights[row] if len(weights) else 1.0
        if end < begin or not 0 <= weight <= FLOAT32_MAX or not pack_label(y, row, n_outputs, block.labels, place):
            return BAD_ROWS
        if filled + end - begin > len(block.values):
            return place
        previous = -1
        for entry in range(begin, end):
            column, value = row_entry(x, row, entry)
            if not (previous < column < n_inputs and abs(value) <= FLOAT32_MAX):
                return BAD_ROWS
            block.columns[np.uint64(filled)], block.values[np.uint64(filled)] = column, value
            filled += (value != 0) & (weight != 0) & (not len(signs) or signs[column] != UNCONNECTED)
            previous = column
        block.starts[place + 1], block.weights[place] = filled, weight
    return count


@kernel
def scale(
    state: Arrays,
    journal: Arrays,
    table: np.ndarray,
    signs: np.ndarray,
    n_outputs: int,
    block: RowBlock,
    mode: Mode,
    scaled: ScaledRows,
    count: int,
) -> int:
    """Pass `count` rows of the block on to `scaled`, and return how many fit. There must be room for new slots."""
    clock, filled = state.clock[0], scaled.starts[0]
    _find_slots(state, table, signs, block, block.starts[count])
    for row in range(count):
        begin, end = block.starts[row], block.starts[row + 1]
        has_weight = block.weights[row] > 0
        if mode.emits and filled + min(end - begin + clock.centred, clock.slots) > len(scaled.values):
            return row
        if has_weight and mode.observes:
            _observe_row(state, journal, block, begin, end)
        if has_weight and mode.emits:
            filled = _emit_row(state, block, begin, end, scaled, filled)
        if mode.emits:
            scaled.starts[row + 1] = filled
        if mode.observes and mode.emits:
            _weigh_row(state, n_outputs, block, row, scaled.gains, mode)
    return count


@kernel
def centres_and_scales(inputs: np.ndarray, observed: int, centres: np.ndarray, scales: np.ndarray) -> None:
    for place in range(len(inputs)):
        centres[place], scales[place] = centre_and_scale(inputs[place], observed)


@inlined
def _find_slots(state: Arrays, table: np.ndarray, signs: np.ndarray, block: RowBlock, n_entries: int) -> None:
    clock = state.clock[0]
    for entry in range(n_entries):
        prefetch_column(table, np.int64(block.columns[min(entry + _AHEAD, n_entries - 1)]))
        column = np.int64(block.columns[entry])
        place = place_of(table, column)
        slot = slot_at(table, place)
        if slot == NO_SLOT:
            slot = clock.slots
            clock.slots += 1
            state.inputs[slot].column = column
            state.inputs[slot].sign = signs[column] if len(signs) else 0
            enter(table, place, column, slot)
        block.columns[entry] = slot


@inlined
def _prefetch_input(state: Arrays, block: RowBlock, entry: int) -> None:
    slot = block.columns[np.uint64(min(entry + _AHEAD, len(block.columns) - 1))]
    prefetch(state.inputs, slot, 2)


@inlined
def _observe_row(state: Arrays, journal: Arrays, block: RowBlock, begin: int, end: int) -> None:
    clock = state.clock[0]
    clock.observed += 1
    for entry in range(begin, end):
        _prefetch_input(state, block, entry)
        slot = block.columns[np.uint64(entry)]
        save_to_journal(state, journal, slot)
        record = state.inputs[np.uint64(slot)]
        observe(record, block.values[np.uint64(entry)])
        if not record.is_centred and record.count >= FIRST_VALUES and record.count > CENTRED_ABOVE * clock.observed:
            record.is_centred = 1
            state.centred[clock.centred] = slot
            clock.centred += 1
    staying = 0
    for place in range(clock.centred):
        slot = state.centred[place]
        save_to_journal(state, journal, slot)
        record = state.inputs[np.uint64(slot)]
        record.is_centred = record.count >= UNCENTRED_BELOW * clock.observed
        state.centred[staying] = slot
        staying += record.is_centred
    clock.centred = staying


@inlined
def _emit_row(state: Arrays, block: RowBlock, begin: int, end: int, scaled: ScaledRows, filled: int) -> int:
    """The row's own entries, and then the centred columns that it lacks."""
    clock = state.clock[0]
    clock.emitted += 1
    for entry in range(begin, end):
        _prefetch_input(state, block, entry)
        slot = block.columns[np.uint64(entry)]
        record = state.inputs[np.uint64(slot)]
        record.last_row = clock.emitted
        scaled.slots[np.uint64(filled)] = slot
        scaled.values[np.uint64(filled)] = standardised(record, clock.observed, block.values[np.uint64(entry)])
        filled += 1
    for place in range(clock.centred):
        slot = state.centred[place]
        record = state.inputs[np.uint64(slot)]
        if record.last_row != clock.emitted:
            scaled.slots[filled], scaled.values[filled] = slot, standardised(record, clock.observed, 0.0)
            filled += 1
    return filled


@inlined
def _weigh_row(state: Arrays, n_outputs: int, block: RowBlock, row: int, gains: np.ndarray, mode: Mode) -> None:
    """A stream row's gain: its weight against the mean so far, times that of its class by the counts so far."""
    clock, labels, weight = state.clock[0], block.labels[row], block.weights[row]
    if weight > 0:
        clock.stream_rows += 1
        clock.stream_weight += weight
        weight *= clock.stream_rows / clock.stream_weight
    for output in range(n_outputs):
        is_wanted = labels[min(output, len(labels) - 1)] == output
        side = POSITIVES if is_wanted else NEGATIVES
        state.tallies[side, output] += weight > 0
        if is_wanted or not mode.is_softmax:
            sides = n_outputs if mode.is_softmax else 2
            balance = clock.stream_rows / (sides * max(state.tallies[side, output], 1)) if mode.balances else 1.0
            gains[row, min(output, gains.shape[1] - 1)] = min(weight * balance, MAX_GAIN)
