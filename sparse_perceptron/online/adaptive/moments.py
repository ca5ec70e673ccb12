"""A column's centre and scale, from a stream of its non-zero values, in a way that a stray value cannot spoil.

`count` is the number of those values. For the first two, `mean` and `spread` just hold them. Of the first three, the
one farthest from their median is dropped. From then on they are Welford's mean and sum of squared deviations, and
`deviations` sums the absolute ones. A far value counts as `STRAY` scales away, until such values recur.
A spike, which is farther still, does not count at all, until spikes are no longer few.
"""

import math
from typing import Any

import numpy as np

from ...common.checks import FLOAT32_MAX
from ...common.jit import inlined
from .definition import EPOCHS_PER_HALF_LIFE, STRAY

CENTRED_ABOVE, UNCENTRED_BELOW = 0.75, 0.5  # shares of non-zeros; centring costs an entry for each zero
STRAY_ZEROS = 0.01  # up to this share, the zeros of a column that varies are strays, unless they recur
FIRST_VALUES = 3
FEWEST_RECURRING, RECURRING_SHARE = 8, 1 / 2000
SPIKE, MOST_SPIKES = 40.0, 0.05  # in scales, and as a share of the values
SETTLED = 20  # values; a column that has been constant for so long takes its first change whole
# Of the deviations' mean square over their mean size. That is the scale where the tails are heavier than Laplace's,
# and gives a rare second value the same standardised size however rare it is.
TAIL_SHARE = 0.7
WINDOW_COUNT, WINDOW_FIRST, WINDOW_SUM, WINDOW_SQUARES = range(4)  # the sums are of the differences from the first
FEWEST_IN_WINDOW = 30
NEW_UNIT = 64  # a window whose variance is so many times smaller than the column's has another unit or offset
USUAL_RARITY, ROWS_PER_RARITY = 6.0, 200.0
_LARGEST = 1e9  # of a standardised value, so that float32 holds its square times any weight


@inlined
def observe(record: Any, observed: float, value: float, is_target: bool) -> None:
    """`observed` counts the rows before this one. A target's far values are part of its mean, however rare."""
    if record.count >= FIRST_VALUES:
        deviation = value - record.mean
        variance = record.spread / record.count if record.spread else record.mean**2
        if deviation**2 > STRAY**2 * variance:
            deviation = _limited(record, observed, deviation, math.sqrt(variance), is_target)
        record.count += 1
        shift = deviation / record.count
        record.mean += shift
        record.spread += deviation * (deviation - shift)
        record.deviations += abs(deviation)
        return
    record.count += 1
    if record.count == FIRST_VALUES:
        low, high = min(record.mean, record.spread), max(record.mean, record.spread)
        median = min(max(value, low), high)
        low, high = min(low, value), max(high, value)
        nearest = low if median - low <= high - median else high
        record.mean, record.spread = (median + nearest) / 2, (median - nearest) ** 2 / 2
        record.deviations = abs(median - nearest)
    elif record.count == 2:
        record.spread = value
    else:
        record.mean = value


@inlined
def _limited(record: Any, observed: float, deviation: float, usual: float, is_target: bool) -> float:
    """A far deviation, as the moments take it. Once far values recur, the moments get back what the nearest lost."""
    is_settled = record.count >= SETTLED and observed - record.count < 0.5
    if not record.spread and (is_settled or not record.mean):
        return deviation
    scale = max(usual, centre_and_scale(record, observed)[1])
    reach = STRAY * (scale if record.is_centred else usual)
    if abs(deviation) <= reach:
        return deviation
    record.nearest_far = min(abs(deviation), record.nearest_far if record.far_count else FLOAT32_MAX)
    record.far_count += 1
    has_spikes = not is_target and record.count >= SETTLED and record.spread > 0
    if (
        has_spikes
        and abs(deviation) > SPIKE * scale
        and record.far_count < max(FEWEST_RECURRING, MOST_SPIKES * record.count)
    ):
        return math.copysign(usual, deviation)
    if recurs(record.far_count, 0 if is_target else record.count):
        nearest = max(np.float64(record.nearest_far), reach)
        record.spread += record.far_count * (nearest**2 - reach**2)
        record.deviations += record.far_count * (nearest - reach)
        record.far_count = 0
    return math.copysign(reach, deviation)


@inlined
def recurs(count: float, among: float) -> bool:
    return count >= max(FEWEST_RECURRING, RECURRING_SHARE * among)


@inlined
def centre_and_scale(record: Any, observed: float) -> tuple[float, float]:
    """The mean and the deviation if the column is centred, and else 0 and the root mean square of its non-zeros."""
    if record.count < FIRST_VALUES:
        return 0.0, _or_one(max(abs(record.mean), abs(record.spread)))
    variance = record.spread / record.count
    if not record.is_centred:
        return 0.0, _or_one(math.sqrt(record.mean**2 + variance))
    zeros = observed - record.count
    are_zeros_stray = variance and zeros <= 1 + STRAY_ZEROS * observed and not record.zeros_recur
    share = 1.0 if are_zeros_stray or zeros < 1e-3 else record.count / observed
    variance = share * (variance + (1 - share) * record.mean**2)
    if not variance:
        return record.mean, _or_one(abs(record.mean))
    all_sizes = share * (record.deviations + 2 * (1 - share) * abs(record.mean) * record.count)
    scale, tail = math.sqrt(variance), TAIL_SHARE * variance * record.count
    return share * record.mean, _or_one(tail / all_sizes if tail > scale * all_sizes > 0 else scale)


@inlined
def rows_to_average(record: Any) -> float:
    """Of a target that is seldom large: over how many rows a step must average, to see enough of those. Else 0."""
    if record.count < SETTLED or not record.deviations:
        return 0.0
    rarity = record.spread / record.deviations * record.count / record.deviations  # about 1 / (4 * their share)
    return ROWS_PER_RARITY * max(rarity - USUAL_RARITY, 0.0)


@inlined
def standardised(record: Any, observed: float, value: float) -> float:
    centre, scale = centre_and_scale(record, observed)
    return min(max((value - centre) / scale, -_LARGEST), _LARGEST)


@inlined
def note_in_window(record: Any, window: np.ndarray, value: float) -> None:
    if record.count > FEWEST_IN_WINDOW and record.spread:
        if not window[WINDOW_COUNT]:
            window[WINDOW_FIRST] = value
        difference = value - window[WINDOW_FIRST]
        window[WINDOW_COUNT] += 1
        window[WINDOW_SUM] += difference
        window[WINDOW_SQUARES] += difference**2


@inlined
def age_moments(record: Any, window: np.ndarray, epoch: int) -> None:
    """Makes up for the epochs since the column was last seen."""
    if record.count > FIRST_VALUES:
        factor = max(0.5 ** ((epoch - record.epoch) / EPOCHS_PER_HALF_LIFE), (FIRST_VALUES + 1) / record.count)
        factor = min(factor, 1.0)
        record.count *= factor
        record.far_count = (
            int(record.far_count * factor + 0.5) if record.far_count > FEWEST_RECURRING else record.far_count
        )
        is_full = window[WINDOW_COUNT] >= FEWEST_IN_WINDOW
        if not is_full or window[WINDOW_SQUARES]:  # a column that is stuck keeps its scale, for when it moves again
            record.spread *= factor
            record.deviations *= factor
            if is_full:
                _follow_window(record, window)
    record.epoch = epoch


@inlined
def _follow_window(record: Any, window: np.ndarray) -> None:
    """Larger values soon rule the moments by themselves. Smaller or shifted ones would take many half-lives."""
    shift = window[WINDOW_SUM] / window[WINDOW_COUNT]
    mean, variance = window[WINDOW_FIRST] + shift, window[WINDOW_SQUARES] / window[WINDOW_COUNT] - shift**2
    then, now = record.spread / record.count, variance
    if not record.is_centred:
        then, now = then + record.mean**2, now + mean**2
    if variance > 0 and then > NEW_UNIT * now:
        record.mean, record.spread = mean, variance * record.count
        record.deviations = math.sqrt(variance) * record.count
    window[WINDOW_COUNT] = window[WINDOW_SUM] = window[WINDOW_SQUARES] = 0


@inlined
def _or_one(scale: float) -> float:
    """Values so small that their weights would overflow are left as they are, and so count as zeros."""
    return scale if scale > 1e-150 else 1.0
