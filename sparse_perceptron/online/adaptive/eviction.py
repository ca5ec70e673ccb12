"""Keeps a stream's memory bounded, by giving up the slots of the least useful silent inputs."""

import numpy as np
from numpy import float32

from ...common.jit import kernel
from .definition import SILENT
from .layout import FREE, Arrays, save_to_journal
from .traces import fading

_EVICTED_SHARE = 0.25  # each time, so that the visit to all slots costs little for each new one


def evict(state: Arrays, journal: Arrays, at_least: int) -> None:
    """It stops short if too many slots are live, candidates or centred."""
    clock = state.clock[0]
    keys = np.empty(clock["slots"], np.int64)
    keys = keys[: _rank_silent(state, keys)]
    most = int(clock["most_slots"])
    count = int(clock["slots"] - clock["free"]) - most + max(at_least, round(_EVICTED_SHARE * most))
    if count < len(keys):
        keys.partition(count)
    _release(state, journal, np.sort(keys[:count].astype(np.int32)), np.zeros(1, state.inputs.dtype))


@kernel
def _rank_silent(state: Arrays, keys: np.ndarray) -> int:
    """Keys that order by the saliency over all outputs, and then by slot. Returns their number."""
    width, count = state.outputs.shape[1], 0
    for slot in range(state.clock[0].slots):
        saliency, statuses = float32(0), 0
        for output in range(width):
            hidden, squares = state.cells[2 * width * slot + output], state.cells[(2 * slot + 1) * width + output]
            saliency += hidden * hidden * np.sqrt(float32(1) + squares)
            statuses |= state.status[width * slot + output]
        if statuses == SILENT and not state.inputs[slot].is_centred and state.inputs[slot].column != FREE:
            keys[count] = np.int64(float32(saliency * fading(state, slot)).view(np.int32)) << 32 | slot
            count += 1
    return count


@kernel
def _release(state: Arrays, journal: Arrays, slots: np.ndarray, blank: np.ndarray) -> None:
    width = state.outputs.shape[1]
    for place in range(len(slots)):
        slot = np.int64(slots[place])
        save_to_journal(state, journal, slot)
        blank[0].column, blank[0].call = FREE, state.inputs[slot].call
        state.inputs[slot] = blank[0]
        for at in range(2 * width * slot, 2 * width * (slot + 1)):
            state.cells[at] = 0
        for field in range(state.traces.shape[1]):
            state.traces[slot, field] = 0
        for field in range(state.windows.shape[1]):
            state.windows[slot, field] = 0
