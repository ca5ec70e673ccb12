"""The trained perceptrons as torch modules: a dense form, and a compact one that holds only the live weights."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..common import storage
from ..common.checks import whole
from ..common.files import PathLike
from ..data.arrays import Rows, SparseRows, as_rows, is_sparse

_OPTIONAL_BUFFERS = ("input_cut", "input_mean", "input_std")
_DESCRIPTION = ("multilabel", "input_names", "class_names", "_reading")
# Rows are scored in blocks of about this many values, so that bytes never become floats all at once.
_BLOCK = 2**19
# Where `predict` and `evaluate` switch to the compact form; docs/benchmarks.md has the measurements.
_COMPACT_MAX_LIVE_PER_INPUT = 1.5
_COMPACT_MIN_VALUES = 2**22


class _Perceptrons(nn.Module):
    """What both forms share: reading the inputs, and turning scores into predictions."""

    input_scale: Tensor
    input_cut: Tensor | None
    input_mean: Tensor | None
    input_std: Tensor | None

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.n_inputs, self.n_outputs = whole("n_inputs", n_inputs), whole("n_outputs", n_outputs)
        self.multilabel = False
        self.input_names: list[str] | None = None
        self.class_names: list[str] | None = None
        self._reading: dict[str, Any] = {}  # how the command line read the training file
        self.bias = nn.Parameter(torch.zeros(self.n_outputs, dtype=torch.float32), requires_grad=False)
        self.register_buffer("input_scale", torch.ones((), dtype=torch.float32))
        for name in _OPTIONAL_BUFFERS:
            self.register_buffer(name, None)

    def forward(self, x: Any) -> Tensor:
        """Scores, [examples, outputs]; an output fires where its score is above 0.

        A dense tensor passes as through any layer: unchecked, differentiable, and on the module's device.
        """
        if not isinstance(x, Tensor) or is_sparse(x):
            return torch.cat(list(self._score_blocks(self._checked(x))))
        if x.ndim > 2 and math.prod(x.shape[1:]) == self.n_inputs:
            x = x.flatten(1)
        if x.shape[-1:] != (self.n_inputs,):
            raise ValueError(f"x must have shape [examples, {self.n_inputs} inputs], not {tuple(x.shape)}")
        return self._scores(self._prepared(x))

    @torch.no_grad()
    def predict(self, x: Any) -> Tensor:
        """The class with the largest score. A single output gives 0 or 1, and a multi-label model a 0/1 matrix."""
        return torch.cat([self._decide(scores) for scores in self._score_blocks(self._checked(x))])

    def extra_repr(self) -> str:
        return f"n_inputs={self.n_inputs}, n_outputs={self.n_outputs}"

    def _on(self, device: torch.device) -> Self:
        return (self.float() if device.type == "mps" else self).to(device)  # MPS has no float64

    def _decide(self, scores: Tensor) -> Tensor:
        if self.n_outputs == 1:
            return (scores[:, 0] > 0).long()
        return (scores > 0).long() if self.multilabel else scores.argmax(1)

    def _checked(self, x: Any) -> Rows:
        return as_rows(x, self.n_inputs, self.bias.device, keep_double=self.input_mean is not None)[0]

    def _prepared(self, x: Tensor) -> Tensor:
        if self.input_cut is not None:
            x = (x > self.input_cut).to(torch.uint8)
        if self.input_mean is not None and self.input_std is not None:
            x = ((x - self.input_mean) / self.input_std).to(self.bias.dtype)
        return x

    def _score_blocks(self, rows: Rows) -> Iterator[Tensor]:
        if isinstance(rows, SparseRows) and self.input_cut is None and self.input_mean is None:
            values = rows.values.to(self.bias.dtype) * self.input_scale
            table = self._dense_weight().T.contiguous()
            offsets = rows.starts[:-1]
            sums = nn.functional.embedding_bag(
                rows.columns.long(), table, offsets, mode="sum", per_sample_weights=values
            )
            yield sums + self.bias
            return
        yield from map(self._scores, self._prepared_blocks(rows))

    def _prepared_rows(self, x: Any) -> Any:
        """x as the weights see it, but for `input_scale`."""
        if self.input_cut is None and self.input_mean is None:
            return x
        return torch.cat(list(self._prepared_blocks(self._checked(x))))

    def _prepared_blocks(self, rows: Rows) -> Iterator[Tensor]:
        size = self._block_rows()
        return (self._prepared(_dense_block(rows, top, size)) for top in range(0, rows.shape[0], size))

    def _block_rows(self) -> int:
        return max(1, _BLOCK // max(self.n_inputs, self.n_outputs))

    def _scores(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _dense_weight(self) -> Tensor:
        raise NotImplementedError

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name in _OPTIONAL_BUFFERS:
            stored = state_dict.get(prefix + name)
            if stored is not None and getattr(self, name) is None:
                setattr(self, name, torch.empty_like(stored, device=self.bias.device))
        super()._load_from_state_dict(state_dict, prefix, *rest)


class SparsePerceptron(_Perceptrons):
    """Perceptrons that read the same inputs: scores = (x * input_scale) @ weight.T + bias.

    The parameters do not require gradients, so an optimiser around the model leaves its zeros alone.

    Attributes:
        weight: [n_outputs, n_inputs], in units of the mean weight magnitude.
        bias: [n_outputs]; a fixed threshold h appears here as -h.
        input_mean, input_std: if set, x is standardised with them first.
        input_cut: if set, x is first replaced by x > input_cut.
        input_names, class_names: lists of text, or None.
        multilabel: whether `predict` answers for each output on its own.
    """

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__(n_inputs, n_outputs)
        self.weight = nn.Parameter(torch.zeros(self.n_outputs, self.n_inputs, dtype=torch.float32), requires_grad=False)

    @property
    def sparsity(self) -> float:
        """The fraction of weights that are exactly 0."""
        return int((self.weight == 0).sum()) / self.weight.numel()

    @property
    def mean_weight(self) -> float:
        """The mean magnitude of the weights, which training holds near 1."""
        return float(self.weight.detach().cpu().double().abs().numpy().mean())

    def compact(self) -> "CompactPerceptron":
        """A copy that stores and scores only the live weights."""
        return CompactPerceptron(self)

    def save(self, path: PathLike) -> None:
        storage.write(path, self._contents())

    @classmethod
    def load(cls, path: PathLike) -> "SparsePerceptron":
        """Open a saved model, or the model in a checkpoint, on the CPU."""
        with storage.read(path) as contents:
            return cls._from_contents(contents)

    @classmethod
    def _from_contents(cls, contents: storage.Contents) -> "SparsePerceptron":
        description = contents.settings["model"]
        model = cls(description["n_inputs"], description["n_outputs"])
        for name in _DESCRIPTION:
            setattr(model, name, description[name.lstrip("_")])
        # Names with a dot belong to the trainer.
        tensors = {name: torch.from_numpy(array) for name, array in contents.arrays.items() if "." not in name}
        try:
            if "weight" not in tensors:
                starts, columns, values = (tensors.pop(f"weight_{part}") for part in ("starts", "columns", "values"))
                tensors["weight"] = _expanded(starts, columns, values, model.n_inputs)
            model.load_state_dict(tensors)
        except RuntimeError as error:
            raise KeyError(" ".join(str(error).split())) from None
        return model

    def _contents(self) -> storage.Contents:
        tensors = self.state_dict()
        live = {f"weight_{part}": tensor for part, tensor in _live_parts(tensors["weight"]).items()}
        if sum(tensor.nbytes for tensor in live.values()) < tensors["weight"].nbytes:
            del tensors["weight"]
            tensors.update(live)
        arrays: dict[str, np.ndarray] = {
            name: (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).cpu().numpy()
            for name, tensor in tensors.items()
        }
        description = {name.lstrip("_"): getattr(self, name) for name in ("n_inputs", "n_outputs", *_DESCRIPTION)}
        return storage.Contents(arrays, {"model": description})

    def _scores(self, x: Tensor) -> Tensor:
        return nn.functional.linear(x.to(self.weight.dtype) * self.input_scale, self.weight, self.bias)

    def _dense_weight(self) -> Tensor:
        return self.weight

    def _score_blocks(self, rows: Rows) -> Iterator[Tensor]:
        compact_wins = (
            isinstance(rows, Tensor)
            and rows.is_cpu
            and rows.numel() >= _COMPACT_MIN_VALUES
            and not self.weight.requires_grad
            and self.weight.count_nonzero() <= _COMPACT_MAX_LIVE_PER_INPUT * self.n_inputs
        )
        return self.compact()._score_blocks(rows) if compact_wins else super()._score_blocks(rows)


class CompactPerceptron(_Perceptrons):
    """The live weights of a `SparsePerceptron` as a CSR matrix (`starts`, `columns`, `values`), for inference."""

    starts: Tensor
    columns: Tensor
    values: Tensor

    def __init__(self, model: SparsePerceptron) -> None:
        super().__init__(model.n_inputs, model.n_outputs)
        for name in _DESCRIPTION:
            setattr(self, name, getattr(model, name))
        self.bias.data = model.bias.detach().clone()
        buffers = {name: buffer.clone() for name, buffer in model.named_buffers()}
        for name, tensor in (buffers | _live_parts(model.weight.detach())).items():
            self.register_buffer(name, tensor)
        self._bound: tuple[int, Callable[[np.ndarray], np.ndarray]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_bound": None}  # a copy's arrays would no longer be views

    def _scores(self, x: Tensor) -> Tensor:
        values = self.values
        plain = x.is_cpu and not x.requires_grad and not torch.compiler.is_compiling()
        if not (plain and x.dtype in (torch.uint8, torch.float32) and values.dtype == torch.float32):
            terms = x.index_select(-1, self.columns.long()).to(values.dtype) * self.input_scale * values
            outputs = _entry_rows(self.starts, len(values))
            return self.bias.expand(*x.shape[:-1], -1).index_add(-1, outputs, terms)
        # Making the views takes longer than scoring a row, so they are kept until the storage moves.
        if self._bound is None or self._bound[0] != values.data_ptr():
            from .kernels import LiveWeights, live_scores

            parts = (self.starts, self.columns, values, self.input_scale, self.bias)
            weights = LiveWeights._make(part.detach().numpy() for part in parts)
            self._bound = (values.data_ptr(), partial(live_scores, weights=weights))
        rows = np.ascontiguousarray(x.numpy())
        return torch.from_numpy(
            self._bound[1](rows.reshape(-1, self.n_inputs)).reshape(*rows.shape[:-1], self.n_outputs)
        )

    def _block_rows(self) -> int:
        return max(1, 8 * _BLOCK // max(self.n_inputs, self.n_outputs, len(self.values)))

    def _dense_weight(self) -> Tensor:
        return _expanded(self.starts, self.columns, self.values, self.n_inputs)


def _live_parts(weight: Tensor) -> dict[str, Tensor]:
    live = weight != 0
    columns = live.nonzero()[:, 1].to(torch.int16 if weight.shape[1] <= 2**15 else torch.int32)
    return {"starts": nn.functional.pad(live.sum(1).cumsum(0), (1, 0)), "columns": columns, "values": weight[live]}


def _entry_rows(starts: Tensor, n_entries: int) -> Tensor:
    return torch.searchsorted(starts, torch.arange(n_entries, device=starts.device), right=True) - 1


def _expanded(starts: Tensor, columns: Tensor, values: Tensor, n_columns: int) -> Tensor:
    dense = values.new_zeros(len(starts) - 1, n_columns)
    dense[_entry_rows(starts, len(values)), columns.long()] = values
    return dense


def _dense_block(rows: Rows, top: int, size: int) -> Tensor:
    if isinstance(rows, Tensor):
        return rows[top : top + size]
    starts = rows.starts[top : top + size + 1]
    entries = slice(int(starts[0]), int(starts[-1]))
    return _expanded(starts - starts[0], rows.columns[entries], rows.values[entries], rows.shape[1])
