"""Memory for a block of rows, and the kernels bound to it and to the state."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...common.jit import DirectCalls
from ...common.jit.alignment import aligned_zeros
from ...common.jit.simd import WIDTH
from . import kernel, reference, scaling
from .layout import ScaledRows, begin_call
from .scaling import Mode, RowBlock
from .settings import KernelSettings, Scratch
from .slots import Slots

_ROWS = 2048
_FIRST_ENTRIES = 2**15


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
