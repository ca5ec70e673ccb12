"""Leads rows through the kernels: gathered, scaled and learned, a block at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from ...common.jit import DirectCalls
from ...common.jit.simd import WIDTH, aligned_zeros
from ...data.raw import RawRows
from . import kernel, reference, scaling
from .layout import KernelSettings, ScaledRows, Scratch, begin_call
from .scaling import BAD_ROWS, Mode, RowBlock
from .slots import Slots

_ROWS = 2048
_FIRST_ENTRIES = 2**15
NO_WEIGHTS = np.zeros(0)
_OWN_ORDER = np.zeros(0, np.int64)


class BoundKernels:
    """For one set of settings, one mode, and labels of one width. After the slots have moved, it must `bind` again.

    Attributes:
        gather, scale, learn, begin_call: `DirectCalls` of those kernels, which take the arguments that change.
        scale_block, learn_block: the same with scaled rows of its own, for a stream.
    """

    block: RowBlock

    def __init__(
        self,
        slots: Slots,
        signs: np.ndarray,
        settings: KernelSettings,
        mode: Mode,
        label_columns: int,
        *,
        on_torch: bool,
    ) -> None:
        self._slots, self._signs, self._settings, self.mode, self._on_torch = slots, signs, settings, mode, on_torch
        self.is_stream = mode.observes and mode.emits
        self._n_targets = settings.n_outputs if settings.is_regression else 0
        self._labels = np.zeros((_ROWS, 0 if settings.is_regression else label_columns), np.int32)
        self.grow(_FIRST_ENTRIES)

    def grow(self, entries: int | None = None) -> None:
        """For a row that does not fit."""
        entries = entries or 2 * len(self.block.values)
        settings = self._settings
        self.block = RowBlock(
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
            raw_targets=np.zeros((_ROWS, 2, self._n_targets)),
            picks=np.arange(_ROWS),
            gains=np.zeros(
                (_ROWS, 1 if settings.is_softmax or settings.is_regression else settings.n_outputs), np.float32
            ),
            shares=np.zeros(0, np.float32),
        )
        sizes = (self._slots.n_inputs, settings.n_outputs)
        self.gather = DirectCalls(scaling.gather, self.block, self._signs, *sizes, any_strides=True)
        self.bind()

    def bind(self) -> None:
        slots, settings = self._slots, self._settings
        state = (slots.arrays, slots.journal)
        self.begin_call = DirectCalls(begin_call, *state)
        scaler = (scaling.scale, *state, slots.table, self._signs, settings.n_outputs, self.block, self.mode)
        self.scale = DirectCalls(*scaler)
        self.scale_block = DirectCalls(*scaler, self._scaled)
        self.learn: Callable[..., None]
        self.learn_block: Callable[..., None]
        if self._on_torch:
            self.learn = partial(_on_torch, slots, settings)
            self.learn_block = lambda kind, count: self.learn(kind, self._scaled, count)
        else:
            scratch = _scratch(slots)
            self.learn = DirectCalls(kernel.learn, *state, scratch, settings)
            self.learn_block = DirectCalls(kernel.learn, *state, scratch, settings, self._scaled)
        self.version = slots.version


def _on_torch(slots: Slots, settings: KernelSettings, kind: None, scaled: ScaledRows, count: int) -> None:
    reference.learn(slots, settings, scaled, count)


def _scratch(slots: Slots) -> Scratch:
    scores, gradient, curvature, damping, reach = aligned_zeros((5, slots.width), np.float32)
    damping[:] = 1
    zero = np.zeros(1 if slots.width == 1 else (1, WIDTH), np.float32)
    capacity, vectors = len(slots.arrays.inputs), -(-slots.width // WIDTH)
    keys, passing = np.empty(capacity, np.int64), np.empty(capacity * vectors, np.int64)
    return Scratch(zero, scores, gradient, curvature, damping, reach, keys, passing)


class AdaptiveBackend:
    """`signs` has one for each input, or none at all."""

    def __init__(self, slots: Slots, signs: np.ndarray, name: str) -> None:
        self.slots, self.name, self._signs = slots, name, signs
        self._scorer: DirectCalls | None = None
        self._scorer_version = 0  # of the slots that it is bound to

    def kernels(self, settings: KernelSettings, mode: Mode, label_columns: int) -> BoundKernels:
        return BoundKernels(self.slots, self._signs, settings, mode, label_columns, on_torch=self.name == "torch")

    def stream(self, kernels: BoundKernels, rows: RawRows, targets: np.ndarray, weights: np.ndarray) -> bool:
        """Learn all rows or none. False if one of them is bad."""
        self._bound(kernels).begin_call(None)
        try:
            first = 0
            while first < rows.n_rows:
                count = self._gather(kernels, rows, targets, weights, _OWN_ORDER, first)
                if count == BAD_ROWS:
                    self.slots.undo()
                    return False
                count = kernels.scale_block(None, count)
                if count:
                    kernels.learn_block(None, count)
                elif self.slots.clock["is_full"]:
                    self.slots.make_room(int(kernels.block.starts[1]))
                else:
                    kernels.grow()
                first += count
        except BaseException:
            self.slots.undo()
            raise
        return True

    @contextmanager
    def all_or_nothing(self, kernels: BoundKernels) -> Iterator[None]:
        self._bound(kernels).begin_call(None)
        try:
            yield
        except BaseException:
            self.slots.undo()
            raise
        self.slots.clock["old_slots"] = 0  # nothing more goes into the journal

    def observe(
        self, kernels: BoundKernels, rows: RawRows, targets: np.ndarray, weights: np.ndarray, order: np.ndarray
    ) -> None:
        """Take checked rows into the moments, in this order."""
        first = 0
        while first < len(order):
            count = self._gather(kernels, rows, targets, weights, order, first)
            assert count != BAD_ROWS
            first += kernels.scale_block(None, count)

    def scaled(
        self, kernels: BoundKernels, rows: RawRows, targets: np.ndarray, weights: np.ndarray, labels: np.ndarray
    ) -> ScaledRows:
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
            raw_targets=np.zeros((0, 2, n_targets)),
            picks=_OWN_ORDER,
            gains=np.zeros((0, 1), np.float32),
            shares=(1 / counts).astype(np.float32),
        )
        first = 0
        while first < n_rows:
            count = self._gather(kernels, rows, targets, weights, _OWN_ORDER, first)
            rest = {name: getattr(scaled, name)[first:] for name in ("starts", "has_stray", "targets")}
            emitted = kernels.scale(None, scaled._replace(**rest), count)
            if emitted != count or self.slots.size != len(inputs) or clock["free"] != n_free:
                raise ValueError("the data differ from those that this fit began with")
            first += count
        return scaled

    def advance(self, kernels: BoundKernels, scaled: ScaledRows) -> None:
        if self.name == "torch":  # which is Python, and can be interrupted anywhere
            with self.all_or_nothing(kernels):
                kernels.learn(None, scaled, len(scaled.picks))
        else:
            self._bound(kernels).learn(None, scaled, len(scaled.picks))

    def fast_scores(self, rows: RawRows, is_unbounded: bool, scores: np.ndarray, classes: np.ndarray) -> bool:
        slots = self.slots
        if self._scorer is None or self._scorer_version != slots.version:
            fixed = (slots.arrays, slots.table, slots.n_inputs, is_unbounded, np.empty(scores.shape[1]))
            self._scorer, self._scorer_version = (
                DirectCalls(kernel.fast_scores, *fixed, any_strides=True),
                slots.version,
            )
        return self._scorer(rows.kind, rows.arrays, scores, classes)

    def _bound(self, kernels: BoundKernels) -> BoundKernels:
        if kernels.version != self.slots.version:
            kernels.bind()
        return kernels

    def _gather(
        self,
        kernels: BoundKernels,
        rows: RawRows,
        targets: np.ndarray,
        weights: np.ndarray,
        order: np.ndarray,
        first: int,
    ) -> int:
        """At least one row, with room for its slots; or BAD_ROWS."""
        kind, arrays, n_rows = rows
        while not (count := kernels.gather((kind, targets.dtype), arrays, targets, weights, order, first)):
            kernels.grow()
        if count != BAD_ROWS:
            entries = int(kernels.block.starts[count])
            self.slots.reserve(entries, entries * (n_rows - first) // count, is_stream=kernels.is_stream)
            self._bound(kernels)
        return count
