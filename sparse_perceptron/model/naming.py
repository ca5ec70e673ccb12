"""A model's weights in the units of the raw columns, and under the names that its user knows."""

import math
from typing import NamedTuple

import numpy as np

from ..common.text import printable
from ..data.arrays import entry_rows
from ..preprocessing.columns import locate, offsets
from ..preprocessing.encoder import input_labels, unused_columns
from .files import ModelParts

INTERCEPT = "(intercept)"
_DIGITS = 4


class RawWeights(NamedTuple):
    """A score is its intercept plus weight * value over its entries, with 0 for a value that is missing."""

    outputs: np.ndarray
    inputs: np.ndarray
    weights: np.ndarray
    intercepts: np.ndarray


def output_names(model: ModelParts) -> list[str]:
    """A single output answers for the second of two classes."""
    n_outputs, names = len(model.bias), model.encoder.classes
    if model.loss.is_regression:
        return names or (["y"] if n_outputs == 1 else [f"y{output}" for output in range(n_outputs)])
    return (names or list(map(str, range(max(2, n_outputs)))))[-n_outputs:]


def raw_weights(model: ModelParts) -> RawWeights:
    live, encoder, (n_outputs, n_inputs) = model.live, model.encoder, model.live.shape
    outputs, inputs = entry_rows(live.starts, len(live.values)).cpu().numpy(), live.columns.long().cpu().numpy()
    weights = live.values.cpu().double().numpy() * float(model.input_scale)
    centres, scales = np.zeros(len(inputs)), np.ones(len(inputs))
    if encoder.input_mean is not None and encoder.input_std is not None:
        parts = encoder.input_mean, encoder.input_std
        centres, scales = (part.cpu().double().expand(n_inputs).numpy()[inputs] for part in parts)
    columns = encoder.columns or ()
    for entry, (index, place) in enumerate(locate(columns, inputs.tolist()) if columns else ()):
        if index < len(columns) and columns[index].kind == "number" and not place:
            centres[entry] = columns[index].centre + centres[entry] * columns[index].scale
            scales[entry] *= columns[index].scale
    weights = weights / scales
    intercepts = model.bias.cpu().double().numpy() - np.bincount(outputs, weights * centres, n_outputs)
    return RawWeights(outputs, inputs, weights, intercepts)


def named_weights(model: ModelParts) -> list[list[tuple[str, float]]]:
    """For each output: its intercept, and then its weights in the order of the inputs."""
    raw, encoder = raw_weights(model), model.encoder
    labels = _labels(model, raw)
    by_output: list[dict[tuple[int, str], float]] = [{(-1, INTERCEPT): each} for each in raw.intercepts.tolist()]
    starts = zip(encoder.columns or (), offsets(encoder.columns or ()), strict=False)
    filled = {start: column for column, start in starts if column.flags_missing and column.fill}
    entries = zip(raw.outputs.tolist(), raw.inputs.tolist(), labels, raw.weights.tolist(), strict=True)
    for output, each, label, weight in entries:
        terms = by_output[output]
        terms[each, label] = terms.get((each, label), 0.0) + weight
        if each in filled:  # the value that fills a hole goes into the weight of "is missing"
            terms[each + 1, filled[each].input_name(1)] = weight * filled[each].fill
    return [[(label, weight) for (_, label), weight in terms.items()] for terms in by_output]


def summary(model: ModelParts) -> str:
    raw, encoder, (n_outputs, n_inputs) = raw_weights(model), model.encoder, model.live.shape
    labels, (means, deviations) = _labels(model, raw), _usual_values(model, raw)
    strengths = abs(raw.weights) * np.where(
        np.isnan(deviations), 1, 2 * deviations
    )  # a number's usual range, or 0 to 1
    lines = [
        f"{model.loss.name} loss; {len(raw.weights):,} of {n_outputs * n_inputs:,} weights are in use{_remarks(model)}"
    ]
    for output, name in enumerate(output_names(model)):
        own = np.flatnonzero(raw.outputs == output)
        own = own[np.argsort(-strengths[own], kind="stable")]
        # Terms that cancel one another need more digits than their sum.
        cancelled = max(abs(raw.intercepts[output]), np.nansum(abs(raw.weights * means)[own]))
        more = math.log10(max(1, cancelled / strengths[own].max())) if len(own) and strengths[own].max() else 0
        is_known = encoder.reading.usual is not None or not model.loss.has_raw_units
        digits = min(_DIGITS + math.ceil(more) + (0 if is_known else 2), 15)
        numbers = [f"{weight:+.{digits}g}" for weight in (raw.intercepts[output], *raw.weights[own])]
        width, names = max(map(len, numbers)), [INTERCEPT, *(labels[each] for each in own)]
        lines += ["", printable(name)]
        lines += [f"  {number:>{width}}  {printable(label)}" for number, label in zip(numbers, names, strict=True)]
    return "\n".join(lines)


def _labels(model: ModelParts, raw: RawWeights) -> list[str]:
    labels, cut = input_labels(model.encoder, raw.inputs.tolist()), model.encoder.input_cut
    if cut is None:
        return labels
    cuts = cut.cpu().expand(model.live.shape[1])[raw.inputs].tolist()
    return [f"{label} > {each:g}" for label, each in zip(labels, cuts, strict=True)]


def _usual_values(model: ModelParts, raw: RawWeights) -> np.ndarray:
    """The mean and the deviation of each entry's input, or NaN."""
    usual, encoder = model.encoder.reading.usual or {}, model.encoder
    if encoder.input_mean is not None and encoder.input_std is not None:
        parts = encoder.input_mean, encoder.input_std
        return np.array([part.cpu().double().expand(model.live.shape[1]).numpy()[raw.inputs] for part in parts])
    return np.array([usual.get(str(each), [np.nan] * 2) for each in raw.inputs.tolist()], float).reshape(-1, 2).T


def _remarks(model: ModelParts) -> str:
    unused = set(unused_columns(model.encoder, model.live.columns.unique().tolist()))
    columns = [column for column in model.encoder.columns or () if column.name not in unused]
    fills = [
        f"a missing {printable(column.name)} is filled in with {column.fill:.12g}"
        for column in columns
        if column.flags_missing
    ]
    held = ["numbers are held within their training range"] * any(column.limits for column in columns)
    return "".join(f"; {remark}" for remark in fills + held)
