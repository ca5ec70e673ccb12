"""A model's parts, with its live weights as a CSR matrix, and their form in a file. docs/storage.md describes it."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..common import storage
from ..common.checks import MAX_LOGISTIC_INPUTS, MAX_WEIGHTS
from ..common.sparse import is_sound_compressed
from ..common.storage import DamagedError
from ..data.arrays import SparseRows, expanded
from ..losses import LOSSES, Loss, choose_loss
from ..preprocessing.columns import column_settings, offsets, read_column, read_term
from ..preprocessing.encoder import SCALING, Encoder
from ..preprocessing.reading import Reading

_MOST_DENSE_RAW_WEIGHTS = 2**20
_LIVE_PARTS = ("starts", "columns", "values")


class ModelParts(NamedTuple):
    live: SparseRows  # [outputs, inputs]
    bias: Tensor  # its type is the model's
    loss: Loss
    encoder: Encoder
    input_scale: Tensor

    @property
    def is_too_wide_for_dense(self) -> bool:
        """The perceptron rules hold a dense matrix anyway."""
        n_outputs, n_inputs = self.live.shape
        return n_outputs * n_inputs > (_MOST_DENSE_RAW_WEIGHTS if self.loss.has_raw_units else MAX_WEIGHTS)


def live_entries(weight: Tensor) -> SparseRows:
    live = weight != 0
    return SparseRows(
        starts=nn.functional.pad(live.sum(1).cumsum(0), (1, 0)),
        columns=live.nonzero()[:, 1].to(column_type(weight.shape[1])),
        values=weight[live],
        shape=(weight.shape[0], weight.shape[1]),
    )


def column_type(n_inputs: int) -> torch.dtype:
    return torch.int16 if n_inputs <= 2**15 else torch.int32


def model_contents(model: ModelParts) -> storage.Contents:
    live, encoder, (n_outputs, n_inputs) = model.live, model.encoder, model.live.shape
    tensors = {name: getattr(encoder, name) for name in SCALING} | {
        "bias": model.bias,
        "input_scale": model.input_scale,
    }
    parts = {f"weight_{part}": getattr(live, part) for part in _LIVE_PARTS}
    if sum(part.nbytes for part in parts.values()) < n_inputs * n_outputs * live.values.element_size():
        tensors |= parts
    else:
        tensors["weight"] = expanded(live.starts, live.columns, live.values, n_inputs)
    description: dict[str, Any] = {
        "n_inputs": n_inputs,
        "n_outputs": n_outputs,
        "multilabel": model.loss.multilabel,
        "input_names": encoder.input_names,
        "class_names": encoder.class_names,
        "reading": encoder.reading.settings(),
    }
    if model.loss.has_probabilities:
        description["logistic"] = True
    if model.loss.format_version > 2:  # the two flags name the older ones
        description["loss"] = model.loss.name
    if encoder.columns is not None:
        description["columns"] = list(map(column_settings, encoder.columns))
    if encoder.terms:
        description["terms"] = [list(map(list, term)) for term in encoder.terms]
    arrays = {name: _as_array(tensor) for name, tensor in tensors.items() if tensor is not None}
    version = max([model.loss.format_version, *(column.format_version for column in encoder.columns or ())])
    return storage.Contents(arrays, {"model": description}, version)


def read_model(contents: storage.Contents) -> ModelParts:
    """Nothing is allocated on the word of the settings until the tensors have borne it out."""
    description, encoder = contents.settings["model"], read_encoder(contents)
    n_inputs, n_outputs, loss = description["n_inputs"], description["n_outputs"], read_loss(description)
    live, bias = _live_weights(contents, n_inputs, n_outputs), _floats(contents, "bias", (n_outputs,))
    dtype = torch.float64 if loss.has_raw_units and bias.dtype == torch.float64 else torch.float32
    live = live._replace(values=live.values.to(dtype))
    return ModelParts(live, bias.to(dtype), loss, encoder, _floats(contents, "input_scale", ()))


def read_loss(description: dict[str, Any]) -> Loss:
    name = description.get("loss", None if _entry(description, "logistic", bool, default=False) else "perceptron")
    if "loss" in description and str(name) not in LOSSES:
        raise DamagedError(f"it names the unknown loss {str(name)[:40]!r}")
    n_outputs = description["n_outputs"]
    return choose_loss(name, n_outputs, multilabel=description["multilabel"] and n_outputs > 1)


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
    n_plain = offsets(columns or ())[-1]
    terms = tuple(read_term(each, n_plain) for each in _entry(description, "terms", list, default=[]))
    if columns and (n_plain + len(terms), [each.name for each in columns]) != (n_inputs, description["input_names"]):
        raise DamagedError("its columns do not add up to its inputs")
    return Encoder(
        columns=columns,
        terms=terms,
        input_names=_names(description, "input_names", {len(columns) if columns else n_inputs}),
        class_names=_names(description, "class_names", {n_outputs, max(2, n_outputs)}),
        reading=Reading.of(_entry(description, "reading", dict)),
        n_inputs=n_inputs,
        **scaling,
    )


def _entry(description: dict[str, Any], name: str, kind: type, default: object = None) -> Any:
    value = description.get(name, default)
    if type(value) is not kind:
        raise DamagedError(f"{name} is {str(value)[:40]!r}, where {kind.__name__} is expected")
    return value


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
    if starts[-1] != len(columns) or not is_sound_compressed(starts, columns, len(values), (n_outputs, n_inputs)):
        raise DamagedError("its live weights point outside its shape")
    return SparseRows(torch.from_numpy(starts).long(), torch.from_numpy(columns), values, (n_outputs, n_inputs))


def _as_array(tensor: Tensor) -> np.ndarray:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)
