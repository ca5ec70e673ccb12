"""The arrays that the logistic kernels work on, and the journal that lets a call be undone."""

from typing import NamedTuple

import numpy as np

from ...common.jit import inlined, kernel

# What a checkpoint holds of the clock and of each input. The other fields are made again on loading.
STORED_CLOCK = {
    "examples": "i8",  # shown so far; the counter of the random draws
    "done": "i8",  # steps of the current fit
    "observed": "i8",  # rows that went into the moments
    "rows": "i8",  # these five are those of `LogisticWeights`
    "updates": "i8",
    "work": "i8",
    "allowed": "i8",
    "mean_square_norm": "f8",
    "stream_rows": "i8",  # these count stream rows that have a weight
    "stream_weight": "f8",
    "stream_right": "i8",
    "stream_loss": "f8",
}
STORED_INPUT = {"count": "i8", "mean": "f8", "spread": "f8", "column": "i4"}  # see `moments`
_DERIVED_CLOCK = (
    "slots",  # in use
    "centred",  # of those
    "longest",  # of the lists
    "emitted",  # numbers the rows, for `last_row`
    "call",  # numbers the calls, for the journal
    "kept",  # slots in the journal
    "old_slots",  # from before this call
)
CLOCK = np.dtype([*STORED_CLOCK.items(), *((name, "i8") for name in _DERIVED_CLOCK)])
INPUT = np.dtype(
    [*STORED_INPUT.items(), ("is_centred", "u1"), ("sign", "i1"), ("last_row", "i8"), ("call", "i8")], True
)

BIAS, BIAS_SQUARES, ENTRY_THRESHOLD = range(3)
POSITIVES, NEGATIVES, TRUE_POSITIVES, TRUE_NEGATIVES, LISTED, LIVE_COUNT = range(6)


class Arrays(NamedTuple):
    """`width` is the number of outputs, padded to whole vectors. Slots come first, so a row's weights lie together."""

    clock: np.ndarray  # one CLOCK
    outputs: np.ndarray  # float32 [BIAS ... CUT, width]
    tallies: np.ndarray  # int64 [POSITIVES ... LIVE_COUNT, width]
    centred: np.ndarray  # int32: the slots that are centred
    inputs: np.ndarray  # INPUT [slots]
    cells: np.ndarray  # float32 [slots * 2 * width]: each slot's hidden weights, then its squares
    status: np.ndarray  # uint8 [slots * width]
    listed: np.ndarray  # int32 [LISTED, outputs or 1]: the live slots and the candidates. A journal lists its slots.


class ScaledRows(NamedTuple):
    """Standardised rows as a CSR matrix of slots, and the order in which to learn them."""

    starts: np.ndarray
    slots: np.ndarray
    values: np.ndarray
    labels: np.ndarray  # as in `Examples`
    picks: np.ndarray  # a row for each step
    gains: np.ndarray  # float32 [steps, 1 or outputs]; 0 skips a row
    shares: np.ndarray  # in a fit, for each slot: the part of the penalty that one of its rows bears


@kernel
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
    for offset in range(2 * width):
        journal.cells[np.uint64(2 * width * place + offset)] = state.cells[np.uint64(2 * width * slot + offset)]
    for offset in range(width):
        journal.status[np.uint64(width * place + offset)] = state.status[np.uint64(width * slot + offset)]
    state.inputs[slot].call = clock.call
    clock.kept += 1
