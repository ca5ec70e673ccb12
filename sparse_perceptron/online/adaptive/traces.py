"""What the kernel keeps of each input beside its weights: its age, its sketch, and its mean among the rare side."""

from typing import Any

import numpy as np
from numpy import float32

from ...common.jit import inlined
from ...common.sampling import draw
from . import definition
from .definition import AdaptiveRates, epoch_at
from .layout import BIAS_SQUARES, Arrays, KernelSettings, ScaledRows

_epoch_at = inlined(epoch_at)


@inlined
def leverage_of(x: float32) -> float32:
    return float32(definition.STRAY**2) / x if abs(x) > float32(definition.STRAY) else x


@inlined
def count_stream_row(state: Arrays, settings: KernelSettings, labels: np.ndarray, gain: float32) -> None:
    clock, half_life = state.clock[0], settings.rates.half_life
    clock.aged_rows += 1
    passed = _epoch_at(clock.aged_rows, half_life) - clock.epoch if half_life else 0
    if passed:
        factor = 0.5 ** (passed / definition.EPOCHS_PER_HALF_LIFE)
        clock.epoch += passed
        clock.positive_gain *= factor
        clock.negative_gain *= factor
        clock.curvature *= factor
        for output in range(settings.n_outputs):
            state.outputs[BIAS_SQUARES, output] *= factor
    if settings.n_outputs == 1 and not settings.is_regression:
        clock.positive_gain += gain * (labels[0] == 0)
        clock.negative_gain += gain * (labels[0] != 0)


@inlined
def fading(state: Arrays, slot: int) -> float32:
    epoch = state.clock[0].epoch
    passed = epoch - state.traces[slot, definition.EPOCH] if epoch else 0.0
    return float32(0.5 ** (passed / definition.EPOCHS_PER_HALF_LIFE) if passed else 1.0)


@inlined
def age_row(state: Arrays, scaled: ScaledRows, row: int) -> None:
    epoch, width = state.clock[0].epoch, state.outputs.shape[1]
    for entry in range(scaled.starts[row], scaled.starts[row + 1]):
        slot = np.int64(scaled.slots[entry])
        if state.traces[slot, definition.EPOCH] != float32(epoch):
            factor = fading(state, slot)
            for at in range(2 * width * slot + width, 2 * width * (slot + 1)):
                state.cells[at] *= factor
            for field in range(definition.EPOCH):
                state.traces[slot, field] *= factor
            state.traces[slot, definition.EPOCH] = epoch


@inlined
def sketch_row(state: Arrays, settings: KernelSettings, scaled: ScaledRows, row: int) -> None:
    word = draw(settings.sketch_key, state.clock[0].updates)
    for entry in range(scaled.starts[row], scaled.starts[row + 1]):
        slot, leverage = np.uint64(scaled.slots[entry]), leverage_of(scaled.values[entry])
        for field in range(definition.SKETCH_SIZE):
            state.traces[slot, field] += leverage * (float32(word >> 4 * field & 15) - float32(7.5))
        state.traces[slot, definition.MASS] += leverage * leverage


@inlined
def is_rare(clock: Any, rates: AdaptiveRates) -> bool:
    rarer, total = min(clock.positive_gain, clock.negative_gain), clock.positive_gain + clock.negative_gain
    return not rates.horizon and rarer + 1 < definition.RARE_SHARE * total


@inlined
def note_curvature(state: Arrays, scaled: ScaledRows, row: int, curvature: float32) -> None:
    state.clock[0].curvature += curvature
    for entry in range(scaled.starts[row], scaled.starts[row + 1]):
        state.traces[scaled.slots[entry], definition.CURVATURE_SUM] += curvature * leverage_of(scaled.values[entry])


@inlined
def note_squares(state: Arrays, scaled: ScaledRows, row: int, gain: float32) -> None:
    state.clock[0].curvature += gain
    for entry in range(scaled.starts[row], scaled.starts[row + 1]):
        state.traces[scaled.slots[entry], definition.CURVATURE_SUM] += gain * leverage_of(scaled.values[entry]) ** 2


@inlined
def mean_score(state: Arrays, slots: np.ndarray, is_unbounded: bool) -> float:
    """Of a single output: what the live weights among these slots add to the logarithm of the mean probability."""
    total = 0.0
    for place in range(len(slots)):
        slot = np.int64(slots[place])
        if is_unbounded or state.status[slot] == definition.LIVE:
            total += (
                np.float64(state.cells[2 * slot]) * state.traces[slot, definition.CURVATURE_SUM] * fading(state, slot)
            )
    return total / (1 + state.clock[0].curvature)
