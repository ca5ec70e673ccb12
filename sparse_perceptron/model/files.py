"""A model's form in a file. docs/storage.md describes it."""

import numpy as np
import torch
from torch import Tensor

from ..common import storage
from ..data.arrays import expanded
from ..data.encoder import SCALING, Encoder
from .dense import SparsePerceptron

_LIVE_PARTS = ("starts", "columns", "values")


def model_contents(model: SparsePerceptron) -> storage.Contents:
    tensors = {name: getattr(model, name) for name in ("bias", "input_scale", *SCALING)}
    live = model._live_weights()
    parts = {f"weight_{part}": getattr(live, part) for part in _LIVE_PARTS}
    dense_bytes = model.n_inputs * model.n_outputs * live.values.element_size()
    tensors |= parts if sum(part.nbytes for part in parts.values()) < dense_bytes else {"weight": model.weight}
    description = {
        "n_inputs": model.n_inputs,
        "n_outputs": model.n_outputs,
        "multilabel": model.multilabel,
        "input_names": model.input_names,
        "class_names": model.class_names,
        "reading": model.encoder.reading,
    }
    arrays = {name: _as_array(tensor) for name, tensor in tensors.items() if tensor is not None}
    return storage.Contents(arrays, {"model": description})


def read_model(contents: storage.Contents, kind: type[SparsePerceptron] = SparsePerceptron) -> SparsePerceptron:
    description = contents.settings["model"]
    model = kind(description["n_inputs"], description["n_outputs"])
    model.multilabel = description["multilabel"]
    model.encoder = read_encoder(contents)
    # Names with a dot belong to the trainer.
    tensors = {name: torch.from_numpy(array) for name, array in contents.arrays.items() if "." not in name}
    try:
        if "weight" not in tensors:
            starts, columns, values = (tensors.pop(f"weight_{part}") for part in _LIVE_PARTS)
            tensors["weight"] = expanded(starts, columns, values, model.n_inputs)
        model.load_state_dict(tensors)
    except RuntimeError as error:
        raise KeyError(" ".join(str(error).split())) from None
    return model


def read_encoder(contents: storage.Contents) -> Encoder:
    description = contents.settings["model"]
    return Encoder(
        input_names=description["input_names"],
        class_names=description["class_names"],
        reading=description["reading"],
        **{name: torch.from_numpy(contents.arrays[name]) for name in SCALING if name in contents.arrays},
    )


def _as_array(tensor: Tensor) -> np.ndarray:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)
