"""Parses svmlight text at the speed of a disk. scikit-learn's parser is ten times slower than learning the rows."""

from typing import NamedTuple

import numpy as np

from ...common.checks import FLOAT32_MAX
from ...common.jit import inlined, kernel

_NEWLINE, _SPACE, _HASH, _PLUS, _MINUS, _POINT, _ZERO, _COLON, _E, _Q = b"\n #+-.0:eq"
_POWERS = 10.0 ** np.arange(309)
_MOST_DIGITS = 10**17


class Parsed(NamedTuple):
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    label_spans: np.ndarray  # [rows, 2]
    lines: np.ndarray  # of each row, from 0


def parse(content: bytes, n_inputs: int) -> Parsed | int:
    """The rows, or the line of the first fault."""
    text = np.frombuffer(content if content.endswith(b"\n") else content + b"\n", np.uint8)
    # NumPy lets go of the GIL, which the thread that learns is waiting for.
    most_rows, most_entries = (int(np.count_nonzero(text == sign)) for sign in (_NEWLINE, _COLON))
    parsed = Parsed(
        starts=np.zeros(most_rows + 1, np.int64),
        columns=np.empty(most_entries, np.int32),
        values=np.empty(most_entries),
        label_spans=np.empty((most_rows, 2), np.int64),
        lines=np.empty(most_rows, np.int64),
    )
    rows = _parse(text, n_inputs, parsed, _POWERS)
    if rows < 0:
        return -1 - rows
    entries = parsed.starts[rows]
    return Parsed(
        parsed.starts[: rows + 1],
        parsed.columns[:entries],
        parsed.values[:entries],
        parsed.label_spans[:rows],
        parsed.lines[:rows],
    )


@kernel
def _parse(text: np.ndarray, n_inputs: int, out: Parsed, powers: np.ndarray) -> int:
    """The text ends in a newline, at which every inner loop stops."""
    at = line = rows = entries = 0
    while at < len(text):
        at = _past_spaces(text, at)
        if not _ends_row(text, at):
            end = _word_end(text, at)
            out.label_spans[rows, 0], out.label_spans[rows, 1] = at, at if _byte(text, end) == _COLON else end
            at, previous = _past_spaces(text, out.label_spans[rows, 1]), -1
            while not _ends_row(text, at):
                is_query = previous < 0 and _byte(text, at) == _Q and _word_end(text, at) == at + 3
                column, colon = (0, at + 3) if is_query else _whole_number(text, at)
                if colon == at or _byte(text, colon) != _COLON:
                    return -1 - line
                value, at = _number(text, colon + 1, powers)
                if not (previous < column < n_inputs and abs(value) <= FLOAT32_MAX and _ends_word(text, at)):
                    return -1 - line
                if not is_query:
                    out.columns[entries], out.values[entries], previous = column, value, column
                    entries += 1
                at = _past_spaces(text, at)
            out.starts[rows + 1], out.lines[rows] = entries, line
            rows += 1
        while _byte(text, at) != _NEWLINE:
            at += 1
        at, line = at + 1, line + 1
    return rows


@inlined
def _byte(text: np.ndarray, at: int) -> int:
    return np.int64(text[np.uint64(at)])  # type: ignore[return-value]


@inlined
def _ends_row(text: np.ndarray, at: int) -> bool:
    return _byte(text, at) == _NEWLINE or _byte(text, at) == _HASH


@inlined
def _ends_word(text: np.ndarray, at: int) -> bool:
    return _byte(text, at) <= _SPACE or _byte(text, at) == _HASH


@inlined
def _past_spaces(text: np.ndarray, at: int) -> int:
    while _byte(text, at) <= _SPACE and _byte(text, at) != _NEWLINE:
        at += 1
    return at


@inlined
def _word_end(text: np.ndarray, at: int) -> int:
    while not _ends_word(text, at) and _byte(text, at) != _COLON:
        at += 1
    return at


@inlined
def _is_digit(text: np.ndarray, at: int) -> bool:
    return _ZERO <= _byte(text, at) <= _ZERO + 9


@inlined
def _whole_number(text: np.ndarray, at: int) -> tuple[int, int]:
    """It saturates. Also returns where it ends."""
    number = 0
    while _is_digit(text, at):
        number = min(10 * number + _byte(text, at) - _ZERO, _MOST_DIGITS)
        at += 1
    return number, at


@inlined
def _number(text: np.ndarray, at: int, powers: np.ndarray) -> tuple[float, int]:
    """NaN if there is none."""
    sign = -1.0 if _byte(text, at) == _MINUS else 1.0
    at += _byte(text, at) == _MINUS or _byte(text, at) == _PLUS
    digits = exponent = count = 0
    is_fraction = False
    while _is_digit(text, at) or (_byte(text, at) == _POINT and not is_fraction):
        if _byte(text, at) == _POINT:
            is_fraction = True
        elif digits < _MOST_DIGITS:
            digits, exponent, count = 10 * digits + _byte(text, at) - _ZERO, exponent - is_fraction, count + 1
        else:
            exponent += not is_fraction
        at += 1
    if _byte(text, at) | 32 == _E:  # in either case
        direction = -1 if _byte(text, at + 1) == _MINUS else 1
        first = at + 1 + (_byte(text, at + 1) == _MINUS or _byte(text, at + 1) == _PLUS)
        size, at = _whole_number(text, first)
        exponent, count = exponent + direction * size, count * (at > first)
    power = powers[min(abs(exponent), len(powers) - 1)]
    return (sign * (digits / power if exponent < 0 else digits * power) if count else np.nan), at
