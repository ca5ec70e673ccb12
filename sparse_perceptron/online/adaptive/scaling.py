"""Standardises raw rows, a block at a time. Nothing learned enters, so both back ends share it."""

from typing import NamedTuple

import numpy as np

from ...common.checks import FLOAT32_MAX
from ...common.jit import inlined, kernel
from ...common.jit.simd import prefetch
from ...common.sampling import WORD
from ...data.raw import RawArrays, pack_label, row_entry, row_span
from . import layout, moments
from .definition import EPOCHS_PER_HALF_LIFE, STRAY, TRACES, epoch_at
from .layout import Arrays, ScaledRows, begin_call, enter, place_of, prefetch_column, save_to_journal, slot_at

_epoch_at = inlined(epoch_at)
BAD_ROWS = -1
UNCONNECTED = 2  # in place of a sign
_AHEAD = 12  # entries


class RowBlock(NamedTuple):
    """Checked rows without their zeros. `scale` turns the columns into slots."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    labels: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


class Mode(NamedTuple):
    observes: bool = False  # take the rows into the moments
    emits: bool = False  # write them out, standardised; doing both makes a stream
    balances: bool = False
    is_softmax: bool = False
    half_life: float = 0.0  # on a stream that forgets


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
    enough: int,
) -> int:
    """Fill the block with rows `order[first:]`, until it has `enough` entries. Return how many fit, or BAD_ROWS.

    An empty `order` is that of x, empty `weights` are all 1, and empty `signs` are all free.
    """
    filled, count = 0, min(len(block.weights), (len(order) or len(y)) - first)
    for place in range(count):
        row = order[first + place] if len(order) else first + place
        begin, end = row_span(x, row)
        weight = weights[row] if len(weights) else 1.0
        if end < begin or not 0 <= weight <= FLOAT32_MAX or not _pack_answer(block, place, y, row, n_outputs):
            return BAD_ROWS
        if filled + end - begin > len(block.values) or filled > enough:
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
    begins_call: bool,
) -> int:
    """Pass `count` rows of the block on to `scaled`, and return how many fit. There must be room for new slots."""
    if begins_call:
        begin_call(state, journal)
    clock, filled = state.clock[0], scaled.starts[0]
    is_stream = mode.observes and mode.emits
    count = _find_slots(state, journal, table, signs, block, count, is_stream)
    for row in range(count):
        begin, end = block.starts[row], block.starts[row + 1]
        has_weight = block.weights[row] > 0
        if mode.emits and filled + min(end - begin + clock.centred, clock.slots) > len(scaled.values):
            return row
        if has_weight and is_stream and len(state.targets):
            _note_raw_targets(state, block.targets[row], scaled.raw_targets[row])
        if has_weight and mode.observes:
            epoch = _next_epoch(state, mode.half_life)
            _observe_row(state, journal, block, begin, end, epoch)
            _observe_targets(state, block.targets[row], epoch)
        if has_weight and mode.emits:
            for output in range(len(state.targets) * is_stream):
                scaled.raw_targets[row, layout.AVERAGED_ROWS, output] = moments.rows_to_average(state.targets[output])
            first, filled = filled, _emit_row(state, block, begin, end, scaled, filled)
            scaled.has_stray[row] = _has_stray(scaled.values[first:filled])
            for output in range(len(state.targets)):
                record = state.targets[output]
                scaled.targets[row, output] = moments.standardised(record, record.count, block.targets[row, output])
        if mode.emits:
            scaled.starts[row + 1] = filled
        if is_stream:
            _weigh_row(state, n_outputs, block, row, scaled.gains, mode)
    return count


@kernel
def centres_and_scales(inputs: np.ndarray, observed: float, centres: np.ndarray, scales: np.ndarray) -> None:
    for place in range(len(inputs)):
        centres[place], scales[place] = moments.centre_and_scale(inputs[place], observed)


@inlined
def _pack_answer(block: RowBlock, place: int, y: np.ndarray, row: int, n_outputs: int) -> bool:
    if not block.targets.shape[1]:
        return pack_label(y, row, n_outputs, block.labels, place)
    for output in range(n_outputs):
        block.targets[place, output] = y[row, output]
        if not abs(block.targets[place, output]) <= FLOAT32_MAX:
            return False
    return True


@inlined
def _find_slots(
    state: Arrays, journal: Arrays, table: np.ndarray, signs: np.ndarray, block: RowBlock, count: int, is_stream: bool
) -> int:
    """Returns the rows that have all their slots. Only a stream can run out."""
    clock, n_entries = state.clock[0], block.starts[count]
    clock.is_full = False
    for entry in range(n_entries):
        prefetch_column(table, np.int64(block.columns[min(entry + _AHEAD, n_entries - 1)]))
        column = np.int64(block.columns[entry])
        place = place_of(table, column)
        slot = slot_at(table, place)
        if slot == layout.NO_SLOT:
            if is_stream and clock.slots - clock.free >= clock.most_slots:
                while block.starts[count] > entry:
                    count -= 1
                clock.is_full = count == 0
                return count
            slot = _take_slot(state, journal)
            state.inputs[slot].column = column
            state.inputs[slot].sign = signs[column] if len(signs) else 0
            enter(table, place, column, slot)
        block.columns[entry] = slot
        if count == 1:  # too few entries for the later loops to fetch ahead
            _prefetch_slot(state, slot)
    return count


@inlined
def _prefetch_slot(state: Arrays, slot: int) -> None:
    width = state.outputs.shape[1]
    prefetch(state.inputs, slot, 1)
    prefetch(state.traces, slot * TRACES, 16)
    prefetch(state.cells, 2 * width * slot, 16)
    prefetch(state.status, width * slot, 1)


@inlined
def _take_slot(state: Arrays, journal: Arrays) -> int:
    clock = state.clock[0]
    if not clock.free:
        clock.slots += 1
        return clock.slots - 1
    clock.free -= 1
    slot = int(state.free[clock.free])
    save_to_journal(state, journal, slot)
    return slot


@inlined
def _next_epoch(state: Arrays, half_life: float) -> int:
    """That of the row to come. As a new one begins, the sums over all rows fade."""
    clock = state.clock[0]
    if not half_life:
        return clock.epoch
    epoch = _epoch_at(clock.stream_rows + 1, half_life)
    passed = epoch - _epoch_at(clock.stream_rows, half_life)
    if passed:
        factor = 0.5 ** (passed / EPOCHS_PER_HALF_LIFE)
        clock.recent_rows *= factor
        for output in range(state.sums.shape[1]):
            state.sums[layout.POSITIVE_WEIGHT, output] *= factor
            state.sums[layout.NEGATIVE_WEIGHT, output] *= factor
    return epoch


@inlined
def _prefetch_input(state: Arrays, block: RowBlock, entry: int) -> None:
    slot = block.columns[np.uint64(min(entry + _AHEAD, len(block.columns) - 1))]
    prefetch(state.inputs, slot, 2)


@inlined
def _observe_row(state: Arrays, journal: Arrays, block: RowBlock, begin: int, end: int, epoch: int) -> None:
    clock, forgets = state.clock[0], state.windows.shape[1] > 0
    rows_before = clock.recent_rows
    clock.observed += 1
    clock.recent_rows += 1
    for entry in range(begin, end):
        _prefetch_input(state, block, entry)
        slot, value = block.columns[np.uint64(entry)], block.values[np.uint64(entry)]
        save_to_journal(state, journal, slot)
        record = state.inputs[np.uint64(slot)]
        if forgets:
            if record.epoch != epoch:
                moments.age_moments(record, state.windows[slot], epoch)
            moments.note_in_window(record, state.windows[slot], value)
        moments.observe(record, rows_before, value, False)
        if (
            not record.is_centred
            and record.count >= moments.FIRST_VALUES
            and record.count > moments.CENTRED_ABOVE * clock.recent_rows
        ):
            record.is_centred = 1
            state.centred[clock.centred] = slot
            clock.centred += 1
    staying = 0
    for place in range(clock.centred):
        slot = state.centred[place]
        save_to_journal(state, journal, slot)
        record = state.inputs[np.uint64(slot)]
        if record.epoch != epoch:
            moments.age_moments(record, state.windows[slot], epoch)
        zeros = clock.recent_rows - record.count
        record.zeros_recur = zeros >= 2 and (record.zeros_recur != 0 or moments.recurs(zeros, clock.recent_rows))
        record.is_centred = record.count >= moments.UNCENTRED_BELOW * clock.recent_rows
        state.centred[staying] = slot
        staying += record.is_centred
    clock.centred = staying


@inlined
def _observe_targets(state: Arrays, values: np.ndarray, epoch: int) -> None:
    """Unlike an input, a target counts its zeros as values."""
    for output in range(len(state.targets)):
        record, window = state.targets[output], state.target_windows[output]
        if len(window):
            if record.epoch != epoch:
                moments.age_moments(record, window, epoch)
            moments.note_in_window(record, window, values[output])
        moments.observe(record, record.count, values[output], True)


@inlined
def _note_raw_targets(state: Arrays, values: np.ndarray, raw_targets: np.ndarray) -> None:
    """What a prediction is judged by must not know the row's own target. A scale of 0 says that none is known yet."""
    for output in range(len(state.targets)):
        record = state.targets[output]
        centre, scale = moments.centre_and_scale(record, record.count)
        raw_targets[layout.OFF_CENTRE, output] = values[output] - centre
        raw_targets[layout.SCALE, output] = scale if record.count >= moments.FIRST_VALUES else 0


@inlined
def _emit_row(state: Arrays, block: RowBlock, begin: int, end: int, scaled: ScaledRows, filled: int) -> int:
    """The row's own entries, and then the centred columns that it lacks."""
    clock = state.clock[0]
    clock.emitted = (clock.emitted + 1) & WORD
    for entry in range(begin, end):
        _prefetch_input(state, block, entry)
        slot = block.columns[np.uint64(entry)]
        record = state.inputs[np.uint64(slot)]
        record.last_row = clock.emitted
        scaled.slots[np.uint64(filled)] = slot
        scaled.values[np.uint64(filled)] = moments.standardised(
            record, clock.recent_rows, block.values[np.uint64(entry)]
        )
        filled += 1
    for place in range(clock.centred):
        slot = state.centred[place]
        record = state.inputs[np.uint64(slot)]
        if record.last_row != clock.emitted:
            scaled.slots[filled], scaled.values[filled] = slot, moments.standardised(record, clock.recent_rows, 0.0)
            filled += 1
    return filled


@inlined
def _has_stray(values: np.ndarray) -> bool:
    found = False
    for place in range(len(values)):
        found |= abs(values[np.uint64(place)]) > np.float32(STRAY)
    return found


@inlined
def _weigh_row(state: Arrays, n_outputs: int, block: RowBlock, row: int, gains: np.ndarray, mode: Mode) -> None:
    """A stream row's gain: its weight against the mean so far, times that of its class by the weights so far."""
    clock, labels, weight = state.clock[0], block.labels[row], block.weights[row]
    if not weight:
        gains[row, 0] = 0
        return
    clock.stream_rows += 1
    clock.stream_weight += weight
    gain = weight / clock.stream_weight * clock.stream_rows
    gains[row, 0] = gain
    if mode.is_softmax:
        gains[row, 0] = gain * _count_class(state, n_outputs, labels[0], weight, mode.balances)
        return
    for output in range(n_outputs if len(labels) else 0):
        is_wanted = labels[min(output, len(labels) - 1)] == output
        side = layout.POSITIVE_WEIGHT if is_wanted else layout.NEGATIVE_WEIGHT
        state.tallies[layout.POSITIVES if is_wanted else layout.NEGATIVES, output] += 1
        state.sums[side, output] += weight
        both_sides = state.sums[layout.POSITIVE_WEIGHT, output] + state.sums[layout.NEGATIVE_WEIGHT, output]
        gains[row, output] = gain * both_sides / (2 * state.sums[side, output]) if mode.balances else gain


@inlined
def _count_class(state: Arrays, n_classes: int, label: int, weight: float, balances: bool) -> float:
    """Returns the gain of that class."""
    for output in range(n_classes):
        state.tallies[layout.NEGATIVES, output] += output != label
    state.tallies[layout.POSITIVES, label] += 1
    state.sums[layout.POSITIVE_WEIGHT, label] += weight
    if not balances:
        return 1.0
    total = 0.0
    for output in range(n_classes):
        total += state.sums[layout.POSITIVE_WEIGHT, output]
    return total / (n_classes * state.sums[layout.POSITIVE_WEIGHT, label])
