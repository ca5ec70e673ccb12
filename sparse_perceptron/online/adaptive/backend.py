"""Leads rows through the kernels: gathered, scaled and learned, a block at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

import numpy as np

from ...common.jit import DirectCalls
from ...common.jit.simd import WIDTH, aligned_zeros
from ...data.raw import RawRows
from . import kernel, reference, scaling
from .layout import KernelSettings, ScaledRows, Scratch
from .scaling import BAD_ROWS, Mode, RowBlock
from .slots import Slots

_ROWS = 2048
_FIRST_ENTRIES, _FEWEST_ENTRIES = 2**15, 2**9
NO_WEIGHTS = np.zeros(0)
_OWN_ORDER = np.zeros(0, np.int64)


class AdaptiveBackend:
    """The kernels, bound to the state and to a block of rows: for one set of settings, one mode, and one width of y.

    `signs` has one for each input, or none at all.
    """

    _block: RowBlock

    def __init__(
        self, slots: Slots, signs: np.ndarray, settings: KernelSettings, mode: Mode, label_columns: int, name: str
    ) -> None:
        self.slots, self._signs, self._settings, self._mode, self._name = slots, signs, settings, mode, name
        self._is_stream = mode.observes and mode.emits
        self._n_targets = settings.n_outputs if settings.is_regression else 0
        self._labels = np.zeros((_ROWS, 0 if settings.is_regression else label_columns), np.int32)
        self._enough = 2**62  # entries in a block; rows beyond the next eviction would be gathered again
        self._grow(_FIRST_ENTRIES)

    def stream(self, rows: RawRows, targets: np.ndarray, weights: np.ndarray) -> bool:
        """Learn all rows or none. False if one of them is bad."""
        slots, first, count = self.slots, 0, 0
        before, begins_call = slots.calls.item(), True
        try:
            while first < rows.n_rows and (count := self._gather(rows, targets, weights, _OWN_ORDER, first)) > 0:
                # Handing the state to a kernel takes as long as learning a row, so this one also begins the call.
                count, begins_call = self._scale(self._scaled, count, begins_call), False
                if count:
                    self._learn(self._scaled, count)
                elif slots.clock["is_full"]:
                    slots.make_room(int(self._block.starts[1]))
                    self._enough = max(_FEWEST_ENTRIES, int(slots.clock["free"]))
                else:
                    self._grow()
                first += count
        except BaseException:
            slots.undo(before)
            raise
        if count == BAD_ROWS:
            slots.undo(before)
        return count != BAD_ROWS

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        before = self.slots.calls.item()
        try:
            self._bind()
            self._scale(self._scaled, 0, True)
            yield
        except BaseException:
            self.slots.undo(before)
            raise
        self.slots.clock["old_slots"] = 0  # nothing more goes into the journal

    def observe(self, rows: RawRows, targets: np.ndarray, weights: np.ndarray, order: np.ndarray) -> None:
        """Take checked rows into the moments, in this order."""
        first = 0
        while first < len(order):
            count = self._gather(rows, targets, weights, order, first)
            assert count != BAD_ROWS
            first += self._scale(self._scaled, count, False)

    def scaled(self, rows: RawRows, targets: np.ndarray, weights: np.ndarray, labels: np.ndarray) -> ScaledRows:
        """All of these checked rows, standardised by the moments as they stand. The caller adds picks and gains."""
        inputs, clock, n_rows = self.slots.arrays.inputs[: self.slots.size], self.slots.clock, rows.n_rows
        counts = np.maximum(inputs["count"], 1)
        most_entries = int(counts.sum() + n_rows * clock["centred"]) + len(inputs) + 1
        counts[self.slots.arrays.centred[: clock["centred"]]] = clock["recent_rows"]
        n_targets, n_free = len(self.slots.arrays.targets), clock["free"]
        scaled = ScaledRows(
            starts=np.zeros(n_rows + 1, np.int64),
            slots=np.empty(min(most_entries, n_rows * len(inputs)), np.int32),
            values=np.empty(min(most_entries, n_rows * len(inputs)), np.float32),
            has_stray=np.zeros(n_rows, bool),
            labels=np.zeros((n_rows, 0), np.int32) if n_targets else labels,
            targets=np.zeros((n_rows, n_targets), np.float32),
            raw_targets=np.zeros((0, 3, n_targets)),
            picks=_OWN_ORDER,
            gains=np.zeros((0, 1), np.float32),
            shares=(1 / counts).astype(np.float32),
        )
        first = 0
        while first < n_rows:
            count = self._gather(rows, targets, weights, _OWN_ORDER, first)
            rest = {name: getattr(scaled, name)[first:] for name in ("starts", "has_stray", "targets")}
            emitted = self._scale(scaled._replace(**rest), count, False)
            if emitted != count or self.slots.size != len(inputs) or clock["free"] != n_free:
                raise ValueError("the data differ from those that this fit began with")
            first += count
        return scaled

    def advance(self, scaled: ScaledRows) -> None:
        with self.all_or_nothing() if self._name == "torch" else nullcontext():  # Python can be interrupted anywhere
            self._bind()
            self._learn(scaled, len(scaled.picks))

    def _gather(self, rows: RawRows, targets: np.ndarray, weights: np.ndarray, order: np.ndarray, first: int) -> int:
        """At least one row, with room for its slots; or BAD_ROWS."""
        kind, arrays, n_rows = rows
        while not (
            count := self._gather_block((kind, targets.dtype), arrays, targets, weights, order, first, self._enough)
        ):
            self._grow()
        if count != BAD_ROWS:
            entries = self._block.starts.item(count)
            if self._version != self.slots.version or not self.slots.has_room(entries):
                self.slots.reserve(entries, entries * (n_rows - first) // count, is_stream=self._is_stream)
                self._bind()
        return count

    def _grow(self, entries: int | None = None) -> None:
        """For a row that does not fit."""
        entries = entries or 2 * len(self._block.values)
        settings = self._settings
        self._block = RowBlock(
            starts=np.zeros(_ROWS + 1, np.int64),
            columns=np.zeros(entries, np.int32),
            values=np.zeros(entries),
            labels=self._labels,
            targets=np.zeros((_ROWS, self._n_targets)),
            weights=np.zeros(_ROWS),
        )
        self._scaled = ScaledRows(
            starts=np.zeros(_ROWS + 1, np.int64),
            slots=np.zeros(2 * entries, np.int32),
            values=np.zeros(2 * entries, np.float32),
            has_stray=np.zeros(_ROWS, bool),
            labels=self._labels,
            targets=np.zeros((_ROWS, self._n_targets), np.float32),
            raw_targets=np.zeros((_ROWS, 3, self._n_targets)),
            picks=np.arange(_ROWS),
            gains=np.zeros(
                (_ROWS, 1 if settings.is_softmax or settings.is_regression else settings.n_outputs), np.float32
            ),
            shares=np.zeros(0, np.float32),
        )
        sizes = (self.slots.n_inputs, settings.n_outputs)
        self._gather_block = DirectCalls(scaling.gather, self._block, self._signs, *sizes, any_strides=True)
        self._version = -1

    def _bind(self) -> None:
        """Anew, if the slots have moved."""
        slots, settings = self.slots, self._settings
        if self._version == slots.version:
            return
        state = (slots.arrays, slots.journal)
        scaler = (scaling.scale, *state, slots.table, self._signs, settings.n_outputs, self._block, self._mode)
        self._scale = DirectCalls(*scaler).prepare(None, self._scaled, 0, False)
        if self._name == "torch":
            self._learn: Callable[..., None] = partial(reference.learn, slots, settings)
        elif self._mode.emits:
            self._learn = DirectCalls(kernel.learn, *state, _scratch(slots), settings).prepare(None, self._scaled, 0)
        self._version = slots.version


def _scratch(slots: Slots) -> Scratch:
    scores, gradient, curvature, damping, reach, averaged_rows = aligned_zeros((6, slots.width), np.float32)
    damping[:] = 1
    zero = np.zeros(1 if slots.width == 1 else (1, WIDTH), np.float32)
    capacity, vectors = len(slots.arrays.inputs), -(-slots.width // WIDTH)
    keys, passing = np.empty(capacity, np.int64), np.empty(capacity * vectors, np.int64)
    return Scratch(zero, scores, gradient, curvature, damping, reach, averaged_rows, keys, passing)
