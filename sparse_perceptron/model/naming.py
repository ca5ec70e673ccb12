"""A model's weights in the units of the raw columns, and under the names that its user knows."""

from typing import NamedTuple

import numpy as np

from ..common.text import printable
from ..data.arrays import entry_rows
from ..preprocessing.columns import locate, offsets
from ..preprocessing.encoder import input_labels
from .files import ModelParts

INTERCEPT = "(intercept)"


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
        if columns[index].kind == "number" and not place:
            centres[entry] = columns[index].centre + centres[entry] * columns[index].scale
            scales[entry] *= columns[index].scale
    weights = weights / scales
    intercepts = model.bias.cpu().double().numpy() - np.bincount(outputs, weights * centres, n_outputs)
    return RawWeights(outputs, inputs, weights, intercepts)


def named_weights(model: ModelParts) -> list[list[tuple[str, float]]]:
    """For each output: its intercept, and then its weights in the order of the inputs."""
    raw, encoder = raw_weights(model), model.encoder
    labels = input_labels(encoder, raw.inputs.tolist())
    if encoder.input_cut is not None:
        cuts = encoder.input_cut.cpu().expand(model.live.shape[1])[raw.inputs].tolist()
        labels = [f"{label} > {cut:g}" for label, cut in zip(labels, cuts, strict=True)]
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
    n_outputs, n_inputs = model.live.shape
    lines = [f"{model.loss.name} loss; {len(model.live.values):,} of {n_outputs * n_inputs:,} weights are in use"]
    for name, terms in zip(output_names(model), named_weights(model), strict=True):
        numbers = [f"{weight:+.4g}" for _, weight in terms]
        width = max(map(len, numbers))
        lines += ["", printable(name)]
        lines += [f"  {number:>{width}}  {printable(label)}" for number, (label, _) in zip(numbers, terms, strict=True)]
    return "\n".join(lines)
