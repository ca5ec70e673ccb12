"""The slots as the arrays of a checkpoint."""

import numpy as np

from ...common.storage import DamagedError, stored_like
from ..definition import stored_name
from .definition import LIVE, SILENT
from .layout import FREE, LISTED, NEGATIVE_WEIGHT, NEGATIVES, STORED_CLOCK, STORED_INPUT
from .slots import Slots


def stored_views(slots: Slots) -> dict[str, np.ndarray]:
    """By their names in a checkpoint."""
    arrays, outputs = slots.arrays, slice(slots.n_outputs)
    inputs, windows, cells, traces, status = (part[: slots.size] for part in slots.by_slot(arrays))
    return {
        **{stored_name("clock", name): arrays.clock[name] for name in STORED_CLOCK},
        **{f"inputs.{name}": inputs[name] for name in STORED_INPUT},
        **{f"targets.{name}": arrays.targets[name] for name in STORED_INPUT if len(arrays.targets)},
        "inputs.centred": arrays.centred[: slots.clock["centred"]],
        "inputs.windows": windows,
        "targets.windows": arrays.target_windows,
        "weights.hidden": cells[:, 0, outputs],
        "weights.squares": cells[:, 1, outputs],
        "weights.standing": status[:, outputs],
        "weights.traces": traces,
        "weights.outputs": arrays.outputs[:, outputs],
        "counters.tallies": arrays.tallies[:LISTED, outputs],
        "counters.sums": arrays.sums[:, outputs],
    }


def restore(slots: Slots, stored: dict[str, np.ndarray], signs: np.ndarray, version: int) -> None:
    """Into new slots. Raises DamagedError for what would lead a kernel outside its arrays."""
    columns, centred = stored["inputs.column"], stored["inputs.centred"]
    if stored["weights.hidden"].shape != (len(columns), slots.n_outputs) or len(columns) > slots.n_inputs:
        raise DamagedError("weights.hidden has the wrong shape")
    for name, indices, end in (
        ("column", columns[columns != FREE], slots.n_inputs),
        ("centred", centred, len(columns)),
    ):
        if len(np.unique(indices)) != len(indices) or not ((indices >= 0) & (indices < end)).all():
            raise DamagedError(f"inputs.{name} repeats an index, or points outside its range")
    slots.reserve(len(columns))
    clock = slots.clock
    clock["slots"], clock["centred"] = len(columns), len(centred)
    views = stored_views(slots)
    if version < 3:
        stored = views | stored | _of_version_2(stored, views)
    for name, own in views.items():
        own[...] = stored_like(stored, name, own)
        if not np.isfinite(own).all():
            raise DamagedError(f"{name} holds something other than finite numbers")
    status, is_free = views["weights.standing"], columns == FREE
    if min(clock["allowed"], clock["most_slots"]) < 1 or (status > LIVE).any():
        raise DamagedError("its budget or weights.standing is out of range")
    if (status[is_free] != SILENT).any() or is_free[centred].any():
        raise DamagedError("a free slot is in use")
    if not views["inputs.windows"].shape[1] and (clock["epoch"] or views["inputs.epoch"].any()):
        raise DamagedError("it has aged without a half-life")
    slots.arrays.inputs["is_centred"][centred] = 1
    if len(signs):
        slots.arrays.inputs["sign"][: slots.size] = signs[columns]
    slots.derive_the_rest()


def _of_version_2(stored: dict[str, np.ndarray], blank: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """What that lacks, such that every centre, scale and gain stays as it was. The rest starts from 0."""
    counts, rows = stored["inputs.count"].astype(np.float64), stored["clock.stream_rows"]
    sums = np.zeros_like(blank["counters.sums"])
    mean_weight = stored["clock.stream_weight"] / np.maximum(rows, 1)
    sums[: NEGATIVE_WEIGHT + 1] = stored["counters.tallies"][: NEGATIVES + 1] * mean_weight
    # As if all deviations had one size, so that the tails do not widen a scale.
    zeros = stored["clock.observed"] - counts
    deviations = np.sqrt((abs(stored["inputs.spread"]) + (zeros > 0) * zeros * stored["inputs.mean"] ** 2) * counts)
    return {
        "inputs.count": counts,
        "inputs.deviations": deviations,
        "clock.recent_rows": stored["clock.observed"].astype(np.float64),
        "clock.most_slots": np.maximum(blank["clock.most_slots"], len(counts)),
        "clock.aged_rows": rows,
        "counters.sums": sums,
    }
