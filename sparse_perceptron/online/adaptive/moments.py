"""A column's centre and scale, from a stream of its non-zero values, in a way that a stray value cannot spoil.

`count` is the number of those values. For the first two, `mean` and `spread` just hold them. Of the first three, the
one farthest from their median is dropped. From then on they are Welford's mean and sum of squared deviations, and a
value counts as at most `STRAY` deviations away.
"""

import math
from typing import Any

from ...common.jit import inlined

STRAY = 10.0
STRAY_STANDS_FOR = 3.0  # a stray value keeps its direction in learning, but not its leverage
CENTRED_ABOVE, UNCENTRED_BELOW = 0.75, 0.5  # shares of non-zeros; centring costs an entry for each zero
STRAY_ZEROS = 0.01  # this share of zeros, in a column that varies, does not count as part of its spread
FIRST_VALUES = 3


@inlined
def observe(record: Any, value: float) -> None:
    record.count += 1
    if record.count > FIRST_VALUES:
        deviation = value - record.mean
        variance = record.spread / (record.count - 1) if record.spread else record.mean**2
        if deviation**2 > STRAY**2 * variance:
            deviation = math.copysign(STRAY * math.sqrt(variance), deviation)
        shift = deviation / record.count
        record.mean += shift
        record.spread += deviation * (deviation - shift)
    elif record.count == FIRST_VALUES:
        low, high = min(record.mean, record.spread), max(record.mean, record.spread)
        median = min(max(value, low), high)
        low, high = min(low, value), max(high, value)
        nearest = low if median - low <= high - median else high
        record.mean, record.spread = (median + nearest) / 2, (median - nearest) ** 2 / 2
    elif record.count == 2:
        record.spread = value
    else:
        record.mean = value


@inlined
def centre_and_scale(record: Any, observed: int) -> tuple[float, float]:
    """The mean and the deviation if the column is centred, and else 0 and the root mean square of its non-zeros."""
    if record.count < FIRST_VALUES:
        return 0.0, _or_one(max(abs(record.mean), abs(record.spread)))
    variance = record.spread / record.count
    if not record.is_centred:
        return 0.0, _or_one(math.sqrt(record.mean**2 + variance))
    zeros = observed - record.count
    share = 1.0 if variance and zeros <= 1 + STRAY_ZEROS * observed else record.count / observed
    variance = share * (variance + (1 - share) * record.mean**2)
    return share * record.mean, _or_one(math.sqrt(variance) if variance else abs(record.mean))


@inlined
def standardised(record: Any, observed: int, value: float) -> float:
    centre, scale = centre_and_scale(record, observed)
    value = (value - centre) / scale
    return math.copysign(STRAY_STANDS_FOR, value) if abs(value) > STRAY else value


@inlined
def _or_one(scale: float) -> float:
    """Values so small that their weights would overflow are left as they are, and so count as zeros."""
    return scale if scale > 1e-150 else 1.0
