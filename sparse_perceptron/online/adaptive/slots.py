"""An adaptive rule's state: its memory, which grows with the inputs seen, and the ways in and out of it."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import float32

from ...common.devices import CPU, free_bytes
from ...common.jit import DirectCalls, inlined, kernel
from ...common.jit.simd import WIDTH, aligned_zeros
from ...common.sampling import WORD
from ...common.storage import DamagedError, stored_like
from ...rules import AdaptiveRule
from ..checkpoints import stored_name
from . import layout
from .definition import LIVE, SCALARS, SILENT, TRACES, AdaptiveWeights, Budget
from .layout import Arrays, enter, place_of, save_to_journal, table_of
from .moments import WINDOW_SQUARES
from .scaling import centres_and_scales
from .support import partition
from .traces import fading

_FIRST_SLOTS = 1024
_RESERVED_BYTES = 2**29  # address space costs nothing until it is written, and spares the copies of growing
_DEFAULT_BYTES, _DEFAULT_SLOTS = 330e6, 2**20  # the bounds of a stream without `max_inputs`
_TABLE_BYTES = 32  # for each slot, at most
_EVICTED_SHARE = 0.25  # each time, so that the visit to all slots costs little for each new one
_LEAST_FREED_SHARE = 0.02
_WHOLE = ("clock", "outputs", "tallies", "sums", "targets", "target_windows")  # the arrays that have no slots


class BySlot(NamedTuple):
    """The arrays whose first axis is the slot."""

    inputs: np.ndarray
    windows: np.ndarray
    cells: np.ndarray  # [slots, 2, width]
    traces: np.ndarray
    status: np.ndarray


class Slots:
    """A slot for each input that has been seen, and not evicted since.

    Attributes:
        arrays, journal, table: what the kernels work on. `reserve` and `undo` replace them, and count in `version`.
    """

    def __init__(self, n_inputs: int, n_outputs: int, limits: Budget, rule: AdaptiveRule) -> None:
        self.n_inputs, self.n_outputs, self._max_inputs = n_inputs, n_outputs, rule.max_inputs
        self._n_lists = 1 if limits.is_shared else n_outputs
        self._n_targets = n_outputs if rule.is_regression else 0
        self._window_size = 0 if rule.half_life is None else WINDOW_SQUARES + 1
        self.width = 1 if n_outputs == 1 else -(-n_outputs // WIDTH) * WIDTH
        self.version = 0
        self._evicting: tuple[int, DirectCalls] | None = None  # with the version that it is bound to
        capacity = min(n_inputs, _FIRST_SLOTS)
        self._adopt(self._blank(capacity, self._n_lists), self._blank(capacity, 1), capacity)
        self.clock["allowed"] = limits.size
        affordable = min(int(_DEFAULT_BYTES // (self._slot_bytes() + _TABLE_BYTES)), _DEFAULT_SLOTS)
        self.clock["most_slots"] = rule.max_inputs or max(affordable, 1)

    @property
    def clock(self) -> Any:
        return self.arrays.clock[0]

    @property
    def size(self) -> int:
        return self._size.item()

    def has_room(self, entries: int) -> bool:
        return self._table_capacity >= self.n_inputs or self._size.item() + entries <= self._table_capacity

    def reserve(self, entries: int, expected: int = 0, *, is_stream: bool = False) -> None:
        """Make room for `entries` new inputs now. As many as `expected` may follow."""
        most = min(self.n_inputs, max(self.size, int(self.clock["most_slots"]))) if is_stream else self.n_inputs
        if (needed := min(self.size + entries, most)) <= self._table_capacity:
            return
        arrays, journal, capacity = self.arrays, self.journal, len(self.arrays.inputs)
        if needed > capacity:
            self._require_memory(needed)
            affordable = _RESERVED_BYTES // self._slot_bytes()
            capacity = min(most, max(needed, 2 * capacity, min(self.size + expected, affordable)))
            if is_stream and 8 * capacity > most:  # the last copies would be the largest
                capacity = max(capacity, min(most, affordable))
            arrays = self._grown(arrays, capacity, self.size, int(self.clock["longest"]))
            journal = self._grown(journal, capacity, int(self.clock["kept"]), int(self.clock["kept"]))
        self._adopt(arrays, journal, needed)

    def make_room(self, entries: int) -> None:
        """For a stream's row of so many entries, once all slots are taken."""
        clock = self.clock
        if self._evicting is None or self._evicting[0] != self.version:
            room = np.empty(len(self.arrays.inputs), np.int64), np.zeros(1, layout.INPUT)
            self._evicting = self.version, DirectCalls(evict, self.arrays, self.journal, self.table, *room)
        self._evicting[1](None, entries)
        in_use, most = self.size - int(clock["free"]), int(clock["most_slots"])
        if most - in_use >= max(entries, _LEAST_FREED_SHARE * most):
            return
        if self._max_inputs is not None:
            raise ValueError(
                f"`max_inputs=` is too small at {most:,}: {in_use:,} inputs are live, candidates or in most rows, and "
                f"the next row has {entries:,}; raise it, or lower the budget"
            )
        clock["most_slots"] = 2 * (in_use + entries)

    def undo(self, calls: int) -> None:
        """Go back to `begin_call`, if one has come since there were so many `calls`."""
        if self.calls.item() == calls:
            return
        arrays, journal = self.arrays, self.journal
        kept, old = int(self.clock["kept"]), int(self.clock["old_slots"])
        for own, saved in zip(self.by_slot(arrays), self.by_slot(journal), strict=True):
            own[journal.listed[:kept, 0]] = saved[:kept]
            own[old : self.size] = 0
        arrays.inputs["last_row"][:old] = 0
        n_centred = journal.clock[0]["centred"]
        arrays.centred[:n_centred] = journal.centred[:n_centred]
        for name in _WHOLE:
            getattr(arrays, name)[...] = getattr(journal, name)
        self.derive_the_rest()

    def derive_the_rest(self) -> None:
        """After the slots have been written from outside."""
        self._relist()
        self._adopt(self.arrays, self.journal, self.size)

    def save_all_to_journal(self) -> None:
        """What `layout.save_to_journal` does, for every old slot."""
        clock = self.clock
        (slots,) = np.nonzero(self.arrays.inputs["call"][: clock["old_slots"]] != clock["call"])
        places = slice(clock["kept"], clock["kept"] + len(slots))
        self.journal.listed[places, 0] = slots
        for own, saved in zip(self.by_slot(self.arrays), self.by_slot(self.journal), strict=True):
            saved[places] = own[slots]
        clock["kept"] += len(slots)
        self.arrays.inputs["call"][slots] = clock["call"]

    def widen(self, allowed: int) -> None:
        """Let more weights be live, and any come in."""
        self.clock["allowed"] = allowed
        self.arrays.outputs[layout.ENTRY_THRESHOLD] = 0

    def live_slots(self, limits: Budget) -> np.ndarray:
        """In order; it may hold candidates too."""
        if limits.is_unbounded:
            return np.flatnonzero(self.arrays.inputs["column"][: self.size] != layout.FREE)
        listed, counts = (
            self.arrays.listed[: self.clock["longest"]],
            self.arrays.tallies[layout.LISTED, : self._n_lists],
        )
        return np.unique(listed[np.arange(len(listed))[:, None] < counts])

    def scaling(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their centres and scales."""
        centres, scales = np.empty(len(slots)), np.empty(len(slots))
        centres_and_scales(self.arrays.inputs[slots], float(self.clock["recent_rows"]), centres, scales)
        return centres, scales

    def target_scaling(self) -> tuple[np.ndarray, np.ndarray]:
        centres, scales = np.empty(self.n_outputs), np.empty(self.n_outputs)
        centres_and_scales(self.arrays.targets, 0.0, centres, scales)  # no rows, and so no zeros to add
        return centres, scales

    def weights(self, slots: np.ndarray) -> AdaptiveWeights:
        """A copy of some slots, as the rule's definition has them."""
        own, outputs = self.by_slot(self.arrays), slice(self.n_outputs)
        bias, bias_squares, entry_threshold = torch.from_numpy(self.arrays.outputs[:, outputs].copy())
        return AdaptiveWeights(
            hidden=torch.from_numpy(own.cells[slots, 0, outputs]),
            squares=torch.from_numpy(own.cells[slots, 1, outputs]),
            status=torch.from_numpy(own.status[slots, outputs]),
            traces=torch.from_numpy(own.traces[slots]),
            signs=torch.from_numpy(own.inputs["sign"][slots]),
            bias=bias,
            bias_squares=bias_squares,
            entry_threshold=entry_threshold[: self._n_lists].expand(self.n_outputs),
            has_come=torch.from_numpy(self.arrays.tallies[layout.HAS_COME, outputs] > 0),
            **{name: self.clock[name].item() for name in SCALARS},
        )

    def put(self, weights: AdaptiveWeights) -> None:
        """The reverse, for all slots."""
        own, values = self.by_slot(self.arrays), self.arrays.outputs
        slots, outputs = slice(self.size), slice(self.n_outputs)
        own.cells[slots, 0, outputs], own.cells[slots, 1, outputs] = weights.hidden, weights.squares
        own.status[slots, outputs], own.traces[slots] = weights.status, weights.traces
        values[layout.BIAS, outputs], values[layout.BIAS_SQUARES, outputs] = weights.bias, weights.bias_squares
        values[layout.ENTRY_THRESHOLD, : self._n_lists] = weights.entry_threshold[: self._n_lists]
        self.arrays.tallies[layout.HAS_COME, outputs] = weights.has_come
        for name in SCALARS:
            self.clock[name] = getattr(weights, name)
        self._relist()

    def by_slot(self, arrays: Arrays) -> BySlot:
        cells, status = arrays.cells.reshape(-1, 2, self.width), arrays.status.reshape(-1, self.width)
        return BySlot(arrays.inputs, arrays.windows, cells, arrays.traces, status)

    def _relist(self) -> None:
        status = self.by_slot(self.arrays).status[: self.size]
        for output in range(self._n_lists):
            slots = np.flatnonzero(status[:, output] != SILENT)
            self.arrays.listed[: len(slots), output] = slots
            self.arrays.tallies[layout.LISTED, output] = len(slots)
            self.arrays.tallies[layout.LIVE_COUNT, output] = np.count_nonzero(status[slots, output] == LIVE)
        self.clock["longest"] = self.arrays.tallies[layout.LISTED].max()

    def _adopt(self, arrays: Arrays, journal: Arrays, table_capacity: int) -> None:
        columns = arrays.inputs["column"][: arrays.clock[0]["slots"]].copy()
        free = np.flatnonzero(columns == layout.FREE)[::-1]
        arrays.free[: len(free)], arrays.clock["free"] = free, len(free)
        table = table_of(columns, table_capacity)
        # One assignment, which an interrupt cannot split.
        self.arrays, self.journal, self.table, self._size, self.calls, self._table_capacity, self.version = (
            arrays,
            journal,
            table,
            arrays.clock["slots"],
            arrays.clock["call"],
            min(len(arrays.inputs), len(table) // 2),
            self.version + 1,
        )

    def _blank(self, capacity: int, n_lists: int) -> Arrays:
        targets = np.zeros(self._n_targets, layout.INPUT)
        targets["is_centred"] = 1
        return Arrays(
            clock=np.zeros(1, layout.CLOCK),
            outputs=aligned_zeros((layout.ENTRY_THRESHOLD + 1, self.width), np.float32),
            tallies=np.zeros((layout.HAS_COME + 1, self.width), np.int64),
            sums=np.zeros((layout.BASELINE_ERROR + 1, self.width)),
            targets=targets,
            target_windows=np.zeros((self._n_targets, self._window_size)),
            centred=np.zeros(capacity, np.int32),
            free=np.zeros(capacity, np.int32),
            inputs=aligned_zeros((capacity,), layout.INPUT),
            windows=np.zeros((capacity, self._window_size)),
            traces=np.zeros((capacity, TRACES), np.float32),
            cells=aligned_zeros((capacity * 2 * self.width,), np.float32),
            status=np.zeros(capacity * self.width, np.uint8),
            listed=np.zeros((capacity, n_lists), np.int32),
        )

    def _grown(self, old: Arrays, capacity: int, n_slots: int, n_listed: int) -> Arrays:
        new = self._blank(capacity, old.listed.shape[1])
        for target, source in zip(self.by_slot(new), self.by_slot(old), strict=True):
            target[:n_slots] = source[:n_slots]
        n_centred = old.clock[0]["centred"]
        new.centred[:n_centred], new.listed[:n_listed] = old.centred[:n_centred], old.listed[:n_listed]
        return new._replace(**{name: getattr(old, name) for name in _WHOLE})

    def _slot_bytes(self) -> int:
        return layout.INPUT.itemsize + 8 * self._window_size + 4 * TRACES + 9 * self.width

    def _require_memory(self, n_slots: int) -> None:
        """Untouched pages are granted freely, and the system would kill the process only later."""
        if self.size * self._slot_bytes() > free_bytes(CPU) / 2:
            raise MemoryError(f"{n_slots:,} inputs in use by {self.n_outputs:,} outputs need more than there is")


@kernel
def evict(
    state: Arrays, journal: Arrays, table: np.ndarray, keys: np.ndarray, blank: np.ndarray, at_least: int
) -> None:
    """It stops short if too many slots are live, candidates or centred. `keys` and `blank` are room to work."""
    clock, n_silent = state.clock[0], _rank_silent(state, keys)
    wanted = clock.slots - clock.free - clock.most_slots + max(at_least, round(_EVICTED_SHARE * clock.most_slots))
    staying = max(0, n_silent - wanted)
    if 0 < staying < n_silent:
        partition(keys, n_silent, staying)
    _release(state, journal, keys[staying:n_silent], blank)
    for place in range(len(table)):
        table[place] = 0
    clock.free = 0
    for slot in range(clock.slots - 1, -1, -1):
        column = np.int64(state.inputs[slot].column)
        if column == layout.FREE:
            state.free[clock.free] = slot
            clock.free += 1
        else:
            enter(table, place_of(table, column), column, slot)


@inlined
def _rank_silent(state: Arrays, keys: np.ndarray) -> int:
    """Keys that order by the saliency over all outputs, and then by slot. Returns their number."""
    width, count = state.outputs.shape[1], 0
    for slot in range(state.clock[0].slots):
        saliency, statuses = float32(0), 0
        for output in range(width):
            hidden, squares = state.cells[2 * width * slot + output], state.cells[(2 * slot + 1) * width + output]
            saliency += hidden * hidden * np.sqrt(float32(1) + squares)
            statuses |= state.status[width * slot + output]
        if statuses == SILENT and not state.inputs[slot].is_centred and state.inputs[slot].column != layout.FREE:
            keys[count] = np.int64(float32(saliency * fading(state, slot)).view(np.int32)) << 32 | slot
            count += 1
    return count


@inlined
def _release(state: Arrays, journal: Arrays, keys: np.ndarray, blank: np.ndarray) -> None:
    width = state.outputs.shape[1]
    for place in range(len(keys)):
        slot = keys[place] & WORD
        save_to_journal(state, journal, slot)
        blank[0].column, blank[0].call = layout.FREE, state.inputs[slot].call
        state.inputs[slot] = blank[0]
        for at in range(2 * width * slot, 2 * width * (slot + 1)):
            state.cells[at] = 0
        for field in range(state.traces.shape[1]):
            state.traces[slot, field] = 0
        for field in range(state.windows.shape[1]):
            state.windows[slot, field] = 0


def stored_views(slots: Slots) -> dict[str, np.ndarray]:
    """By their names in a checkpoint."""
    arrays, outputs = slots.arrays, slice(slots.n_outputs)
    inputs, windows, cells, traces, status = (part[: slots.size] for part in slots.by_slot(arrays))
    return {
        **{stored_name("clock", name): arrays.clock[name] for name in layout.STORED_CLOCK},
        **{f"inputs.{name}": inputs[name] for name in layout.STORED_INPUT},
        **{f"targets.{name}": arrays.targets[name] for name in layout.STORED_INPUT if len(arrays.targets)},
        "inputs.centred": arrays.centred[: slots.clock["centred"]],
        "inputs.windows": windows,
        "targets.windows": arrays.target_windows,
        "weights.hidden": cells[:, 0, outputs],
        "weights.squares": cells[:, 1, outputs],
        "weights.standing": status[:, outputs],
        "weights.traces": traces,
        "weights.outputs": arrays.outputs[:, outputs],
        "counters.tallies": arrays.tallies[: layout.LISTED, outputs],
        "counters.has_come": arrays.tallies[layout.HAS_COME, outputs],
        "counters.sums": arrays.sums[:, outputs],
    }


def restore(slots: Slots, stored: dict[str, np.ndarray], signs: np.ndarray, version: int) -> None:
    """Into new slots. Raises DamagedError for what would lead a kernel outside its arrays."""
    columns, centred = stored["inputs.column"], stored["inputs.centred"]
    if stored["weights.hidden"].shape != (len(columns), slots.n_outputs) or len(columns) > slots.n_inputs:
        raise DamagedError("weights.hidden has the wrong shape")
    for name, indices, end in (
        ("column", columns[columns != layout.FREE], slots.n_inputs),
        ("centred", centred, len(columns)),
    ):
        if len(np.unique(indices)) != len(indices) or not ((indices >= 0) & (indices < end)).all():
            raise DamagedError(f"inputs.{name} repeats an index, or points outside its range")
    slots.reserve(len(columns))
    clock = slots.clock
    clock["slots"], clock["centred"] = len(columns), len(centred)
    views = stored_views(slots)
    stored = {"counters.has_come": np.ones_like(views["counters.has_come"])} | stored  # as releases 2 and 3 went on
    if version < 3:
        stored = views | stored | _of_version_2(stored, views)
    for name, own in views.items():
        own[...] = stored_like(stored, name, own)
        if not np.isfinite(own).all():
            raise DamagedError(f"{name} holds something other than finite numbers")
    status, is_free = views["weights.standing"], columns == layout.FREE
    if min(clock["allowed"], clock["most_slots"]) < 1 or (status > LIVE).any():
        raise DamagedError("its budget or weights.standing is out of range")
    if (status[is_free] != SILENT).any() or is_free[centred].any():
        raise DamagedError("a free slot is in use")
    if not views["inputs.windows"].shape[1] and (clock["epoch"] or views["inputs.epoch"].any()):
        raise DamagedError("it has aged without a half-life")
    slots.arrays.inputs["is_centred"][centred] = 1
    if len(signs):
        slots.arrays.inputs["sign"][: slots.size] = signs[columns]
    slots.derive_the_rest()


def _of_version_2(stored: dict[str, np.ndarray], blank: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """What that lacks, such that every centre, scale and gain stays as it was. The rest starts from 0."""
    counts, rows = stored["inputs.count"].astype(np.float64), stored["clock.stream_rows"]
    sums = np.zeros_like(blank["counters.sums"])
    mean_weight = stored["clock.stream_weight"] / np.maximum(rows, 1)
    sums[: layout.NEGATIVE_WEIGHT + 1] = stored["counters.tallies"][: layout.NEGATIVES + 1] * mean_weight
    # As if all deviations had one size, so that the tails do not widen a scale.
    zeros = stored["clock.observed"] - counts
    deviations = np.sqrt((abs(stored["inputs.spread"]) + (zeros > 0) * zeros * stored["inputs.mean"] ** 2) * counts)
    return {
        "inputs.count": counts,
        "inputs.deviations": deviations,
        "clock.recent_rows": stored["clock.observed"].astype(np.float64),
        "clock.most_slots": np.maximum(blank["clock.most_slots"], len(counts)),
        "clock.aged_rows": rows,
        "counters.sums": sums,
    }
