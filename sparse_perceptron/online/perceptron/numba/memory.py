"""The state of all lanes as the kernels want it. It stays in one place for as long as the back end lives."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided
from torch import Tensor

from ....common.jit import DirectCalls, kernel, simd
from ....common.jit.simd import WIDTH, aligned_zeros, load, total, zeros
from ..types import Counters, Job, State
from .lanes import KNOWN_STRIDE, VECTOR_LIMITS, addresses, lane_type
from .rows import PADDING

_ALWAYS_COPIED_BYTES = 2**18


class _Arena(NamedTuple):
    """Two arrays in one, so that a small state is copied in one call."""

    whole: np.ndarray
    lanes: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, lane: np.dtype, shape: tuple[int, int, int]) -> "_Arena":
        lanes_size = shape[0] * lane.itemsize
        whole = aligned_zeros((lanes_size + 4 * math.prod(shape),), np.uint8)
        return cls(whole, whole[:lanes_size].view(lane), whole[lanes_size:].view(np.float32).reshape(shape))


class LaneMemory:
    """Lane k here is lane `order[k]` of the state.

    Attributes:
        lanes: their records.
        vectors: float32 [lanes, fields, padded inputs].
    """

    def __init__(self, job: Job, state: State, order: np.ndarray) -> None:
        self._places = np.argsort(order)
        self._weights_class = type(state.weights)
        *self._lanes_shape, self._n_inputs = state.weights.weight.shape
        self._vector_names = [name for name, part in state.weights._asdict().items() if part.ndim == 3]
        scalar_names = [name for name in state.weights._fields if name not in self._vector_names]
        lane = lane_type(self._vector_names, scalar_names)
        self._length = -(-self._n_inputs // PADDING) * PADDING
        suits_known_stride = len(self._vector_names) == 1 and KNOWN_STRIDE / 2 < self._length <= KNOWN_STRIDE
        shape = (len(order), len(self._vector_names), KNOWN_STRIDE if suits_known_stride else self._length)
        self._arena = _Arena.of(lane, shape)
        self._backup = _Arena.of(lane, shape)  # its pages exist only once they are written
        _, self.lanes, self.vectors = self._arena
        self._limit_vectors: dict[str, np.ndarray] = {}
        self._describe_lanes(job, order)
        for name, given in (state.weights._asdict() | state.counters._asdict()).items():
            self._field(name)[self._places] = by_lane(given)
        self._is_backed_up = self.lanes["is_backed_up"]
        self._is_backed_up.fill(True)
        self._backup_columns: tuple[np.ndarray, np.ndarray] | None = None
        self._was_marked = False
        self._scalars = as_strided(self.lanes[scalar_names[0]], (len(order), len(scalar_names)), (lane.itemsize, 4))
        self._all_finite = DirectCalls(_all_finite, self._scalars)

    def state(self) -> State:
        return State(self._weights_class._make(map(self._tensor, self._weights_class._fields)), self.counters())

    def counters(self) -> Counters:
        return Counters._make(map(self._tensor, Counters._fields))

    def mark(self, columns: np.ndarray | None) -> None:
        """Prepare for `undo`. `columns` are those that the coming rows use, or None for all.

        Learning changes only those. So of a wide state only they are copied, and the kernel backs up a whole lane
        before it projects that.
        """
        self._was_marked = True
        if columns is None or self.vectors.nbytes <= _ALWAYS_COPIED_BYTES or 8 * len(columns) > self._n_inputs:
            if self._backup_columns is not None:
                self._is_backed_up.fill(True)
                self._backup_columns = None
            self._backup.whole[...] = self._arena.whole
        else:
            self._backup_columns = columns.copy(), self.vectors.take(columns, 2)
            self._is_backed_up.fill(False)
            self._backup.whole[: self.lanes.nbytes] = self._arena.whole[: self.lanes.nbytes]

    def undo(self) -> None:
        for lane in np.flatnonzero(self._is_backed_up):
            self.vectors[lane] = self._backup.vectors[lane]
        if self._backup_columns is not None:
            columns, values = self._backup_columns
            self.vectors[:, :, columns] = values
        self.lanes[...] = self._backup.lanes

    def is_finite(self) -> bool:
        """Looks only at what can have changed since the mark."""
        if not self._was_marked:  # a fit asks too rarely to be worth compiling for
            return all(math.isfinite(end) for part in (self._scalars, self.vectors) for end in (part.min(), part.max()))
        if self._backup_columns is None:
            return self._all_finite(None, self.vectors)
        projected_lanes = [self.vectors[lane : lane + 1] for lane in np.flatnonzero(self._is_backed_up)]
        learned = self.vectors.take(self._backup_columns[0], 2)
        return all(self._all_finite(None, part) for part in (learned, *projected_lanes))

    def _describe_lanes(self, job: Job, order: np.ndarray) -> None:
        """Fills in all that never changes."""
        lanes = self.lanes
        run, lanes["output"] = np.divmod(order, self._lanes_shape[1])
        lanes["order_key"], lanes["gap_key"] = by_lane(job.keys.order)[order], by_lane(job.keys.gap)[order]
        lanes["n_inputs"], lanes["length"], lanes["stride"] = self._n_inputs, self._length, self.vectors[0].size
        lanes["backup"] = addresses(self._backup.vectors)
        for field, name in enumerate(self._vector_names):
            lanes[name] = addresses(self.vectors[:, field])
        for name, limit in job.limits._asdict().items():
            rows = by_lane(limit)
            if name in VECTOR_LIMITS:
                padded = self._limit_vectors[name] = aligned_zeros((len(rows), self.vectors.shape[2]), np.float32)
                padded[:, : self._n_inputs] = rows
                rows = addresses(padded)
            lanes["limits"][name] = rows[run if limit.shape[1] == 1 else order]

    def _field(self, name: str) -> np.ndarray:
        if name in self._vector_names:
            return self.vectors[:, self._vector_names.index(name), : self._n_inputs]
        return self.lanes[name]

    def _tensor(self, name: str) -> Tensor:
        copy = self._field(name)[self._places]
        return torch.from_numpy(copy.reshape(*self._lanes_shape, *copy.shape[1:]))


def by_lane(part: Tensor) -> np.ndarray:
    return part.numpy().reshape(-1, *part.shape[2:])


@kernel
def _all_finite(scalars: np.ndarray, vectors: np.ndarray) -> bool:
    """Zero times a finite number is zero, and times any other it is NaN. `vectors` must be contiguous."""
    even = odd = zero = zeros()
    whole = vectors.size - vectors.size % (2 * WIDTH)
    for at in range(0, whole, 2 * WIDTH):
        even = even + load(vectors, at, zero) * zero
        odd = odd + load(vectors, at + WIDTH, zero) * zero
    nothing = total(even + odd)
    for at in range(whole, vectors.size):
        nothing += simd.value_at(vectors, at) * np.float32(0)
    for lane in range(scalars.shape[0]):
        for field in range(scalars.shape[1]):
            nothing += scalars[lane, field] * np.float32(0)
    return nothing == 0
