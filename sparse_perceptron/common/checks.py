"""The values that settings may take, and checks with messages that name the setting. It needs no torch."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

BALANCES = ("sample", "rate", "none")
STREAM_BALANCES = ("rate", "none")
COUNTS = ("examples", "updates")
BACKENDS = ("auto", "torch", "numba", "triton")
DEFAULT_STEPS = 1_000_000
MAX_WEIGHTS = 2**28  # in a dense weight matrix
MAX_LOGISTIC_INPUTS = 2**31 - 1
FLOAT32_MAX = 3.4028234663852886e38


def check_float(name: str, value: Any, interval: str = "(-inf, inf)") -> float:
    """Return `value` as a float if it lies in `interval`, written as in mathematics: "[0, 1)"."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"{name} must be a number in {interval}, not {value!r}")
    number = float(value)
    low, high = map(float, interval[1:-1].split(","))
    above = number >= low if interval[0] == "[" else number > low
    below = number <= high if interval[-1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"{name} must be a finite number in {interval}, not {value}")
    if abs(number) > FLOAT32_MAX:
        raise ValueError(f"{name} overflows float32: {value}")
    return number


def check_int(name: str, value: object, least: int = 1, most: int = 2**62) -> int:
    """Return `value` as an int. Whole floats such as 1e6 pass."""
    if not isinstance(value, bool) and isinstance(value, Real) and math.isfinite(value):
        number = int(math.floor(value))  # noqa: RUF046 (NumPy's floor is a float)
        if number == value and least <= number <= most:
            return number
    limits = f"of at least {least}" if most == 2**62 else f"from {least} to {most}"
    raise ValueError(f"{name} must be a whole number {limits}, not {value!r}")


def check_bool(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def check_choice(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value
