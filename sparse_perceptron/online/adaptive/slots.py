"""The logistic rule's state: its memory, which grows with the inputs seen, and the ways in and out of it."""

import mmap
import os
from typing import Any

import numpy as np
import torch

from ...common.jit.alignment import aligned_zeros
from ...common.jit.simd import WIDTH
from ...common.storage import DamagedError, stored_like
from ..definition import stored_name
from .definition import LIVE, SILENT, Budget, LogisticWeights
from .hash_table import table_of
from .layout import (
    BIAS,
    BIAS_SQUARES,
    CLOCK,
    ENTRY_THRESHOLD,
    INPUT,
    LISTED,
    LIVE_COUNT,
    STORED_CLOCK,
    STORED_INPUT,
    Arrays,
)
from .scaling import centres_and_scales

_FIRST_SLOTS = 1024
_RESERVED_BYTES = 2**29  # address space costs nothing until it is written, and spares the copies of growing


class Slots:
    """A slot for each input that has been seen.

    Attributes:
        arrays, journal, table: what the kernels work on. `reserve` and `undo` replace them, and count in `version`.
    """

    def __init__(self, n_inputs: int, n_outputs: int, limits: Budget) -> None:
        self.n_inputs, self._n_outputs = n_inputs, n_outputs
        self._n_lists = 1 if limits.is_shared else n_outputs
        self.width = 1 if n_outputs == 1 else -(-n_outputs // WIDTH) * WIDTH
        self.version = 0
        capacity = min(n_inputs, _FIRST_SLOTS)
        self._adopt(self._blank(capacity, self._n_lists), self._blank(capacity, 1), capacity)
        self.clock["allowed"] = limits.size

    @property
    def clock(self) -> Any:
        return self.arrays.clock[0]

    @property
    def size(self) -> int:
        return int(self._size[0])

    def reserve(self, entries: int, expected: int = 0) -> None:
        """Make room for `entries` new inputs now. As many as `expected` may follow."""
        needed = min(self.size + entries, self.n_inputs)
        if needed <= self._table_capacity:
            return
        arrays, journal, capacity = self.arrays, self.journal, len(self.arrays.inputs)
        if needed > capacity:
            self._require_memory(needed)
            affordable = _RESERVED_BYTES // self._slot_bytes()
            capacity = min(self.n_inputs, max(needed, 2 * capacity, min(self.size + expected, affordable)))
            arrays = self._grown(arrays, capacity, self.size, int(self.clock["longest"]))
            journal = self._grown(journal, capacity, int(self.clock["kept"]), int(self.clock["kept"]))
        self._adopt(arrays, journal, needed)

    def undo(self) -> None:
        """Go back to `begin_call`."""
        arrays, journal = self.arrays, self.journal
        kept, old = int(self.clock["kept"]), int(self.clock["old_slots"])
        for own, saved in zip(self._by_slot(arrays), self._by_slot(journal), strict=True):
            own[journal.listed[:kept, 0]] = saved[:kept]
            own[old : self.size] = 0
        arrays.inputs["last_row"][:old] = 0
        n_centred = journal.clock[0]["centred"]
        arrays.centred[:n_centred] = journal.centred[:n_centred]
        arrays.outputs[...], arrays.tallies[...], arrays.clock[...] = journal.outputs, journal.tallies, journal.clock
        self._relist()
        self._adopt(arrays, journal, self.size)

    def save_all_to_journal(self) -> None:
        """What `layout.save_to_journal` does, for every old slot."""
        clock = self.clock
        (slots,) = np.nonzero(self.arrays.inputs["call"][: clock["old_slots"]] != clock["call"])
        places = slice(clock["kept"], clock["kept"] + len(slots))
        self.journal.listed[places, 0] = slots
        for own, saved in zip(self._by_slot(self.arrays), self._by_slot(self.journal), strict=True):
            saved[places] = own[slots]
        clock["kept"] += len(slots)
        self.arrays.inputs["call"][slots] = clock["call"]

    def widen(self, allowed: int) -> None:
        """Let more weights be live, and any come in."""
        self.clock["allowed"] = allowed
        self.arrays.outputs[ENTRY_THRESHOLD] = 0

    def live_slots(self, limits: Budget) -> np.ndarray:
        """In order; it may hold candidates too."""
        if limits.is_unbounded:
            return np.arange(self.size)
        listed, counts = self.arrays.listed[: self.clock["longest"]], self.arrays.tallies[LISTED, : self._n_lists]
        return np.unique(listed[np.arange(len(listed))[:, None] < counts])

    def scaling(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their centres and scales."""
        centres, scales = np.empty(len(slots)), np.empty(len(slots))
        centres_and_scales(self.arrays.inputs[slots], int(self.clock["observed"]), centres, scales)
        return centres, scales

    def weights(self, slots: np.ndarray) -> LogisticWeights:
        """A copy of some slots, as the rule's definition has them."""
        _, cells, status = self._by_slot(self.arrays)
        outputs, clock = slice(self._n_outputs), self.clock
        bias, bias_squares, entry_threshold = torch.from_numpy(self.arrays.outputs[:, outputs].copy())
        return LogisticWeights(
            hidden=torch.from_numpy(cells[slots, 0, outputs]),
            squares=torch.from_numpy(cells[slots, 1, outputs]),
            status=torch.from_numpy(status[slots, outputs]),
            bias=bias,
            bias_squares=bias_squares,
            entry_threshold=entry_threshold[: self._n_lists].expand(self._n_outputs),
            **{name: clock[name].item() for name in ("mean_square_norm", "rows", "updates", "work", "allowed")},
        )

    def put(self, weights: LogisticWeights) -> None:
        """The reverse, for all slots."""
        _, cells, status = self._by_slot(self.arrays)
        slots, outputs, values = slice(self.size), slice(self._n_outputs), self.arrays.outputs
        cells[slots, 0, outputs], cells[slots, 1, outputs] = weights.hidden, weights.squares
        status[slots, outputs] = weights.status
        values[BIAS, outputs], values[BIAS_SQUARES, outputs] = weights.bias, weights.bias_squares
        values[ENTRY_THRESHOLD, : self._n_lists] = weights.entry_threshold[: self._n_lists]
        for name in ("mean_square_norm", "rows", "updates", "work", "allowed"):
            self.clock[name] = getattr(weights, name)
        self._relist()

    def stored(self) -> dict[str, np.ndarray]:
        """Views, by their names in a checkpoint."""
        inputs, cells, status = (part[: self.size] for part in self._by_slot(self.arrays))
        outputs = slice(self._n_outputs)
        return {
            **{stored_name("clock", name): self.arrays.clock[name] for name in STORED_CLOCK},
            **{f"inputs.{name}": inputs[name] for name in STORED_INPUT},
            "inputs.centred": self.arrays.centred[: self.clock["centred"]],
            "weights.hidden": cells[:, 0, outputs],
            "weights.squares": cells[:, 1, outputs],
            "weights.standing": status[:, outputs],
            "weights.outputs": self.arrays.outputs[:, outputs],
            "counters.tallies": self.arrays.tallies[:LISTED, outputs],
        }

    def restore(self, stored: dict[str, np.ndarray], signs: np.ndarray) -> None:
        """Into a new object. Raises DamagedError for what would lead a kernel outside its arrays."""
        columns, centred = stored["inputs.column"], stored["inputs.centred"]
        if stored["weights.hidden"].shape != (len(columns), self._n_outputs):
            raise DamagedError("weights.hidden has the wrong shape")
        for name, indices, end in (("column", columns, self.n_inputs), ("centred", centred, len(columns))):
            if len(np.unique(indices)) != len(indices) or not ((indices >= 0) & (indices < end)).all():
                raise DamagedError(f"inputs.{name} repeats an index, or points outside its range")
        self.reserve(len(columns))
        self.clock["slots"], self.clock["centred"] = len(columns), len(centred)
        for name, own in self.stored().items():
            own[...] = stored_like(stored, name, own)
            if not np.isfinite(own).all():
                raise DamagedError(f"{name} holds something other than finite numbers")
        if self.clock["allowed"] < 1 or (stored["weights.standing"] > LIVE).any():
            raise DamagedError("its budget or weights.standing is out of range")
        self.arrays.inputs["is_centred"][centred] = 1
        if len(signs):
            self.arrays.inputs["sign"][: self.size] = signs[columns]
        self._relist()
        self._adopt(self.arrays, self.journal, self.size)

    def _relist(self) -> None:
        status = self._by_slot(self.arrays)[2][: self.size]
        for output in range(self._n_lists):
            slots = np.flatnonzero(status[:, output] != SILENT)
            self.arrays.listed[: len(slots), output] = slots
            self.arrays.tallies[LISTED, output] = len(slots)
            self.arrays.tallies[LIVE_COUNT, output] = np.count_nonzero(status[slots, output] == LIVE)
        self.clock["longest"] = self.arrays.tallies[LISTED].max()

    def _adopt(self, arrays: Arrays, journal: Arrays, table_capacity: int) -> None:
        table = table_of(arrays.inputs["column"][: arrays.clock[0]["slots"]], table_capacity)
        # One assignment, which an interrupt cannot split.
        self.arrays, self.journal, self.table, self._size, self._table_capacity, self.version = (
            arrays,
            journal,
            table,
            arrays.clock["slots"],
            min(len(arrays.inputs), len(table) // 2),
            self.version + 1,
        )

    def _by_slot(self, arrays: Arrays) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return arrays.inputs, arrays.cells.reshape(-1, 2, self.width), arrays.status.reshape(-1, self.width)

    def _blank(self, capacity: int, n_lists: int) -> Arrays:
        return Arrays(
            clock=np.zeros(1, CLOCK),
            outputs=aligned_zeros((ENTRY_THRESHOLD + 1, self.width), np.float32),
            tallies=np.zeros((LIVE_COUNT + 1, self.width), np.int64),
            centred=np.zeros(capacity, np.int32),
            inputs=np.zeros(capacity, INPUT),
            cells=aligned_zeros((capacity * 2 * self.width,), np.float32),
            status=np.zeros(capacity * self.width, np.uint8),
            listed=np.zeros((capacity, n_lists), np.int32),
        )

    def _grown(self, old: Arrays, capacity: int, n_slots: int, n_listed: int) -> Arrays:
        new = self._blank(capacity, old.listed.shape[1])
        for target, source in zip(self._by_slot(new), self._by_slot(old), strict=True):
            target[:n_slots] = source[:n_slots]
        n_centred = old.clock[0]["centred"]
        new.centred[:n_centred], new.listed[:n_listed] = old.centred[:n_centred], old.listed[:n_listed]
        return new._replace(clock=old.clock, outputs=old.outputs, tallies=old.tallies)

    def _slot_bytes(self) -> int:
        return INPUT.itemsize + 9 * self.width

    def _require_memory(self, n_slots: int) -> None:
        """Untouched pages are granted freely, and the system would kill the process only later."""
        if hasattr(os, "sysconf") and self.size * self._slot_bytes() > os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE / 2:
            raise MemoryError(f"{n_slots:,} inputs in use by {self._n_outputs:,} outputs need more than there is")
