"""A model for other programs: its live weights by name, or an ONNX graph. Both are in the units of the raw columns."""

import json
from importlib.util import find_spec

import numpy as np

from ..common.text import csv_bytes, spreadsheet_safe
from ..preprocessing.columns import locate
from .building import suits_single
from .linear import SparsePerceptron
from .naming import named_weights, output_names, raw_weights

_MOST_ONNX_BYTES = 2**31 - 2**24


def weights_as_csv(model: SparsePerceptron) -> bytes:
    parts = model._parts()
    rows: list[list[object]] = [["target" if parts.loss.is_regression else "class", "input", "weight"]]
    for name, terms in zip(output_names(parts), named_weights(parts), strict=True):
        rows += [[spreadsheet_safe(name), spreadsheet_safe(label), weight] for label, weight in terms]
    return csv_bytes(rows)


def as_onnx(model: SparsePerceptron) -> bytes:
    """It takes the numeric columns as `x`, and gives `scores`, and where it has them `label` and `probabilities`."""
    columns = model.encoder.columns or ()
    if model.encoder.terms or any(column.limits for column in columns):
        raise ValueError("ONNX export cannot hold the terms of an expanded model; export the weights to a .csv file")
    if others := [column.name for column in columns if column.kind != "number"]:
        raise ValueError(
            f"ONNX export takes numeric columns only, and lacks the encoding of categories and text such as "
            f"{others[0]!r}; export the weights to a .csv file, or use the model from Python"
        )
    if find_spec("onnx") is None:
        raise ValueError('ONNX export needs the package onnx; pip install ".[onnx]" brings it')
    from .onnx_graph import Graph

    raw = raw_weights(model._parts())
    used, slots = np.unique(raw.inputs, return_inverse=True)
    if 8 * len(used) * model.n_outputs > _MOST_ONNX_BYTES:
        raise ValueError("this model is too large for an ONNX file; export the weights to a .csv file")
    graph = Graph(len(columns) or model.n_inputs, is_double=_needs_double(model, used))
    if columns:
        places = locate(columns, used.tolist())
        x = graph.gathered([index for index, _ in places])
        x = graph.filled(x, [columns[index].fill for index, _ in places], [bool(place) for _, place in places])
    else:
        x = graph.gathered(used.tolist())
    if model.input_cut is not None:
        x = graph.above(x, model.input_cut.cpu().double().expand(model.n_inputs).numpy()[used])
    matrix = graph.matrix((len(used), model.n_outputs), slots * model.n_outputs + raw.outputs, raw.weights)
    graph.add_outputs(x, matrix, raw.intercepts, model._loss)
    names = {"input_names": model.input_names, "class_names": model.class_names}
    return graph.serialised({key: json.dumps(value) for key, value in names.items() if value is not None})


def _needs_double(model: SparsePerceptron, used: np.ndarray) -> bool:
    """Also a float32 model does, if it first takes a large offset from a column."""
    if model.input_mean is None or model.input_std is None:
        return model.bias.element_size() == 8
    mean, std = (
        each.cpu().double().abs().expand(model.n_inputs).numpy()[used] for each in (model.input_mean, model.input_std)
    )
    suits = suits_single((mean / std).max(initial=0), abs(np.log10(std)).max(initial=0))
    return model.bias.element_size() == 8 or not suits
