"""The CPU kernels of the compact model: (x * scale) @ W.T + bias for a CSR matrix W."""

from typing import Any, NamedTuple

import numpy as np

from ..common.jit import kernel

_TILE = 64


class LiveWeights(NamedTuple):
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    scale: np.ndarray
    bias: np.ndarray


def live_scores(x: np.ndarray, weights: LiveWeights) -> np.ndarray:
    """Both kernels add in the same order, so a row's scores do not depend on the size of its batch."""
    scores = np.empty((len(x), len(weights.bias)), dtype=np.float32)
    if len(x) < _TILE:
        _by_rows(x, weights, scores)
    else:
        used, slots = np.unique(weights.columns, return_inverse=True)
        _by_tiles(x, weights, used, slots, np.empty((len(used), _TILE), x.dtype), np.empty(_TILE, np.float32), scores)
    return scores


# Unsigned indices spare Numba's check for negative ones.
@kernel()
def _by_rows(x: Any, weights: Any, scores: Any) -> None:
    for row in range(len(x)):
        for output in range(len(weights.bias)):
            total = np.float32(0)
            for entry in range(np.uint64(weights.starts[output]), np.uint64(weights.starts[output + 1])):
                total += (
                    weights.values[entry] * weights.scale[()] * np.float32(x[row, np.uint32(weights.columns[entry])])
                )
            scores[row, output] = total + weights.bias[output]


@kernel()
def _by_tiles(x: Any, weights: Any, used: Any, slots: Any, tile: Any, totals: Any, scores: Any) -> None:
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
