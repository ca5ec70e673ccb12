"""From a row's scores to its gradient and curvature, and to the figures of a stream."""

import math
from typing import Any

import numpy as np
from numpy import float32

from ...common.jit import inlined
from ...common.jit.simd import load, maximum, store, width_of
from ...data.raw import best_class
from . import layout
from .definition import STRAY
from .layout import Arrays, KernelSettings, Scratch

_ONE = float32(1)


@inlined
def differentiate_log_loss(
    scratch: Scratch, settings: KernelSettings, labels: np.ndarray, gains: np.ndarray, zero: Any
) -> float32:
    """Fills in gradient and curvature, and returns the largest size of a gradient."""
    scores, powers = scratch.scores, scratch.curvature
    top = scores[best_class(scores[: settings.n_outputs])] if settings.is_softmax else float32(0)
    for first in range(0, len(scores), width_of(zero)):
        score = load(scores, first, zero)
        store(powers, first, _exp(score - top if settings.is_softmax else zero - maximum(score, zero - score)))
    all_powers = largest = float32(0)
    for output in range(settings.n_outputs):
        all_powers += powers[output]
    for output in range(settings.n_outputs):
        if settings.is_softmax:
            p = powers[output] / all_powers
        else:
            p = (_ONE if scores[output] > 0 else powers[output]) / (_ONE + powers[output])
        gain, is_wanted = gains[min(output, len(gains) - 1)], labels[min(output, len(labels) - 1)] == output
        scratch.gradient[output] = gain * (float32(is_wanted) - p)
        scratch.curvature[output] = gain * p * (_ONE - p)
        largest = max(largest, abs(scratch.gradient[output]))
    return largest


@inlined
def _exp(exponent: Any) -> Any:
    """For exponents up to 0, to five digits: a short series for a 64th of it, squared six times."""
    x = maximum(exponent, -20.0) * (1 / 64)
    power = ((((((x * (1 / 5040) + 1 / 720) * x + 1 / 120) * x + 1 / 24) * x + 1 / 6) * x + 0.5) * x + 1.0) * x + 1.0
    for _ in range(6):
        power = power * power
    return power


@inlined
def tally_classes(state: Arrays, scores: np.ndarray, settings: KernelSettings, labels: np.ndarray) -> None:
    """How well a stream's row was predicted before it was learned."""
    clock, best = state.clock[0], best_class(scores[: settings.n_outputs])
    is_right, loss, all_powers = True, 0.0, 0.0
    for output in range(settings.n_outputs):
        is_wanted = labels[min(output, len(labels) - 1)] == output
        fires = output == best if settings.is_softmax else scores[output] > 0
        state.tallies[layout.TRUE_POSITIVES if is_wanted else layout.TRUE_NEGATIVES, output] += fires == is_wanted
        state.tallies[layout.HAS_COME, output] |= is_wanted
        is_right &= fires == is_wanted
        if settings.is_softmax:
            all_powers += math.exp(scores[output] - scores[best])
            loss += (scores[best] - scores[output]) * is_wanted
        else:
            wrongness = np.float64(-scores[output] if is_wanted else scores[output])
            loss += (max(wrongness, 0.0) + math.log1p(math.exp(-abs(wrongness)))) / settings.n_outputs
    clock.stream_right += is_right
    clock.stream_loss += loss + math.log(all_powers) if settings.is_softmax else loss


@inlined
def differentiate_squared_loss(scratch: Scratch, settings: KernelSettings, targets: np.ndarray, gain: float32) -> None:
    for output in range(settings.n_outputs):
        scratch.gradient[output] = gain * min(max(targets[output] - scratch.scores[output], -STRAY), STRAY)
        scratch.curvature[output] = gain


@inlined
def tally_values(state: Arrays, scores: np.ndarray, settings: KernelSettings, raw_targets: np.ndarray) -> None:
    if raw_targets[layout.SCALE, 0]:
        state.clock[0].stream_right += 1
        for output in range(settings.n_outputs):
            off_centre = raw_targets[layout.OFF_CENTRE, output]
            state.sums[layout.SQUARED_ERROR, output] += (
                off_centre - raw_targets[layout.SCALE, output] * scores[output]
            ) ** 2
            state.sums[layout.BASELINE_ERROR, output] += off_centre**2


@inlined
def damp_squared_loss(scratch: Scratch, settings: KernelSettings, gain: float32) -> None:
    """As `definition._importance_aware`, and so is the next."""
    for output in range(settings.n_outputs):
        reach = scratch.reach[output]
        useful = -math.expm1(-gain * reach) / reach
        counted = max(useful, min(gain, _ONE))
        scratch.gradient[output] *= counted / gain
        scratch.curvature[output] = counted
        scratch.damping[output] = useful / counted


@inlined
def limit_log_loss(
    scratch: Scratch, settings: KernelSettings, labels: np.ndarray, gains: np.ndarray, boost: float32
) -> None:
    share = _useful_share(scratch, labels[0], gains[0] * boost) if settings.is_softmax else 1.0
    for output in range(settings.n_outputs):
        if not settings.is_softmax:
            share = _useful_share(scratch, output, gains[min(output, len(gains) - 1)] * boost)
        scratch.gradient[output] *= share
        scratch.curvature[output] *= share


@inlined
def _useful_share(scratch: Scratch, output: int, gain: float) -> float:
    reach, pull = np.float64(scratch.reach[output]), abs(np.float64(scratch.gradient[output]))
    farthest = math.log1p(gain * reach) - math.log(max(1 - pull / gain, 1e-9))
    return farthest / (reach * pull) if reach * pull > farthest else 1.0
