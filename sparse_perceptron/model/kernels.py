"""The CPU kernels of the compact model: (x * scale) @ W.T + bias for a CSR matrix W."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.jit import kernel
from ..common.sparse import is_sound_compressed

_TILE = 64


class _LiveWeights(NamedTuple):
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    scale: np.ndarray
    bias: np.ndarray


class _ByInput(NamedTuple):
    """The live weights listed by their input, so that a sparse row finds them whatever the width."""

    used: np.ndarray  # the inputs that have one, in order
    slots: np.ndarray  # for each weight, the place of its input in `used`
    starts: np.ndarray  # for each used input, where its weights begin in the next two
    entries: np.ndarray  # places in `values`
    outputs: np.ndarray


class LiveScorer:
    """Scores with views of a model's values, and so follows changes to them. The indices are checked copies."""

    def __init__(
        self, n_inputs: int, starts: Tensor, columns: Tensor, values: Tensor, bias: Tensor, scale: Tensor
    ) -> None:
        indices = _as_array(starts).copy(), _as_array(columns).copy()
        is_flat = (values.ndim, bias.ndim, scale.ndim) == (1, 1, 0)
        if not (is_flat and is_sound_compressed(*indices, len(values), (len(bias), n_inputs))):
            raise ValueError("this model's starts and columns do not fit its shape or its values")
        self._weights = _LiveWeights(*indices, *map(_as_array, (values, scale, bias)))
        self._has_views = all(each.is_cpu and each.element_size() > 2 for each in (values, bias, scale))
        self._sources = (starts, columns, values, bias, scale)  # kept alive, so that no others get their addresses
        self._stamp = _stamp(*self._sources)

    def follows(self, starts: Tensor, columns: Tensor, values: Tensor, bias: Tensor, scale: Tensor) -> bool:
        """Whether it can score for these. Where it holds copies of the values, it takes new ones."""
        if self._stamp != _stamp(starts, columns, values, bias, scale):
            return False
        if not self._has_views:
            self._weights = self._weights._replace(
                values=_as_array(values), scale=_as_array(scale), bias=_as_array(bias)
            )
        return True

    def dense(self, x: np.ndarray) -> np.ndarray:
        """Both kernels add in the same order, so a row's scores do not depend on the size of its batch."""
        scores = np.empty((len(x), len(self._weights.bias)), dtype=np.float32)
        if len(x) < _TILE:
            _by_rows(x, self._weights, scores)
        else:
            index = self._by_input
            tile, totals = np.empty((len(index.used), _TILE), x.dtype), np.empty(_TILE, np.float32)
            _by_tiles(x, self._weights, index.used, index.slots, tile, totals, scores)
        return scores

    def sparse(self, starts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        scores = np.zeros((len(starts) - 1, len(self._weights.bias)))
        _by_entries(starts, columns, values, self._weights, self._by_input, scores)
        return scores

    @cached_property
    def _by_input(self) -> _ByInput:
        weights = self._weights
        used, slots, counts = np.unique(weights.columns.astype(np.int32), return_inverse=True, return_counts=True)
        entries = np.argsort(slots, kind="stable")
        outputs = np.repeat(np.arange(len(weights.bias)), np.diff(weights.starts))
        return _ByInput(used, slots, np.concatenate([[0], counts.cumsum()]), entries, outputs[entries])


def _stamp(starts: Tensor, columns: Tensor, values: Tensor, bias: Tensor, scale: Tensor) -> tuple[int, ...]:
    edits = 0 if starts.is_inference() or columns.is_inference() else starts._version + columns._version
    return edits, id(starts), id(columns), values.data_ptr(), bias.data_ptr(), scale.data_ptr()


def _as_array(tensor: Tensor) -> np.ndarray:
    is_half = tensor.dtype in (torch.float16, torch.bfloat16)
    return (tensor.float() if is_half else tensor).numpy(force=True)


@kernel
def _by_entries(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    weights: _LiveWeights,
    index: _ByInput,
    scores: np.ndarray,
) -> None:
    for row in range(len(scores)):
        for entry in range(starts[row], starts[row + 1]):
            slot, span = 0, len(index.used)
            while span > 1:  # a bisection that compiles without branches
                half = span // 2
                slot += half * (index.used[np.uint64(slot + half)] <= columns[entry])
                span -= half
            if span and index.used[slot] == columns[entry]:
                value = np.float64(values[entry]) * weights.scale[()]
                for live in range(index.starts[slot], index.starts[slot + 1]):
                    scores[row, index.outputs[live]] += value * weights.values[index.entries[live]]
        for output in range(len(weights.bias)):
            scores[row, output] += weights.bias[output]


# Unsigned indices spare Numba's check for negative ones.
@kernel
def _by_rows(x: np.ndarray, weights: _LiveWeights, scores: np.ndarray) -> None:
    for row in range(len(x)):
        for output in range(len(weights.bias)):
            total = np.float32(0)
            for entry in range(np.uint64(weights.starts[output]), np.uint64(weights.starts[output + 1])):
                value = np.float32(x[row, np.uint32(weights.columns[entry])])
                total += weights.values[entry] * weights.scale[()] * value
            scores[row, output] = total + weights.bias[output]


@kernel
def _by_tiles(
    x: np.ndarray,
    weights: _LiveWeights,
    used: np.ndarray,
    slots: np.ndarray,
    tile: np.ndarray,
    totals: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Transposes the used columns of some rows, after which each weight is a few vector operations."""
    for start in range(0, len(x), _TILE):
        top = min(start, len(x) - _TILE)  # the last tile overlaps the one before
        for row in range(_TILE):
            for slot in range(len(used)):
                tile[slot, row] = x[np.uint64(top + row), np.uint32(used[slot])]
        for output in range(len(weights.bias)):
            for row in range(_TILE):
                totals[row] = 0
            for entry in range(np.uint64(weights.starts[output]), np.uint64(weights.starts[output + 1])):
                weight, column = weights.values[entry] * weights.scale[()], tile[np.uint64(slots[entry])]
                for row in range(len(totals)):
                    totals[row] += weight * np.float32(column[row])
            for row in range(_TILE):
                scores[np.uint64(top + row), output] = totals[row] + weights.bias[output]
