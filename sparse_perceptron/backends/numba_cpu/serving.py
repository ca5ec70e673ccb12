"""Scores rows by the model that a rule would hand out, without making that model."""

from typing import Any, NamedTuple

import numpy as np

from ...common.checks import FLOAT32_MAX
from ...common.jit import kernel
from ...data.plain import PlainArrays, best_class, row_entry, row_span
from ...rules.protocol import Limits
from .hooks import prepare_serving, served_bias, served_weight
from .loop import SOURCES


class ServedLimits(NamedTuple):
    """Of one run. Numbers reach a kernel faster than arrays."""

    gap: np.ndarray  # [1, padded inputs]
    has_gap: bool
    threshold: float
    has_threshold: bool
    tolerance: float
    quota: int


class Server(NamedTuple):
    output: np.ndarray  # of each lane
    limits: ServedLimits
    n_inputs: int
    scale: float
    scratch: np.ndarray  # [1, padded inputs]


def served_limits(limits: Limits) -> ServedLimits:
    return ServedLimits(
        gap=np.asarray(limits.gap[:1]),
        has_gap=bool(limits.gap[0].any()),
        threshold=float(limits.threshold[0]),
        has_threshold=bool(limits.has_threshold[0]),
        tolerance=float(limits.tolerance[0]),
        quota=int(limits.quota[0]),
    )


@kernel(*SOURCES)
def serve(weights: Any, notes: Any, server: Server, x: PlainArrays, scores: np.ndarray, classes: np.ndarray) -> bool:
    """`scores` gets a row for each of `classes`. If it has just one, that is only room to work."""
    n_lanes = len(server.output)
    for lane in range(n_lanes):
        if not notes.is_served[lane]:
            prepare_serving(weights, notes, server, lane)
            notes.is_served[lane] = 1
    for row in range(len(classes)):
        sums = scores[min(row, len(scores) - 1)]
        for lane in range(n_lanes):
            sums[server.output[lane]] = served_bias(weights, notes, server, lane)
        begin, end = row_span(x, row)
        if end < begin:
            return False
        for entry in range(begin, end):
            column, value = row_entry(x, row, entry)
            if not (0 <= column < server.n_inputs and abs(value) <= FLOAT32_MAX):
                return False
            if value:
                for lane in range(n_lanes):
                    weight = served_weight(weights, notes, server, lane, np.uint64(column))
                    sums[np.uint64(server.output[lane])] += value * server.scale * weight
        classes[row] = best_class(sums)
    return True
