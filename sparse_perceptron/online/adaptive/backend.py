"""Leads rows through the kernels: gathered, scaled and learned, a block at a time."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ...common.jit import DirectCalls
from ...data.raw import Plain
from . import scoring
from .bound_kernels import Bench
from .kernel import Plan
from .layout import Lesson
from .scaling import BAD_ROWS, Mode
from .slots import Slots

NO_WEIGHTS = np.zeros(0)
_OWN_ORDER = np.zeros(0, np.int64)


class LogisticBackend:
    """`signs` has one for each input, or none at all."""

    def __init__(self, slots: Slots, signs: np.ndarray, name: str) -> None:
        self.slots, self.name, self._signs = slots, name, signs
        self._scorer: DirectCalls | None = None
        self._scorer_version = 0  # of the slots that it is bound to

    def bench(self, plan: Plan, mode: Mode, label_columns: int) -> Bench:
        return Bench(self.slots, self._signs, plan, mode, label_columns, on_torch=self.name == "torch")

    def stream(self, bench: Bench, rows: Plain, targets: np.ndarray, weights: np.ndarray) -> bool:
        """Learn all rows or none. False if one of them is bad."""
        self._bound(bench).begin_call(None)
        try:
            first = 0
            while first < rows.n_rows:
                count = self._gather(bench, rows, targets, weights, _OWN_ORDER, first)
                if count == BAD_ROWS:
                    self.slots.undo()
                    return False
                count = bench.scale_block(None, count)
                if count:
                    bench.learn_block(None, count)
                else:
                    bench.grow()
                first += count
        except BaseException:
            self.slots.undo()
            raise
        return True

    @contextmanager
    def all_or_nothing(self, bench: Bench) -> Iterator[None]:
        self._bound(bench).begin_call(None)
        try:
            yield
        except BaseException:
            self.slots.undo()
            raise
        self.slots.clock["old_slots"] = 0  # nothing more goes into the journal

    def observe(self, bench: Bench, rows: Plain, targets: np.ndarray, weights: np.ndarray, order: np.ndarray) -> None:
        """Take checked rows into the moments, in this order."""
        first = 0
        while first < len(order):
            count = self._gather(bench, rows, targets, weights, order, first)
            assert count != BAD_ROWS
            first += bench.scale_block(None, count)

    def lesson(self, bench: Bench, rows: Plain, targets: np.ndarray, weights: np.ndarray, labels: np.ndarray) -> Lesson:
        """All of these checked rows, standardised by the moments as they stand. The caller adds picks and gains."""
        inputs, clock, n_rows = self.slots.arrays.inputs[: self.slots.size], self.slots.clock, rows.n_rows
        counts = np.where(inputs["is_centred"], clock["observed"], inputs["count"])
        most_entries = int(inputs["count"].sum() + n_rows * clock["centred"] + len(inputs))
        lesson = Lesson(
            starts=np.zeros(n_rows + 1, np.int64),
            slots=np.empty(min(most_entries, n_rows * len(inputs)), np.int32),
            values=np.empty(min(most_entries, n_rows * len(inputs)), np.float32),
            labels=labels,
            picks=_OWN_ORDER,
            gains=np.zeros((0, 1), np.float32),
            shares=(1 / counts).astype(np.float32),
        )
        first = 0
        while first < n_rows:
            count = self._gather(bench, rows, targets, weights, _OWN_ORDER, first)
            taught = bench.scale(None, lesson._replace(starts=lesson.starts[first:]), count)
            if taught != count or self.slots.size != len(inputs):
                raise ValueError("the data differ from those that this fit began with")
            first += count
        return lesson

    def advance(self, bench: Bench, lesson: Lesson) -> None:
        if self.name == "torch":  # which is Python, and can be interrupted anywhere
            with self.all_or_nothing(bench):
                bench.learn(None, lesson, len(lesson.picks))
        else:
            self._bound(bench).learn(None, lesson, len(lesson.picks))

    def serve(self, rows: Plain, is_unbounded: bool, scores: np.ndarray, classes: np.ndarray) -> bool:
        slots = self.slots
        if self._scorer is None or self._scorer_version != slots.version:
            fixed = (slots.arrays, slots.table, slots.n_inputs, is_unbounded, np.empty(scores.shape[1]))
            self._scorer, self._scorer_version = DirectCalls(scoring.serve, *fixed, any_strides=True), slots.version
        return self._scorer(rows.kind, rows.arrays, scores, classes)

    def _bound(self, bench: Bench) -> Bench:
        if bench.version != self.slots.version:
            bench.bind()
        return bench

    def _gather(
        self, bench: Bench, rows: Plain, targets: np.ndarray, weights: np.ndarray, order: np.ndarray, first: int
    ) -> int:
        """At least one row, with room for its slots; or BAD_ROWS."""
        kind, arrays, n_rows = rows
        while not (count := bench.gather((kind, targets.dtype), arrays, targets, weights, order, first)):
            bench.grow()
        if count != BAD_ROWS:
            entries = int(bench.block.starts[count])
            self.slots.reserve(entries, expected=entries * (n_rows - first) // count)
            self._bound(bench)
        return count
