"""The form of a model that holds only its live weights."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..data.arrays import SparseRows, entry_rows, expanded
from .dense import BLOCK_VALUES, SparsePerceptron

if TYPE_CHECKING:
    from .kernels import LiveScorer


class CompactPerceptron(SparsePerceptron):
    """A `SparsePerceptron` whose live weights are a CSR matrix: `starts`, `columns` and `values`."""

    starts: Tensor
    columns: Tensor
    values: Tensor

    def __init__(self, model: SparsePerceptron) -> None:
        super().__init__(model.n_inputs, model.n_outputs)
        self.starts, self.columns, self.values, _ = model._live_weights()
        self.bias.data = model.bias.detach().clone()
        self.input_scale = model.input_scale.clone()
        self.encoder = model.encoder
        self.multilabel, self.logistic = model.multilabel, model.logistic

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        """A dense copy of the weights, made anew on each use."""
        return expanded(self.starts, self.columns, self.values, self.n_inputs)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_scorer": None}  # a copy's arrays would no longer be views

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("_bound", None)  # release 1's name for the scorer
        super().__setstate__({**state, "_scorer": None})

    def _make_weights(self) -> None:
        for name in ("starts", "columns", "values"):
            self.register_buffer(name, None)
        self._scorer: LiveScorer | None = None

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
        scorer = self._scorer
        if scorer is None or not scorer.views(self.values, self.bias, self.input_scale):
            from .kernels import LiveScorer

            scorer = self._scorer = LiveScorer(self.starts, self.columns, self.values, self.bias, self.input_scale)
        return scorer

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._scorer = None
        return super()._apply(function, recurse)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._scorer = None
        super()._load_from_state_dict(*arguments)


def _untracked_array(x: Tensor) -> np.ndarray | None:
    """A view of x, unless torch follows what is done with it: a tracer would take a kernel's result for a constant."""
    is_recorded = torch.compiler.is_compiling() or torch.jit.is_tracing() or torch.overrides.has_torch_function((x,))
    if is_recorded or not x.is_cpu or x.requires_grad or forward_ad.unpack_dual(x).tangent is not None:
        return None
    try:
        return x.numpy()
    except RuntimeError:  # inside torch.func, a tensor has no memory of its own
        return None
