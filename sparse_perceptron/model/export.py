"""A model for other programs: its live weights by name, or an ONNX graph. Both are in the units of the raw columns."""

import csv
import io
import json
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from ..common.text import printable, spreadsheet_safe
from ..data.arrays import entry_rows
from ..preprocessing.columns import locate, offsets
from ..preprocessing.encoder import input_labels
from .linear import SparsePerceptron

INTERCEPT = "(intercept)"
_MOST_ONNX_BYTES = 2**31 - 2**24


class RawWeights(NamedTuple):
    """A score is its intercept plus weight * value over its entries, with 0 for a value that is missing."""

    outputs: np.ndarray
    inputs: np.ndarray
    weights: np.ndarray
    intercepts: np.ndarray


def output_names(model: SparsePerceptron) -> list[str]:
    """A single output answers for the second of two classes."""
    if model._loss.is_regression:
        return model.encoder.classes or (["y"] if model.n_outputs == 1 else [f"y{k}" for k in range(model.n_outputs)])
    return list(map(str, model.class_names or range(max(2, model.n_outputs))))[-model.n_outputs :]


def raw_weights(model: SparsePerceptron) -> RawWeights:
    live = model._live_weights()
    outputs, inputs = entry_rows(live.starts, len(live.values)).cpu().numpy(), live.columns.long().cpu().numpy()
    weights = live.values.double().cpu().numpy() * float(model.input_scale)
    centres, scales = np.zeros(len(inputs)), np.ones(len(inputs))
    if model.input_mean is not None and model.input_std is not None:
        centres, scales = (
            part.cpu().double().expand(model.n_inputs).numpy()[inputs] for part in (model.input_mean, model.input_std)
        )
    columns = model.encoder.columns or ()
    for entry, (index, place) in enumerate(locate(columns, inputs.tolist()) if columns else ()):
        if columns[index].kind == "number" and not place:
            centres[entry] = columns[index].centre + centres[entry] * columns[index].scale
            scales[entry] *= columns[index].scale
    weights = weights / scales
    intercepts = model.bias.double().numpy(force=True) - np.bincount(outputs, weights * centres, model.n_outputs)
    return RawWeights(outputs, inputs, weights, intercepts)


def weights_as_csv(model: SparsePerceptron) -> bytes:
    raw, encoder = raw_weights(model), model.encoder
    labels = input_labels(encoder, raw.inputs.tolist())
    if model.input_cut is not None:
        cuts = model.input_cut.cpu().expand(model.n_inputs)[raw.inputs].tolist()
        labels = [f"{label} > {cut:g}" for label, cut in zip(labels, cuts, strict=True)]
    by_output: list[dict[tuple[int, str], float]] = [{(-1, INTERCEPT): each} for each in raw.intercepts.tolist()]
    entries = zip(raw.outputs.tolist(), raw.inputs.tolist(), labels, raw.weights.tolist(), strict=True)
    numbers = {
        start: column
        for column, start in zip(encoder.columns or (), offsets(encoder.columns or ()), strict=False)
        if column.flags_missing and column.fill
    }
    for output, each, label, weight in entries:
        terms = by_output[output]
        terms[each, label] = terms.get((each, label), 0.0) + weight
        if each in numbers:  # the value that fills a hole goes into the weight of "is missing"
            terms[each + 1, numbers[each].input_name(1)] = weight * numbers[each].fill
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["target" if model._loss.is_regression else "class", "input", "weight"])
    for name, terms in zip(output_names(model), by_output, strict=True):
        writer.writerows([_cell(name), _cell(label), weight] for (_, label), weight in terms.items())
    return text.getvalue().encode()


def as_onnx(model: SparsePerceptron) -> bytes:
    """It takes the numeric columns as `x`, and gives `scores`, and where it has them `label` and `probabilities`."""
    columns = model.encoder.columns or ()
    if others := [column.name for column in columns if column.kind != "number"]:
        raise ValueError(
            f"ONNX export takes numeric columns only, and lacks the encoding of categories and text such as "
            f"{others[0]!r}; export the weights to a .csv file, or use the model from Python"
        )
    if find_spec("onnx") is None:
        raise ValueError('ONNX export needs the package onnx; pip install ".[onnx]" brings it')
    from .onnx_graph import Graph

    raw = raw_weights(model)
    used, slots = np.unique(raw.inputs, return_inverse=True)
    if 8 * len(used) * model.n_outputs > _MOST_ONNX_BYTES:
        raise ValueError("this model is too large for an ONNX file; export the weights to a .csv file")
    matrix = np.zeros((len(used), model.n_outputs))
    matrix[slots, raw.outputs] = raw.weights
    graph = Graph(len(columns) or model.n_inputs, is_double=model.bias.element_size() == 8)
    if columns:
        places = locate(columns, used.tolist())
        x = graph.gathered([index for index, _ in places])
        x = graph.filled(x, [columns[index].fill for index, _ in places], [bool(place) for _, place in places])
    else:
        x = graph.gathered(used.tolist())
    if model.input_cut is not None:
        x = graph.above(x, model.input_cut.cpu().double().expand(model.n_inputs).numpy()[used])
    graph.add_outputs(x, matrix, raw.intercepts, model._loss)
    names = {"input_names": model.input_names, "class_names": model.class_names}
    return graph.serialised({key: json.dumps(value) for key, value in names.items() if value is not None})


def _cell(text: str) -> str:
    return spreadsheet_safe(printable(text))
