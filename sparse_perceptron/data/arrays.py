"""Whatever users pass as x and y becomes checked tensors here."""

import math
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..common.checks import FLOAT32_MAX
from ..common.sparse import require_well_formed
from ..common.threads import guard_forks

MAX_ROWS = 2**31 - 1
_FIRST_ROWS = 16


class SparseMatrix(Protocol):
    """Any of SciPy's sparse matrices and arrays."""

    def tocsr(self) -> "SparseMatrix": ...


Inputs = ArrayLike | Tensor | SparseMatrix  # [examples, inputs]; a data frame is array-like
Targets = ArrayLike | Tensor | SparseMatrix  # class indices, or a 0/1 matrix


class SparseRows(NamedTuple):
    """A CSR matrix with sorted, unique columns in each row."""

    starts: Tensor  # int64 [rows + 1]
    columns: Tensor  # int32
    values: Tensor  # float32, or float64 where that was asked for
    shape: tuple[int, int]

    def as_scipy(self) -> "SparseMatrix":
        from scipy import sparse

        parts = (part.cpu().numpy() for part in (self.values, self.columns, self.starts))
        return sparse.csr_array(tuple(parts), self.shape)


Rows = Tensor | SparseRows


class Examples(NamedTuple):
    """Checked examples. Output c should fire on row i when labels[i, min(c, last column)] == c.

    That one test serves class indices (one column) and target matrices (c where on, -1 where off).
    """

    x: Rows  # dense rows are contiguous uint8 or float32
    labels: Tensor  # int32 [rows, 1 or outputs]; in a regression, the float64 values instead
    peak: float  # max |x|
    is_matrix: bool  # whether y had a column for each of several outputs
    weights: np.ndarray | None = None  # float64 [rows]

    @property
    def is_multilabel(self) -> bool:
        return self.labels.shape[1] > 1


def as_examples(
    x: Inputs,
    y: Targets,
    n_inputs: int,
    n_outputs: int,
    device: torch.device,
    sample_weight: object = None,
    *,
    keep_double: bool = False,
    are_values: bool = False,
) -> Examples:
    rows, peak = as_rows(x, n_inputs, device, keep_double=keep_double)
    y = dense_y(y)
    return Examples(
        x=rows,
        labels=(_double_values if are_values else as_labels)(y, rows.shape[0], n_outputs).to(device),
        peak=peak,
        is_matrix=y.ndim == 2 and y.shape[1] > 1,
        weights=None if sample_weight is None else as_weights(sample_weight, rows.shape[0]),
    )


def moved(examples: Examples, device: torch.device) -> Examples:
    x = examples.x
    if isinstance(x, SparseRows):
        x = SparseRows(x.starts.to(device), x.columns.to(device), x.values.to(device), x.shape)
    else:
        x = x.to(device)
    return examples._replace(x=x, labels=examples.labels.to(device))


def answer_for(x: object, answer: Tensor) -> Tensor:
    """What the CPU has computed goes to the GPU that x came from."""
    if not isinstance(x, Tensor) or x.is_cpu or not answer.is_cpu:
        return answer
    return (answer.float() if x.is_mps and answer.dtype == torch.float64 else answer).to(x.device)


def device_of(x: object) -> torch.device:
    return x.device if isinstance(x, Tensor) else torch.device("cpu")


def in_single_precision(examples: Examples) -> Examples:
    """As the perceptron rules would have them."""
    x = examples.x
    if isinstance(x, SparseRows):
        return examples._replace(x=x._replace(values=x.values.float()), weights=None)
    return examples._replace(x=x.float() if x.is_floating_point() else x, weights=None)


def as_weights(sample_weight: object, n_rows: int) -> np.ndarray:
    if is_sparse(sample_weight):
        raise ValueError("sample_weight must be dense, not a sparse matrix")
    weights = as_tensor("sample_weight", sample_weight).cpu().double().numpy()
    if weights.shape not in ((), (n_rows,)):
        raise ValueError(f"sample_weight must have one entry for each of the {n_rows} rows, not shape {weights.shape}")
    weights = np.broadcast_to(weights, n_rows).copy()
    is_valid = (weights >= 0) & (weights <= FLOAT32_MAX)
    if not is_valid.all():
        row = is_valid.argmin()
        raise ValueError(f"sample_weight must be finite and not negative, but is {weights[row]:g} in row {row}")
    return weights


def as_rows(x: Inputs, n_inputs: int, device: torch.device, *, keep_double: bool = False) -> tuple[Rows, float]:
    """The rows and their largest magnitude. Nothing is copied that already has the right form."""
    guard_forks()
    if is_sparse(x):
        starts, columns, source = _csr_parts(x, n_inputs)
        values, peak = _narrowed(source, _float_type(source, keep_double))
        rows = SparseRows(
            starts=starts.to(device, torch.int64),
            columns=columns.to(device, torch.int32),
            values=values.to(device),
            shape=(len(starts) - 1, n_inputs),
        )
        return rows, peak
    dense = as_tensor("x", x)
    _check_shape(tuple(dense.shape), n_inputs)
    dtype = torch.uint8 if dense.dtype in (torch.uint8, torch.bool) else _float_type(dense, keep_double)
    values, peak = _narrowed(dense.reshape(-1, n_inputs), dtype)
    return values.to(device).contiguous(), peak


def count_inputs(x: Any) -> int:
    return math.prod(np.shape(x)[1:])


def dense_y(y: Targets) -> Tensor:
    require_well_formed("y", y)
    labels = as_tensor("y", y.toarray() if hasattr(y, "toarray") else y)
    return labels.to_dense() if is_sparse(labels) else labels


def as_labels(y: Targets, n_rows: int, n_outputs: int) -> Tensor:
    labels = dense_y(y)
    if labels.ndim not in (1, 2) or len(labels) != n_rows:
        raise ValueError(f"y must have one entry for each of the {n_rows} rows of x, not shape {tuple(labels.shape)}")
    labels = labels.reshape(n_rows, -1)
    if labels.shape[1] not in (1, n_outputs):
        raise ValueError(f"y has {labels.shape[1]} columns, but there are {n_outputs} outputs")
    is_matrix = labels.shape[1] == n_outputs
    labels = labels if labels.is_floating_point() else labels.long()
    wrong = (labels < 0) | (labels >= (2 if is_matrix else n_outputs)) | (labels != labels.long())
    if wrong.any():
        row, column = wrong.nonzero()[0].tolist()
        value = labels[row, column].item()
        allowed = "0 or 1" if is_matrix else f"class indices from 0 to {n_outputs - 1}"
        raise ValueError(f"label {'NaN' if value != value else value} in row {row} is out of range: y holds {allowed}")
    if not is_matrix:
        return labels.to(torch.int32).contiguous()
    if n_outputs > 1 and (labels.sum(1) == 1).all():
        return labels.argmax(1, keepdim=True).int()
    return torch.where(labels != 0, torch.arange(n_outputs, device=labels.device), -1).int().contiguous()


def as_values(y: Targets, n_rows: int, n_outputs: int | None = None) -> Tensor:
    """Finite numbers as [rows, columns], in the type that they came in."""
    values = dense_y(y)
    if values.ndim not in (1, 2) or len(values) != n_rows or 0 in values.shape[1:]:
        raise ValueError(f"y must have one entry for each of the {n_rows} rows of x, not shape {tuple(values.shape)}")
    values = values[:, None] if values.ndim == 1 else values
    if n_outputs not in (None, values.shape[1]):
        raise ValueError(f"y has {values.shape[1]} columns, but there are {n_outputs} outputs")
    if values.is_floating_point() and not values.isfinite().all():
        raise ValueError(f"y contains NaN or infinity in row {int((~values.isfinite()).nonzero()[0, 0])}")
    return values


def targets(labels: Tensor, n_outputs: int) -> Tensor:
    """Whether each output should fire on each row."""
    return labels == torch.arange(n_outputs, device=labels.device)


def dense_block(rows: Rows, top: int, size: int) -> Tensor:
    if isinstance(rows, Tensor):
        return rows[top : top + size]
    starts = rows.starts[top : top + size + 1]
    entries = slice(int(starts[0]), int(starts[-1]))
    return expanded(starts - starts[0], rows.columns[entries], rows.values[entries], rows.shape[1])


def dense_blocks(rows: Rows, size: int) -> Iterator[Tensor]:
    return (dense_block(rows, top, size) for top in range(0, rows.shape[0], size))


def take_rows(rows: Rows, chosen: Tensor) -> Rows:
    if isinstance(rows, Tensor):
        return rows.index_select(0, chosen)
    lengths = rows.starts.diff()[chosen]
    starts = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
    shifts = (rows.starts[chosen] - starts[:-1]).repeat_interleave(lengths)
    entries = torch.arange(len(shifts), device=shifts.device) + shifts
    return SparseRows(starts, rows.columns[entries], rows.values[entries], (len(chosen), rows.shape[1]))


def expanded(starts: Tensor, columns: Tensor, values: Tensor, n_columns: int) -> Tensor:
    """The dense form of a CSR matrix."""
    dense = values.new_zeros(len(starts) - 1, n_columns)
    dense[entry_rows(starts, values.shape[0]), columns.long()] = values
    return dense


def entry_rows(starts: Tensor, n_entries: int) -> Tensor:
    """The row of each entry of a CSR matrix, by operations that ONNX has too."""
    ends = starts[1:]
    rows_ending = starts.new_zeros(n_entries + 1).scatter_add(0, ends, torch.ones_like(ends))
    return rows_ending.cumsum(0)[:n_entries]


def is_sparse(x: object) -> bool:
    if isinstance(x, Tensor):
        return x.layout != torch.strided
    # Whoever holds a SciPy matrix has imported SciPy, and nobody else should wait for it.
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(x)


def as_tensor(name: str, value: object) -> Tensor:
    if isinstance(value, Tensor):
        if value.is_complex():
            raise ValueError(f"{name} must hold real numbers, not {value.dtype}")
        return value.detach()
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "O" or array.dtype == np.longdouble:
        array = _floats(name, array, getattr(value, "columns", None))
    if array.dtype.kind not in "biuf":
        example = f" such as {array.flat[0].item()!r}" if array.size else ""
        raise ValueError(f"{name} must hold real numbers, not {array.dtype.name} values{example}")
    array = np.asarray(array, dtype=array.dtype.newbyteorder("="), order="C")
    if any(stride < 0 for stride in array.strides):  # possible along an axis of length 1
        array = array.copy()
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # we only read
        return torch.from_numpy(array)


def _double_values(y: Targets, n_rows: int, n_outputs: int) -> Tensor:
    values = as_values(y, n_rows, n_outputs).cpu().double().contiguous()
    if (is_large := values.abs() > FLOAT32_MAX).any():
        raise ValueError(f"y overflows float32 in row {int(is_large.nonzero()[0, 0])}; rescale it")
    return values


def _require_numbers(name: str, cells: np.ndarray, columns: Iterable[object]) -> None:
    for column, own in zip(columns, cells.T, strict=False):
        try:
            own.astype(np.float64)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} must hold real numbers, but its column {column!r} has text, dates or missing values; "
                "sparse_perceptron.fit takes such a table as it is"
            ) from None


def _floats(name: str, array: np.ndarray, columns: Iterable[object] | None) -> np.ndarray:
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        if columns is not None and array.ndim == 2:
            _require_numbers(name, array, columns)
        raise ValueError(f"{name} must hold real numbers: {error}") from None


def _check_shape(shape: tuple[int, ...], n_inputs: int) -> None:
    if 0 in shape:
        raise ValueError(f"x is empty: its shape is {shape}")
    if len(shape) < 2 or math.prod(shape[1:]) != n_inputs:
        hint = "; for a single example, pass x[None]" if math.prod(shape) == n_inputs else ""
        raise ValueError(f"x must have shape [examples, {n_inputs} inputs], not {shape}{hint}")
    if shape[0] > MAX_ROWS:
        raise ValueError(f"x has {shape[0]:,} rows and the limit is {MAX_ROWS:,}; pass it in parts with partial_fit")


def _float_type(source: Tensor, keep_double: bool) -> torch.dtype:
    is_single = source.dtype in (torch.float32, torch.float16, torch.bfloat16)
    return torch.float64 if keep_double and not is_single else torch.float32


def _narrowed(source: Tensor, dtype: torch.dtype) -> tuple[Tensor, float]:
    values = source.to(dtype)
    if not values.numel():
        return values, 0.0
    if dtype == torch.uint8 and values[:_FIRST_ROWS].max() == 255:  # as in most images, and no byte is larger
        return values, 255.0
    low, high = (float(end) for end in torch.aminmax(values))
    peak = max(-low, high)
    if not peak <= FLOAT32_MAX:
        place = tuple((~values.float().isfinite()).nonzero()[0].tolist())
        value = source[place].item()
        what = "NaN" if math.isnan(value) else "infinity"
        if math.isfinite(value):
            what = f"{value:g}, which overflows float32"
        where = f" (row {place[0]}, column {place[1]})" if len(place) == 2 else ""
        raise ValueError(f"x contains {what}{where}; replace or rescale such values")
    return values, peak


def _csr_parts(x: Any, n_inputs: int) -> tuple[Tensor, Tensor, Tensor]:
    """A matrix's own word that it is sorted is not taken."""
    _check_shape(tuple(x.shape), n_inputs)
    require_well_formed("x", x)
    if isinstance(x, Tensor):
        if x.ndim != 2 or x.dense_dim():
            raise ValueError("a sparse x must have exactly two dimensions, both sparse")
        entries = as_tensor("x", x).to_sparse_coo()
        entries = torch.sparse_coo_tensor(
            entries._indices(), entries._values(), x.shape, device=x.device, check_invariants=False
        ).coalesce()
        rows, columns = entries.indices()
        return torch.searchsorted(rows, torch.arange(x.shape[0] + 1, device=x.device)), columns, entries.values()
    from scipy import sparse

    matrix = x.reshape(x.shape[0], n_inputs).tocsr()
    matrix = sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), matrix.shape)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return as_tensor("x", matrix.indptr), as_tensor("x", matrix.indices), as_tensor("x", matrix.data)
