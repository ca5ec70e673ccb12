"""Leads rows through the kernels: gathered, scaled and learned, a block at a time."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ...common.jit import DirectCalls
from ...data.raw import RawRows
from . import scoring
from .bound_kernels import BoundKernels
from .layout import ScaledRows
from .scaling import BAD_ROWS, Mode
from .settings import KernelSettings
from .slots import Slots

NO_WEIGHTS = np.zeros(0)
_OWN_ORDER = np.zeros(0, np.int64)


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
                DirectCalls(scoring.fast_scores, *fixed, any_strides=True),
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
