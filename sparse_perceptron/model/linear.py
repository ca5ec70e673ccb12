"""A trained model as a torch module, in two forms: with a dense matrix, and with its live weights alone."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from ..common import storage
from ..common.checks import check_int
from ..common.files import PathLike
from ..common.modes import ordinary_tensors, own_precision
from ..common.sparse import is_sound_compressed
from ..common.text import warn_the_caller
from ..data.arrays import Inputs, Rows, SparseRows, answer_for, as_rows, dense_blocks, entry_rows, expanded, is_sparse
from ..losses import Loss, PerceptronLoss, choose_loss
from ..preprocessing.encoder import SCALING, Encoder, align_columns, has_bare_columns, user_labels
from ..preprocessing.scaling import rescaled
from .files import ModelParts, column_type, live_entries, model_contents, read_model
from .naming import summary

if TYPE_CHECKING:
    from .kernels import LiveScorer

# Rows are scored in blocks of about this many values, so that bytes never become floats all at once.
BLOCK_VALUES = 2**19
# Where `predict` and `evaluate` read only the inputs in use; docs/benchmarks.md has the measurements.
_GATHER_MOST_SHARE = 1 / 6
_GATHER_FEWEST_ROWS = 1024  # so that looking for those inputs costs little beside the scores
_GATHER_FEWEST_VALUES = 2**22
# A state dict has the number of its loss and `multilabel` as a tensor, since safetensors holds nothing else.
_LOSS_KEY, _STORED_LOSSES = "loss_kind", ("perceptron", "sigmoid", "softmax", "squared")


class SparsePerceptron(nn.Module):
    """Perceptrons that read the same inputs: scores = (x * input_scale) @ weight.T + bias, for x [rows, inputs].

    The parameters do not require gradients, so an optimiser around the model leaves its zeros alone.

    Attributes:
        weight: [n_outputs, n_inputs]; in units of the mean weight magnitude, or under any `loss` but
            "perceptron" in those of the raw columns.
        bias: [n_outputs]; a fixed threshold h appears here as -h.
        input_mean, input_std, input_cut, input_names, class_names: those of `encoder`, which the model applies.
        multilabel: whether `predict` answers for each output on its own.
        logistic: whether the scores are logits, as the logistic rule learns them.

    >>> model = SparsePerceptron(n_inputs=3, n_outputs=2)
    >>> model.weight[1, 0] = 2.5
    >>> model([[2, 7, 7]]).tolist(), model.predict([[2, 7, 7]]).tolist()
    ([[0.0, 5.0]], [1])
    """

    weight: Tensor
    input_scale: Tensor
    input_cut: Tensor | None
    input_mean: Tensor | None
    input_std: Tensor | None

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.n_inputs = check_int("n_inputs", n_inputs)
        self.n_outputs = check_int("n_outputs", n_outputs)
        self._loss: Loss = PerceptronLoss()
        with ordinary_tensors():
            self.bias = nn.Parameter(torch.zeros(self.n_outputs, dtype=torch.float32), requires_grad=False)
            self.register_buffer("input_scale", torch.ones((), dtype=torch.float32))
            # The encoder's tensors are buffers, so that they move, export and load with the weights.
            for name in SCALING:
                self.register_buffer(name, None)
            self._encoder = Encoder()
            self._make_weights()

    @property
    def encoder(self) -> Encoder:
        """The names and the scaling of the inputs."""
        return replace(self._encoder, n_inputs=self.n_inputs, **{name: getattr(self, name) for name in SCALING})

    @encoder.setter
    def encoder(self, encoder: Encoder) -> None:
        for name in SCALING:
            tensor = getattr(encoder, name)
            with ordinary_tensors():
                setattr(self, name, None if tensor is None else tensor.to(self.bias.device, copy=True))
        self._encoder = replace(
            encoder,
            input_names=copy(encoder.input_names),
            class_names=copy(encoder.class_names),
            input_cut=None,
            input_mean=None,
            input_std=None,
        )

    @property
    def loss(self) -> str:
        """What it was trained under: "perceptron", "sigmoid", "softmax" or "squared"."""
        return self._loss.name

    @property
    def multilabel(self) -> bool:
        return self._loss.multilabel

    @multilabel.setter
    def multilabel(self, multilabel: bool) -> None:
        self._set_kind(logistic=self.logistic, multilabel=multilabel)

    @property
    def logistic(self) -> bool:
        return self._loss.has_probabilities

    @logistic.setter
    def logistic(self, logistic: bool) -> None:
        self._set_kind(logistic=logistic, multilabel=self.multilabel)

    @property
    def input_names(self) -> list[str] | None:
        return self._encoder.input_names

    @input_names.setter
    def input_names(self, names: list[str] | None) -> None:
        self._encoder = replace(self._encoder, input_names=names)

    @property
    def class_names(self) -> list[str] | None:
        return self._encoder.class_names

    @class_names.setter
    def class_names(self, names: list[str] | None) -> None:
        self._encoder = replace(self._encoder, class_names=names)

    @property
    def sparsity(self) -> float:
        """The fraction of weights that are exactly 0."""
        size = self.n_inputs * self.n_outputs
        return (size - int(self._stored_weights().count_nonzero())) / size

    @property
    def mean_weight(self) -> float:
        """The mean magnitude of the weights, which the perceptron rules hold near 1."""
        sizes = self._stored_weights().detach().cpu().double().abs()
        return float(sizes.numpy().sum() / (self.n_inputs * self.n_outputs))

    def forward(self, x: Inputs) -> Tensor:
        """Scores, [examples, outputs]; an output fires where its score is above 0.

        A dense tensor passes as through any layer: unchecked, differentiable, and on the module's device. A model on
        the CPU takes a GPU's tensor too, and answers there.
        """
        if not isinstance(x, Tensor) or is_sparse(x):
            return self._answers(x, lambda scores: scores)
        if self.bias.is_cpu and not (x.is_cpu or x.is_meta):
            return answer_for(x, self.forward(x.cpu()))
        x = _flat_images(x, self.n_inputs)
        if x.shape[-1:] != (self.n_inputs,):
            raise ValueError(f"x must have shape [examples, {self.n_inputs} inputs], not {tuple(x.shape)}")
        return self._dense_scores(self._rescaled(x))

    @torch.no_grad()
    def predict(self, x: Inputs) -> Tensor:
        """The class with the largest score. A single output gives 0 or 1, and a multi-label model a 0/1 matrix.

        A regression gives its values: [rows] for one target, and else [rows, targets].
        """
        return self._answers(x, self._loss.decision)

    @torch.no_grad()
    def predict_proba(self, x: Inputs) -> Tensor:
        """Of a logistic model: [examples, classes], with two columns for a single output, or one for each label."""
        if not self._loss.has_probabilities:
            raise ValueError(f"the {self.loss} loss gives no probabilities, as the logistic rule does; use predict")
        return self._answers(x, self._loss.probabilities)

    def predict_labels(self, x: Inputs) -> np.ndarray:
        """The classes as they were named in training. A multi-label model and a regression answer as in `predict`."""
        predictions = self.predict(x).cpu().numpy()
        if self._loss.is_regression or self.multilabel or self.class_names is None:
            return predictions
        return user_labels(self._encoder)[predictions]

    def summary(self) -> str:
        """Each output's weights by name, the strongest first, in the units of the raw columns."""
        return summary(self._parts())

    def compact(self) -> "CompactPerceptron":
        """A copy that stores and scores only the live weights."""
        return CompactPerceptron(self)

    def to_linear(self) -> nn.Linear:
        """A trainable layer with the same scores, on the same device. The scaling of x goes into its weights."""
        if self.input_cut is not None or not has_bare_columns(self._encoder):
            raise ValueError("this model first binarises or encodes its columns, which a linear layer cannot do")
        with ordinary_tensors():
            weight, bias = self.weight.detach() * self.input_scale, self.bias.detach().clone()
            if self.input_mean is not None and self.input_std is not None:
                weight = weight / self.input_std
                bias = bias - (weight * self.input_mean).sum(1)
            linear = nn.Linear(self.n_inputs, self.n_outputs, device="meta")  # which draws no random numbers
            linear.weight, linear.bias = nn.Parameter(weight), nn.Parameter(bias)
        linear.register_forward_pre_hook(_as_the_layers_rows)
        return linear

    def save(self, path: PathLike) -> None:
        """Write a safetensors file. A crash leaves the old file or the new one."""
        storage.write(path, model_contents(self._parts()))

    @classmethod
    def load(cls, path: PathLike) -> "SparsePerceptron":
        """Open a saved model, or the model in a checkpoint, on the CPU."""
        with storage.read(path) as contents:
            parts = read_model(contents)
            model = from_parts(parts)
        if not isinstance(model, cls):  # a subclass, whose own `load` was called
            with torch.device("cpu"):
                model = cls(model.n_inputs, model.n_outputs).to(parts.bias.dtype)
            model._take(parts)
        return model

    def extra_repr(self) -> str:
        return f"n_inputs={self.n_inputs}, n_outputs={self.n_outputs}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_encoder" not in state:  # pickled in format version 1
            names = {name: state.pop(name) for name in ("input_names", "class_names")}
            state["_encoder"] = Encoder(**names, reading=state.pop("_reading"))
        if "_loss" not in state:  # or in version 2
            loss = None if state.pop("logistic", False) else "perceptron"
            state["_loss"] = choose_loss(loss, state["n_outputs"], multilabel=state.pop("multilabel", False))
        super().__setstate__(state)

    def __setattr__(self, name: str, value: Any) -> None:
        """`torch.export` miscounts the buffers if one that is None comes before another."""
        super().__setattr__(name, value)
        if name in vars(self).get("_buffers", ()):
            for unset in [each for each, buffer in self._buffers.items() if buffer is None]:
                self._buffers[unset] = self._buffers.pop(unset)

    def _set_kind(self, *, logistic: bool, multilabel: bool) -> None:
        if not self._loss.is_regression:
            self._loss = choose_loss(None if logistic else "perceptron", self.n_outputs, multilabel=multilabel)
        elif logistic or multilabel:
            raise ValueError("this model is a regression, which is neither logistic nor multilabel")

    def _make_weights(self) -> None:
        zeros = torch.zeros(self.n_outputs, self.n_inputs, dtype=torch.float32)
        self.weight = nn.Parameter(zeros, requires_grad=False)

    def _parts(self) -> ModelParts:
        return ModelParts(self._live_weights(), self.bias.detach(), self._loss, self.encoder, self.input_scale)

    def _take(self, parts: ModelParts) -> None:
        with ordinary_tensors():
            self.bias.data = parts.bias.clone()
            self.input_scale = parts.input_scale.to(parts.bias, copy=True)
            self._loss, self.encoder = parts.loss, parts.encoder
            self._take_weights(parts.live)

    def _take_weights(self, live: SparseRows) -> None:
        self.weight.data = expanded(live.starts, live.columns, live.values, self.n_inputs)

    def _stored_weights(self) -> Tensor:
        return self.weight

    def _live_weights(self) -> SparseRows:
        return live_entries(self.weight.detach())

    def _answers(self, x: Inputs, from_scores: Callable[[Tensor], Tensor]) -> Tensor:
        with own_precision(self.bias.device):
            return answer_for(x, torch.cat(list(map(from_scores, self._score_blocks(self._checked(x))))))

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if self._has_doubles() and function(self.bias.new_empty(0, dtype=torch.float32)).is_mps:
            warn_the_caller("this model needs float64, which MPS lacks, so it stays on the CPU and computes there")
            return self
        with ordinary_tensors():
            return super()._apply(function, recurse)

    def _has_doubles(self) -> bool:
        return any(tensor.dtype == torch.float64 for tensor in (self.bias, *self.buffers()))

    def _checked(self, x: Inputs) -> Rows:
        x = align_columns(self._encoder, x, self._used_inputs)
        keep_double = (self.input_mean is not None or self.bias.dtype == torch.float64) and not self.bias.is_mps
        return as_rows(x, self.n_inputs, self.bias.device, keep_double=keep_double)

    def _used_inputs(self) -> list[int]:
        return self._live_weights().columns.unique().tolist()

    def _rescaled(self, x: Tensor) -> Tensor:
        return rescaled(x, self.input_cut, self.input_mean, self.input_std, self.bias.dtype)

    def _score_blocks(self, rows: Rows) -> Iterator[Tensor]:
        if isinstance(rows, SparseRows) and self.input_cut is None and self.input_mean is None:
            return iter([self._sparse_scores(rows)])
        if isinstance(rows, Tensor) and (used := self._inputs_to_gather(rows)) is not None:
            return self._gathered_score_blocks(rows, used)
        return (self._dense_scores(self._rescaled(block)) for block in dense_blocks(rows, self._block_rows()))

    def _inputs_to_gather(self, rows: Tensor) -> Tensor | None:
        """Those in use, if it pays to leave out the rest."""
        is_large = len(rows) >= _GATHER_FEWEST_ROWS and rows.numel() >= _GATHER_FEWEST_VALUES
        if not (is_large and rows.is_cpu and self.input_cut is None and self.input_mean is None):
            return None
        used = self.weight.any(0).nonzero()[:, 0]
        return used if len(used) <= _GATHER_MOST_SHARE * self.n_inputs else None

    def _gathered_score_blocks(self, rows: Tensor, used: Tensor) -> Iterator[Tensor]:
        weight = self.weight[:, used]
        for block in rows.split(max(1, BLOCK_VALUES // max(len(used), self.n_outputs))):
            x = block.gather(1, used.expand(len(block), -1))  # on all threads, unlike `index_select`
            yield nn.functional.linear(x.to(weight.dtype) * self.input_scale, weight, self.bias)

    def _block_rows(self) -> int:
        return max(1, BLOCK_VALUES // max(self.n_inputs, self.n_outputs))

    def _dense_scores(self, x: Tensor) -> Tensor:
        return nn.functional.linear(x.to(self.weight.dtype) * self.input_scale, self.weight, self.bias)

    def _sparse_scores(self, rows: SparseRows) -> Tensor:
        table, places = self.weight.T, rows.columns.long()
        if len(places) < self.n_inputs:  # a few rows must not pay for transposing all weights
            table, places = table[places], torch.arange(len(places), device=places.device)
        values = rows.values.to(self.bias.dtype) * self.input_scale
        sums = nn.functional.embedding_bag(
            places, table.contiguous(), rows.starts[:-1], mode="sum", per_sample_weights=values
        )
        return sums + self.bias

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        kind = [_STORED_LOSSES.index(self.loss), self.multilabel]
        destination[prefix + _LOSS_KEY] = torch.tensor(kind, dtype=torch.int64, device=self.bias.device)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Earlier releases stored no loss, which then stays as it is."""
        loss, errors = self._loss, rest[-1]
        if (kind := state_dict.pop(prefix + _LOSS_KEY, None)) is not None:
            number, multilabel = map(round, kind.tolist())  # an average of states has made floats of them
            if not 0 <= number < len(_STORED_LOSSES):
                errors.append(f"{prefix}{_LOSS_KEY} names a loss that this version does not know")
                return
            loss = choose_loss(_STORED_LOSSES[number], self.n_outputs, multilabel=bool(multilabel))
        with ordinary_tensors():
            for name in SCALING:
                stored, own = state_dict.get(prefix + name), getattr(self, name)
                if stored is not None and (own is None or stored.element_size() > own.element_size()):
                    setattr(self, name, torch.empty_like(stored, device=self.bias.device))
        is_double = getattr(state_dict.get(prefix + "bias"), "dtype", None) == torch.float64
        if is_double and (loss.has_raw_units or kind is not None):
            self.double()
        n_errors = len(errors)
        super()._load_from_state_dict(state_dict, prefix, *rest)
        if len(errors) == n_errors:
            self._loss = loss


class CompactPerceptron(SparsePerceptron):
    """A `SparsePerceptron` whose live weights are a CSR matrix: `starts`, `columns` and `values`.

    `starts` is [outputs + 1], and the other two are [live weights].

    >>> dense = SparsePerceptron(n_inputs=3, n_outputs=2)
    >>> dense.weight[1, 2] = 2.5
    >>> CompactPerceptron(dense).columns.tolist()
    [2]
    """

    starts: Tensor
    columns: Tensor
    values: Tensor

    def __init__(self, model: SparsePerceptron) -> None:
        with torch.device(model.bias.device):
            super().__init__(model.n_inputs, model.n_outputs)
        self._take(model._parts())

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        """A dense copy of the weights, made anew on each use."""
        return expanded(self.starts, self.columns, self.values, self.n_inputs)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_scorer": None}  # a copy's arrays would no longer be views

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("_bound", None)  # the scorer's name in format version 1
        super().__setstate__({**state, "_scorer": None})

    def _make_weights(self) -> None:
        for name in ("starts", "columns", "values"):
            self.register_buffer(name, None)
        self._scorer: LiveScorer | None = None

    def _take_weights(self, live: SparseRows) -> None:
        self.starts, self.values = live.starts.clone(), live.values.clone()
        self.columns = live.columns.to(column_type(self.n_inputs), copy=True)

    def _stored_weights(self) -> Tensor:
        return self.values

    def _live_weights(self) -> SparseRows:
        return SparseRows(
            self.starts.clone(), self.columns.clone(), self.values.clone(), (self.n_outputs, self.n_inputs)
        )

    def _inputs_to_gather(self, rows: Tensor) -> Tensor | None:
        return None

    def _block_rows(self) -> int:
        return max(1, 8 * BLOCK_VALUES // max(self.n_inputs, self.n_outputs, len(self.values)))

    def _dense_scores(self, x: Tensor) -> Tensor:
        suits_kernel = x.dtype in (torch.uint8, torch.float32) and self.values.dtype == torch.float32
        array = _untracked_array(x) if suits_kernel else None
        if array is not None:
            scores = self._live_scorer().dense(np.ascontiguousarray(array).reshape(-1, self.n_inputs))
            return torch.from_numpy(scores.reshape(*array.shape[:-1], self.n_outputs))
        terms = x.index_select(-1, self.columns.long()).to(self.values.dtype) * self.input_scale * self.values
        outputs = entry_rows(self.starts, self.values.shape[0]).expand_as(terms)
        return self.bias.expand(*x.shape[:-1], -1).scatter_add(-1, outputs, terms)

    def _sparse_scores(self, rows: SparseRows) -> Tensor:
        starts, columns, values = (part.cpu().numpy() for part in (rows.starts, rows.columns, rows.values))
        return torch.from_numpy(self._live_scorer().sparse(starts, columns, values)).to(self.bias)

    def _live_scorer(self) -> "LiveScorer":
        """It holds views of the weights and an index, which take longer to make than a row takes to score."""
        scorer, buffers = self._scorer, self._buffers
        tensors: Any = buffers["starts"], buffers["columns"], buffers["values"], self.bias, buffers["input_scale"]
        if scorer is None or not scorer.follows(*tensors):
            from .kernels import LiveScorer

            scorer = self._scorer = LiveScorer(self.n_inputs, *tensors)
        return scorer

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._scorer = None
        return super()._apply(function, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if hasattr(destination, "_metadata"):  # no tensor shows the width
            destination._metadata.setdefault(prefix[:-1], {})["n_inputs"] = self.n_inputs

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        metadata, *_, errors = rest
        starts, columns = (state_dict.get(prefix + name, getattr(self, name)) for name in ("starts", "columns"))
        shape = self.n_outputs, self.n_inputs
        fits = is_sound_compressed(starts.numpy(force=True), columns.numpy(force=True), columns.numel(), shape)
        if not fits or metadata.get("n_inputs", self.n_inputs) != self.n_inputs:
            errors.append(f"size mismatch for {prefix}columns: the state is not that of a model of shape {list(shape)}")
            return
        self._scorer = None
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _as_the_layers_rows(linear: nn.Linear, inputs: tuple[Tensor]) -> tuple[Tensor]:
    """A hook, so that a plain layer takes images, and rows of any type."""
    if len(inputs) == 0:  # given by name
        return inputs
    return (_flat_images(inputs[0], linear.in_features).to(linear.weight.dtype),)


def _flat_images(x: Tensor, n_inputs: int) -> Tensor:
    """Where the last axis is the inputs, all before it stay."""
    if x.dim() > 2 and x.shape[-1] != n_inputs and x.flatten(1).shape[1] == n_inputs:
        return x.flatten(1)
    return x


def from_parts(parts: ModelParts) -> SparsePerceptron:
    """Without a dense matrix, where that would be large."""
    n_outputs, n_inputs = parts.live.shape
    model = object.__new__(CompactPerceptron if parts.is_too_wide_for_dense else SparsePerceptron)
    with torch.device(parts.bias.device):  # whatever the default device is
        SparsePerceptron.__init__(model, n_inputs, n_outputs)
    model._take(parts)
    return model


def on_device(model: SparsePerceptron, device: torch.device, encoder: Encoder | None = None) -> SparsePerceptron:
    """With that encoder, if one is given. MPS has no float64, so a model that needs it stays on the CPU."""
    if encoder is not None:
        model = model.cpu() if model.bias.is_mps and encoder.input_mean is not None else model
        model.encoder = encoder
    return model.cpu() if device.type == "mps" and model._has_doubles() else model.to(device)


def _untracked_array(x: Tensor) -> np.ndarray | None:
    """A view of x, unless torch follows what is done with it: a tracer would take a kernel's result for a constant."""
    is_recorded = torch.compiler.is_compiling() or torch.jit.is_tracing() or torch.overrides.has_torch_function((x,))
    if is_recorded or not x.is_cpu or x.requires_grad or forward_ad.unpack_dual(x).tangent is not None:
        return None
    try:
        return x.numpy()
    except RuntimeError:  # inside torch.func, a tensor has no memory of its own
        return None
