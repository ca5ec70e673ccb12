"""A model's form in a file. docs/storage.md describes it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common import storage
from ..common.options import MAX_LOGISTIC_INPUTS, MAX_WEIGHTS
from ..common.storage import DamagedError
from ..data.arrays import SparseRows
from ..preprocessing.columns import column_settings, offsets, read_column
from ..preprocessing.encoder import SCALING, Encoder
from .building import MOST_DENSE_WEIGHTS, from_live_weights
from .dense import SparsePerceptron, live_entries

_READING_TYPES = {
    **dict.fromkeys(("label_name", "label_column", "label_array", "delimiter", "decimal", "encoding"), str),
    **dict.fromkeys(("label_position", "first_index"), int),
    "file_columns": list,
    "stream": dict,
}
_LIVE_PARTS = ("starts", "columns", "values")


def model_contents(model: SparsePerceptron) -> storage.Contents:
    tensors = {name: getattr(model, name) for name in ("bias", "input_scale", *SCALING)}
    live = model._live_weights()
    parts = {f"weight_{part}": getattr(live, part) for part in _LIVE_PARTS}
    dense_bytes = model.n_inputs * model.n_outputs * live.values.element_size()
    tensors |= parts if sum(part.nbytes for part in parts.values()) < dense_bytes else {"weight": model.weight}
    description: dict[str, Any] = {
        "n_inputs": model.n_inputs,
        "n_outputs": model.n_outputs,
        "multilabel": model.multilabel,
        "input_names": model.input_names,
        "class_names": model.class_names,
        "reading": model.encoder.reading,
    }
    if model.logistic:
        description["logistic"] = True
    if (columns := model.encoder.columns) is not None:
        description["columns"] = list(map(column_settings, columns))
    arrays = {name: _as_array(tensor) for name, tensor in tensors.items() if tensor is not None}
    return storage.Contents(arrays, {"model": description}, version=2 if model.logistic or columns else 1)


def read_model(contents: storage.Contents, kind: type[SparsePerceptron] = SparsePerceptron) -> SparsePerceptron:
    """Nothing is allocated on the word of the settings until the tensors have borne it out."""
    description, encoder = contents.settings["model"], read_encoder(contents)
    n_inputs, n_outputs = description["n_inputs"], description["n_outputs"]
    logistic = _entry(description, "logistic", bool, default=False)
    live, bias = _live_weights(contents, n_inputs, n_outputs), _floats(contents, "bias", (n_outputs,))
    dtype = torch.float64 if logistic and bias.dtype == torch.float64 else torch.float32
    compact = n_inputs * n_outputs > (MOST_DENSE_WEIGHTS if logistic else MAX_WEIGHTS)
    model = from_live_weights(live._replace(values=live.values.to(dtype)), bias.to(dtype), compact=compact)
    if not isinstance(model, kind):  # a subclass, whose own `load` was called
        model, plain = kind(n_inputs, n_outputs).to(dtype), model
        model.weight.data, model.bias.data = plain.weight.data, plain.bias.data
    model.input_scale.copy_(_floats(contents, "input_scale", ()))
    model.encoder, model.logistic = encoder, logistic
    model.multilabel = description["multilabel"] and n_outputs > 1
    return model


def read_encoder(contents: storage.Contents) -> Encoder:
    """Also checks the sizes in the settings."""
    description = contents.settings["model"]
    n_inputs, n_outputs = (_entry(description, name, int) for name in ("n_inputs", "n_outputs"))
    if not (0 < n_inputs <= MAX_LOGISTIC_INPUTS and n_outputs > 0):
        raise DamagedError(f"no model has {n_inputs:,} inputs and {n_outputs:,} outputs")
    _entry(description, "multilabel", bool)
    _floats(contents, "bias", (n_outputs,))
    if "weight" in contents.arrays:
        _floats(contents, "weight", (n_outputs, n_inputs))
    shapes = {"input_cut": [(), (1,), (n_inputs,)], "input_mean": [(), (n_inputs,)], "input_std": [(), (n_inputs,)]}
    scaling = {name: _floats(contents, name, *shapes[name]) for name in SCALING if name in contents.arrays}
    if "input_std" in scaling and not scaling["input_std"].all():
        raise DamagedError("input_std holds a 0")
    columns = tuple(map(read_column, _entry(description, "columns", list, default=[]))) or None
    if columns and (offsets(columns)[-1], [each.name for each in columns]) != (n_inputs, description["input_names"]):
        raise DamagedError("its columns do not add up to its inputs")
    return Encoder(
        columns=columns,
        input_names=_names(description, "input_names", {len(columns) if columns else n_inputs}),
        class_names=_names(description, "class_names", {n_outputs, max(2, n_outputs)}),
        reading=_reading(description),
        **scaling,
    )


def _entry(description: dict[str, Any], name: str, kind: type, default: object = None) -> Any:
    value = description.get(name, default)
    if type(value) is not kind:
        raise DamagedError(f"{name} is {str(value)[:40]!r}, where {kind.__name__} is expected")
    return value


def _reading(description: dict[str, Any]) -> dict[str, Any]:
    reading = _entry(description, "reading", dict)
    for name, kind in _READING_TYPES.items():
        if reading.get(name) is not None:
            _entry(reading, name, kind)
    is_in_range = reading.get("first_index", 0) in (0, 1) and (reading.get("label_position") or 0) >= 0
    are_names = all(type(name) is str for name in reading.get("file_columns", [""]) or [None])
    if not (is_in_range and are_names and reading.get("decimal") in (None, ".", ",")):
        raise DamagedError("its record of the training file is out of range")
    return reading


def _names(description: dict[str, Any], name: str, lengths: set[int]) -> list[str] | None:
    if description[name] is None:
        return None
    names = _entry(description, name, list)
    if len(names) not in lengths:
        raise DamagedError(f"it has {len(names):,} {name}, where {max(lengths):,} are expected")
    if not all(isinstance(each, str | int | float) for each in names):
        raise DamagedError(f"{name} holds something other than text")
    return names


def _floats(contents: storage.Contents, name: str, *shapes: tuple[int, ...]) -> Tensor:
    array = contents.arrays[name]
    if array.shape not in shapes:
        raise DamagedError(f"{name} has shape {list(array.shape)}, where its settings call for {list(shapes[-1])}")
    if array.dtype.kind not in ("iuf" if name in SCALING else "f") or not np.isfinite(array).all():
        raise DamagedError(f"{name} holds something other than finite numbers")
    return torch.from_numpy(array)


def _live_weights(contents: storage.Contents, n_inputs: int, n_outputs: int) -> SparseRows:
    if "weight" in contents.arrays:
        return live_entries(torch.from_numpy(contents.arrays["weight"]))
    starts, columns = contents.arrays["weight_starts"], contents.arrays["weight_columns"]
    values = _floats(contents, "weight_values", (columns.size,))
    if starts.shape != (n_outputs + 1,) or columns.ndim != 1 or {starts.dtype.kind, columns.dtype.kind} != {"i"}:
        raise DamagedError("weight_starts or weight_columns has the wrong shape or type")
    is_in_order = starts[0] == 0 and starts[-1] == len(columns) and (starts[1:] >= starts[:-1]).all()
    if not is_in_order or ((columns < 0) | (columns.astype(np.int64) >= n_inputs)).any():
        raise DamagedError("its live weights point outside its shape")
    return SparseRows(torch.from_numpy(starts).long(), torch.from_numpy(columns), values, (n_outputs, n_inputs))


def _as_array(tensor: Tensor) -> np.ndarray:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)
