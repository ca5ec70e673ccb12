"""A lane as the kernels see it: one record, which holds its numbers and the addresses of its vectors.

Numba passes a record as a pointer, but spells out every field of every array in a tuple at each call. That is what
compiling would mostly be spent on, and a good part of the time of learning a single row.
"""

from typing import Any

import numpy as np

from ....common.jit.lowering import CACHE_LINE
from ..contract import Counters
from ..protocol import Limits

Lane = Any  # a record of `lane_type`
Address = int  # of float32 values, padded with zeros to the lane's `length`

# Lanes that fill most of this many floats lie exactly so far apart, and are then scored by shorter code.
KNOWN_STRIDE = 1088
VECTOR_LIMITS = ("gap", "low", "high")
_LIMITS = np.dtype([(name, "i8" if name in (*VECTOR_LIMITS, "quota") else "f4") for name in Limits._fields], align=True)
_FIXED = {
    "limits": _LIMITS,  # of its run
    "output": "i8",
    "order_key": "i8",
    "gap_key": "i8",
    "n_inputs": "i8",
    "length": "i8",  # of a vector
    "stride": "i8",  # of all its vectors, which lie together; then come those of the next lane
    "backup": "i8",  # the address of room for a copy of them
}
_NOTES = {
    "is_backed_up": "?",  # whether `undo` needs no further copy
    "is_prepared": "?",  # whether the next two are up to date
    "final_threshold": "f4",  # these describe the final weights
    "final_unit": "f4",
}


def lane_type(vectors: list[str], scalars: list[str]) -> np.dtype:
    """For a rule whose weights have these fields. It fills whole cache lines, so that no two threads share one."""
    fields = dict.fromkeys([*Counters._fields, *vectors], "i8") | dict.fromkeys(scalars, "f4") | _FIXED | _NOTES
    layout: Any = {"names": list(fields), "formats": list(fields.values())}
    size = np.dtype(layout, align=True).itemsize
    return np.dtype(layout | {"itemsize": -(-size // CACHE_LINE) * CACHE_LINE}, align=True)


def addresses(rows: np.ndarray) -> np.ndarray:
    """Of each row. Whoever stores them must keep the array alive."""
    return rows.ctypes.data + rows.strides[0] * np.arange(len(rows), dtype=np.int64)
