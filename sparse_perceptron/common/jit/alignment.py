"""Arrays that suit vector loads."""

import math

import numpy as np

from .lowering import CACHE_LINE


def aligned_zeros(shape: tuple[int, ...], dtype: type | np.dtype) -> np.ndarray:
    """On cache lines of its own, so that no vector straddles two."""
    buffer = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + 2 * CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, buffer, -buffer.ctypes.data % CACHE_LINE)
