"""What the kernels work on: the state, its journal for undoing a call, the table from columns to slots, and scratch."""

from typing import NamedTuple

import numpy as np

from ...common.jit import inlined, kernel
from ...common.jit.simd import prefetch
from ...common.sampling import INPUT_STRIDE, WORD
from .definition import AdaptiveRates, Budget

# What a checkpoint holds of the clock and of each input. The other fields are made again on loading.
STORED_CLOCK = {
    "examples": "i8",  # shown so far; the counter of the random draws
    "done": "i8",  # steps of the current fit
    "observed": "i8",  # rows that went into the moments
    "recent_rows": "f8",  # the same, less what is forgotten
    "most_slots": "i8",  # that a stream may have in use
    "stream_rows": "i8",  # these count stream rows that have a weight
    "stream_weight": "f8",
    "stream_right": "i8",  # in a regression, those that were judged
    "stream_loss": "f8",
    "rows": "i8",  # the rest are those of `AdaptiveWeights`
    "updates": "i8",
    "work": "i8",
    "allowed": "i8",
    "mean_square_norm": "f8",
    "reselections": "i8",
    "aged_rows": "i8",
    "epoch": "i8",
    "positive_gain": "f8",
    "negative_gain": "f8",
    "curvature": "f8",
}
STORED_INPUT = {  # see `moments`
    "count": "f8",
    "mean": "f8",
    "spread": "f8",
    "deviations": "f8",
    "nearest_far": "f4",
    "far_count": "i4",
    "column": "i4",  # FREE in a slot that has been given up
    "epoch": "i4",
    "zeros_recur": "u1",
}
FREE = -1
_DERIVED_CLOCK = (
    "slots",  # that have ever been in use
    "free",  # of those
    "centred",
    "is_full",  # whether the last block ended for want of a slot
    "longest",  # of the lists
    "emitted",  # numbers the rows, for `last_row`
    "call",  # numbers the calls, for the journal
    "kept",  # slots in the journal
    "old_slots",  # from before this call
)
CLOCK = np.dtype([*STORED_CLOCK.items(), *((name, "i8") for name in _DERIVED_CLOCK)])
_DERIVED_INPUT = {"is_centred": "u1", "sign": "i1", "last_row": "u4", "call": "i8"}
INPUT = np.dtype([*STORED_INPUT.items(), *_DERIVED_INPUT.items()], True)  # one cache line

BIAS, BIAS_SQUARES, ENTRY_THRESHOLD = range(3)
POSITIVES, NEGATIVES, TRUE_POSITIVES, TRUE_NEGATIVES, LISTED, LIVE_COUNT, HAS_COME = range(7)
POSITIVE_WEIGHT, NEGATIVE_WEIGHT, SQUARED_ERROR, BASELINE_ERROR = range(4)
OFF_CENTRE, SCALE, AVERAGED_ROWS = range(3)
NO_SLOT = -1


class Arrays(NamedTuple):
    """`width` is the number of outputs, padded to whole vectors. Slots come first, so a row's weights lie together."""

    clock: np.ndarray  # one CLOCK
    outputs: np.ndarray  # float32 [BIAS ... ENTRY_THRESHOLD, width]
    tallies: np.ndarray  # int64 [POSITIVES ... HAS_COME, width]
    sums: np.ndarray  # float64 [POSITIVE_WEIGHT ... BASELINE_ERROR, width]
    targets: np.ndarray  # INPUT [outputs] in a regression, and else empty
    target_windows: np.ndarray  # as `windows`
    centred: np.ndarray  # int32: the slots that are centred
    free: np.ndarray  # int32: the free slots, the lowest last
    inputs: np.ndarray  # INPUT [slots]
    windows: np.ndarray  # float64 [slots, 4], or without columns where nothing is forgotten; see `moments`
    cells: np.ndarray  # float32 [slots * 2 * width]: each slot's hidden weights, then its squares
    traces: np.ndarray  # float32 [slots, TRACES], as in `AdaptiveWeights`
    status: np.ndarray  # uint8 [slots * width]
    listed: np.ndarray  # int32 [LISTED, outputs or 1]: the live slots and the candidates. A journal lists its slots.


class ScaledRows(NamedTuple):
    """Standardised rows as a CSR matrix of slots, and the order in which to learn them."""

    starts: np.ndarray
    slots: np.ndarray
    values: np.ndarray
    has_stray: np.ndarray  # bool [rows]: whether a value is beyond STRAY
    labels: np.ndarray  # as from `as_labels`; in a regression it has no columns, and otherwise `targets` has none
    targets: np.ndarray  # float32 [rows, outputs], standardised
    raw_targets: np.ndarray  # float64 [rows, 3, outputs] on a stream; the first two by the moments before the row
    picks: np.ndarray  # a row for each step
    gains: np.ndarray  # float32 [steps, 1 or outputs]; 0 skips a row
    shares: np.ndarray  # in a fit, for each slot: the part of the penalty that one of its rows bears


@inlined
def begin_call(state: Arrays, journal: Arrays) -> None:
    """From now on, `save_to_journal` copies each old slot into the journal before its first change."""
    clock = state.clock[0]
    clock.call += 1
    clock.kept, clock.old_slots = 0, clock.slots
    journal.clock[0] = clock
    for output in range(state.outputs.shape[1]):
        for field in range(len(state.outputs)):
            journal.outputs[field, output] = state.outputs[field, output]
        for field in range(len(state.tallies)):
            journal.tallies[field, output] = state.tallies[field, output]
        for field in range(len(state.sums)):
            journal.sums[field, output] = state.sums[field, output]
    for output in range(len(state.targets)):
        journal.targets[output] = state.targets[output]
        _copy_row(state.target_windows, output, journal.target_windows, output)
    for place in range(clock.centred):
        journal.centred[place] = state.centred[place]


@inlined
def save_to_journal(state: Arrays, journal: Arrays, slot: int) -> None:
    clock, width = state.clock[0], state.outputs.shape[1]
    if slot >= clock.old_slots or state.inputs[slot].call == clock.call:
        return
    place = clock.kept
    journal.listed[place, 0] = slot
    journal.inputs[place] = state.inputs[slot]
    _copy_row(state.windows, slot, journal.windows, place)
    _copy_row(state.traces, slot, journal.traces, place)
    for offset in range(2 * width):
        journal.cells[np.uint64(2 * width * place + offset)] = state.cells[np.uint64(2 * width * slot + offset)]
    for offset in range(width):
        journal.status[np.uint64(width * place + offset)] = state.status[np.uint64(width * slot + offset)]
    state.inputs[slot].call = clock.call
    clock.kept += 1


@inlined
def _copy_row(source: np.ndarray, row: int, target: np.ndarray, place: int) -> None:
    for field in range(source.shape[1]):
        target[np.uint64(place), field] = source[np.uint64(row), field]


def table_of(columns: np.ndarray, capacity: int) -> np.ndarray:
    """int64 [a power of two], half full at `capacity` columns. An entry is 0, or (column + 1) << 32 | slot."""
    table = np.zeros(1 << (2 * capacity).bit_length(), np.int64)
    _enter_all(table, np.ascontiguousarray(columns))
    return table


@inlined
def place_of(table: np.ndarray, column: int) -> int:
    """Where the column stands, or would have to be entered."""
    place = _home(table, column)
    while table[np.uint64(place)] and table[np.uint64(place)] >> 32 != column + 1:
        place = (place + 1) & (len(table) - 1)
    return place


@inlined
def slot_at(table: np.ndarray, place: int) -> int:
    entry = table[np.uint64(place)]
    return entry & WORD if entry else NO_SLOT


@inlined
def enter(table: np.ndarray, place: int, column: int, slot: int) -> None:
    table[np.uint64(place)] = (column + 1) << 32 | slot


@inlined
def prefetch_column(table: np.ndarray, column: int) -> None:
    prefetch(table, _home(table, column), 1)


@inlined
def _home(table: np.ndarray, column: int) -> int:
    return (((column * INPUT_STRIDE) & WORD) * (len(table) >> 1)) >> 31


@kernel
def _enter_all(table: np.ndarray, columns: np.ndarray) -> None:
    for slot in range(len(columns)):
        column = np.int64(columns[slot])
        if column >= 0:  # not a free slot
            enter(table, place_of(table, column), column, slot)


class KernelSettings(NamedTuple):
    rates: AdaptiveRates
    limits: Budget
    key: int
    sketch_key: int
    n_outputs: int
    is_softmax: bool
    is_regression: bool
    has_signs: bool


class Scratch(NamedTuple):
    zero: np.ndarray  # one piece of zeros, whose type fixes the width of the vectors: 1 for a single output
    scores: np.ndarray  # float32 [width], as are the next five
    gradient: np.ndarray
    curvature: np.ndarray
    damping: np.ndarray  # the share of its step that an output takes
    reach: np.ndarray  # how far a unit of gradient would move each score
    averaged_rows: np.ndarray
    keys: np.ndarray  # int64 [slots]
    passing: np.ndarray  # int64 [vectors of all slots]
