"""The state of all lanes as the kernels want it: in three padded arrays, which stay for as long as the back end."""

import math
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.jit import DirectCalls, kernel
from ..contract import Counters, State
from . import simd
from .rows import PADDING
from .simd import CACHE_LINE, WIDTH, load, total, zeros

_ALWAYS_COPIED_BYTES = 2**18


class Notes(NamedTuple):
    """What the kernels keep about each lane beside the rule's state: float32 [lanes]."""

    is_spared: np.ndarray  # whether `undo` needs no further copy of it
    is_served: np.ndarray  # whether the next two are up to date
    served_cut: np.ndarray  # these describe the model that would be handed out
    served_unit: np.ndarray


class Views(NamedTuple):
    weights: Any  # the rule's tuple
    counters: Counters
    notes: Notes


class _Arena(NamedTuple):
    """Three arrays in one, so that a small state is copied in one call."""

    whole: np.ndarray
    counters: np.ndarray
    scalars: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, *shapes: tuple[int, ...]) -> "_Arena":
        dtypes = [np.dtype(name) for name in ("int64", "float32", "float32")]
        sizes = (math.prod(shape) * dtype.itemsize for shape, dtype in zip(shapes, dtypes, strict=True))
        *offsets, end = accumulate((-(-size // CACHE_LINE) * CACHE_LINE for size in sizes), initial=0)
        whole = aligned_zeros((end,), np.uint8)
        parts = zip(shapes, dtypes, offsets, strict=True)
        return cls(whole, *(np.ndarray(shape, dtype, whole, offset) for shape, dtype, offset in parts))


class LaneMemory:
    """Lane k here is lane `order[k]` of the state.

    Attributes:
        counters: int64 [fields, lanes].
        scalars: float32 [fields, lanes]: the rule's, and then the notes.
        vectors: float32 [fields, lanes, padded inputs].
        spare_vectors: room for `undo`, whose pages exist only once they are written.
    """

    def __init__(self, state: State, order: np.ndarray) -> None:
        self._places = np.argsort(order)
        self._weights_class = type(state.weights)
        *self._lanes_shape, self._n_inputs = state.weights.weight.shape
        self._is_vector = [part.ndim == 3 for part in state.weights]
        n_vectors, n_scalars = self._is_vector.count(True), self._is_vector.count(False)
        shapes = (
            (len(Counters._fields), len(order)),
            (n_scalars + len(Notes._fields), len(order)),
            (n_vectors, len(order), padded_length(self._n_inputs)),
        )
        self._arena = _Arena.of(*shapes)
        self._spare = _Arena.of(*shapes)
        _, self.counters, self.scalars, self.vectors = self._arena
        self.spare_vectors = self._spare.vectors
        self.views = self.views_of(self.counters, self.scalars)
        for own, given in zip((*self.views.weights, *self.counters), (*state.weights, *state.counters), strict=True):
            self._unpadded(own)[self._places] = by_lane(given)
        self.views.notes.is_spared.fill(1)
        self._spare_columns: tuple[np.ndarray, np.ndarray] | None = None
        self._all_finite = DirectCalls(_all_finite, self.scalars)

    def views_of(self, counters: np.ndarray, scalars: np.ndarray) -> Views:
        """By name. A thread passes copies of its own, since lanes that share a cache line would slow each other."""
        vector_rows, scalar_rows = iter(self.vectors), iter(scalars)
        weights = self._weights_class._make([next(vector_rows if wide else scalar_rows) for wide in self._is_vector])
        return Views(weights, Counters._make(counters), Notes._make(scalar_rows))

    def state(self) -> State:
        return State(self._weights_class._make(map(self._as_tensor, self.views.weights)), self.counter_tensors())

    def counter_tensors(self) -> Counters:
        return Counters._make(torch.from_numpy(self.counters.take(self._places, 1).reshape(-1, *self._lanes_shape)))

    def mark(self, columns: np.ndarray | None) -> None:
        """Prepare for `undo`. `columns` are those that the coming rows use, or None for all.

        Learning changes only those. So of a wide state only they are copied, and the kernel spares a whole lane when
        it comes to tidy it.
        """
        if columns is None or self.vectors.nbytes <= _ALWAYS_COPIED_BYTES or 8 * len(columns) > self._n_inputs:
            if self._spare_columns is not None:
                self.views.notes.is_spared.fill(1)
                self._spare_columns = None
            self._spare.whole[...] = self._arena.whole
        else:
            self._spare_columns = columns.copy(), self.vectors.take(columns, 2)
            self.views.notes.is_spared.fill(0)
            self._spare.counters[...] = self.counters
            self._spare.scalars[...] = self.scalars

    def undo(self) -> None:
        for lane in np.flatnonzero(self.views.notes.is_spared):
            self.vectors[:, lane] = self.spare_vectors[:, lane]
        if self._spare_columns is not None:
            columns, values = self._spare_columns
            self.vectors[:, :, columns] = values
        self.counters[...] = self._spare.counters
        self.scalars[...] = self._spare.scalars

    def is_finite(self) -> bool:
        """Looks only at what can have changed since the mark."""
        if self._spare_columns is None:
            return self._all_finite("vectors", self.vectors)
        tidied = [
            field[lane][None, None] for lane in np.flatnonzero(self.views.notes.is_spared) for field in self.vectors
        ]
        learned = self.vectors.take(self._spare_columns[0], 2)
        return all(self._all_finite("vectors", part) for part in (learned, *tidied))

    def _unpadded(self, part: np.ndarray) -> np.ndarray:
        return part[:, : self._n_inputs] if part.ndim == 2 else part

    def _as_tensor(self, part: np.ndarray) -> Tensor:
        copy = self._unpadded(part)[self._places]
        return torch.from_numpy(copy.reshape(*self._lanes_shape, *copy.shape[1:]))


def padded_length(n_inputs: int) -> int:
    return -(-n_inputs // PADDING) * PADDING


def by_lane(part: Tensor) -> np.ndarray:
    return part.numpy().reshape(-1, *part.shape[2:])


def aligned_zeros(shape: tuple[int, ...], dtype: type | np.dtype) -> np.ndarray:
    """On cache lines of its own, so that no vector straddles two and no two threads share one."""
    room = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + 2 * CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % CACHE_LINE)


@kernel(Path(simd.__file__))
def _all_finite(scalars: np.ndarray, vectors: np.ndarray) -> bool:
    """Zero times a finite number is zero, and times any other it is NaN."""
    even = odd = zero = zeros()
    whole = vectors.size - vectors.size % (2 * WIDTH)
    for at in range(0, whole, 2 * WIDTH):
        even = even + load(vectors, at, zero) * zero
        odd = odd + load(vectors, at + WIDTH, zero) * zero
    nothing = total(even + odd)
    for index in range(whole, vectors.size):
        nothing += vectors.flat[index] * np.float32(0)
    for index in range(scalars.size):
        nothing += scalars.flat[index] * np.float32(0)
    return nothing == 0
