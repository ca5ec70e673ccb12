"""From a column to its slot: a hash table with open addressing, so that memory follows the columns seen."""

import numpy as np

from ...common.jit import inlined, kernel
from ...common.jit.simd import prefetch
from ...common.sampling import INPUT_STRIDE, WORD

NO_SLOT = -1


def table_of(columns: np.ndarray, capacity: int) -> np.ndarray:
    """int64 [a power of two], half full at `capacity` columns. An entry is 0, or (column + 1) << 32 | slot."""
    table = np.zeros(1 << (2 * capacity).bit_length(), np.int64)
    _enter_all(table, np.ascontiguousarray(columns))
    return table


@inlined
def place_of(table: np.ndarray, column: int) -> int:
    """Where the column stands, or would have to be entered."""
    place = _home(table, column)
    while table[np.uint64(place)] and table[np.uint64(place)] >> 32 != column + 1:
        place = (place + 1) & (len(table) - 1)
    return place


@inlined
def slot_at(table: np.ndarray, place: int) -> int:
    entry = table[np.uint64(place)]
    return entry & WORD if entry else NO_SLOT


@inlined
def enter(table: np.ndarray, place: int, column: int, slot: int) -> None:
    table[np.uint64(place)] = (column + 1) << 32 | slot


@inlined
def prefetch_column(table: np.ndarray, column: int) -> None:
    prefetch(table, _home(table, column), 1)


@inlined
def _home(table: np.ndarray, column: int) -> int:
    return (((column * INPUT_STRIDE) & WORD) * (len(table) >> 1)) >> 31


@kernel
def _enter_all(table: np.ndarray, columns: np.ndarray) -> None:
    for slot in range(len(columns)):
        column = np.int64(columns[slot])
        if column >= 0:  # not a free slot
            enter(table, place_of(table, column), column, slot)
