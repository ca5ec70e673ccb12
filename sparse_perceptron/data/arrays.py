"""Whatever users pass as x becomes rows of tensors here, dense or sparse."""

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
from ..common.devices import CPU, widest_type
from ..common.sparse import require_well_formed
from ..common.threads import guard_forks

MAX_ROWS = 2**31 - 1
_FIRST_ROWS = 16
_COPIED_VALUES = 2**22
_UNORDERED_TYPES = (torch.uint16, torch.uint32, torch.uint64)  # torch can only convert them


class SparseMatrix(Protocol):
    """Any of SciPy's sparse matrices and arrays."""

    def tocsr(self) -> "SparseMatrix": ...


Inputs = ArrayLike | Tensor | SparseMatrix  # [examples, inputs]; a data frame is array-like
Targets = ArrayLike | Tensor | SparseMatrix  # class indices, or a 0/1 matrix


class SparseRows(NamedTuple):
    """A CSR matrix with sorted, unique columns in each row."""

    starts: Tensor  # int64 [rows + 1]
    columns: Tensor  # int32
    values: Tensor
    shape: tuple[int, int]

    def as_scipy(self) -> "SparseMatrix":
        from scipy import sparse

        parts = (part.cpu().numpy() for part in (self.values, self.columns, self.starts))
        return sparse.csr_array(tuple(parts), self.shape)


Rows = Tensor | SparseRows


def as_rows(x: Inputs, n_inputs: int, device: torch.device, *, keep_double: bool = False) -> Rows:
    return narrowed(checked_rows(x, n_inputs), device, keep_double=keep_double)


def checked_rows(x: Inputs, n_inputs: int) -> Rows:
    """For rows without targets."""
    rows = given_rows(x, n_inputs)
    checked_peak(rows, extremes(values_of(rows))[0])
    return rows


def given_rows(x: Inputs, n_inputs: int) -> Rows:
    """In their own type and on their own device. Their values are not looked at."""
    guard_forks()
    if is_sparse(x):
        starts, columns, values = _csr_parts(x, n_inputs)
        return SparseRows(starts.long(), columns.int(), values, (len(starts) - 1, n_inputs))
    dense = as_tensor("x", x)
    _check_shape(tuple(dense.shape), n_inputs)
    return dense if dense.ndim == 2 else dense.reshape(-1, n_inputs)


def require_rows(rows: Rows) -> None:
    if not rows.shape[0]:
        raise ValueError(f"x is empty: its shape is {tuple(rows.shape)}")


def narrowed(rows: Rows, device: torch.device, *, keep_double: bool = False) -> Rows:
    """Contiguous bytes or float32, or float64 where that was asked for. Nothing is copied that is so already."""
    values = values_of(rows)
    is_single = values.is_floating_point() and values.element_size() < 8
    dtype = torch.float64 if keep_double and not is_single else torch.float32
    if isinstance(rows, SparseRows):
        return SparseRows(rows.starts.to(device), rows.columns.to(device), cast(values, device, dtype), rows.shape)
    return cast(rows, device, torch.uint8 if rows.dtype in (torch.uint8, torch.bool) else dtype).contiguous()


def values_of(rows: Rows) -> Tensor:
    return rows.values if isinstance(rows, SparseRows) else rows


def extremes(*tensors: Tensor | None) -> list[tuple[float, float]]:
    """The lowest and the highest value of each, or inf and -inf without any. The host waits for a device once."""
    pairs: list[Any] = [(math.inf, -math.inf)] * len(tensors)
    on_device = {}
    for place, tensor in enumerate(tensors):
        if tensor is not None and tensor.numel():
            low, high = _ends(tensor)
            if tensor.is_cpu:
                pairs[place] = float(low), float(high)
            else:
                on_device[place] = torch.stack([low, high]).to(widest_type(tensor.device))
    if on_device:
        first = next(iter(on_device.values()))
        read = torch.stack([pair.to(first.device) for pair in on_device.values()]).tolist()
        for place, pair in zip(on_device, read, strict=True):
            pairs[place] = tuple(pair)
    return pairs


def checked_peak(rows: Rows, ends: tuple[float, float], largest: float = FLOAT32_MAX) -> float:
    """The largest magnitude, from the `extremes` of the values."""
    peak = max(-ends[0], ends[1], 0.0)
    if peak <= largest:
        return peak
    values = values_of(rows)
    place = tuple((~(values.abs() <= min(largest, torch.finfo(values.dtype).max))).nonzero()[0].tolist())
    value = values[place].item()
    what = f"{value:g}, which overflows float32" if math.isfinite(value) else "NaN" if value != value else "infinity"
    where = f" (row {place[0]}, column {place[1]})" if len(place) == 2 else ""
    raise ValueError(f"x contains {what}{where}; replace or rescale such values")


def answer_for(x: object, answer: Tensor) -> Tensor:
    """What the CPU has computed goes to the GPU that x came from."""
    if not isinstance(x, Tensor) or x.is_cpu or not answer.is_cpu:
        return answer
    return (answer.float() if x.is_mps and answer.dtype == torch.float64 else answer).to(x.device)


def device_of(x: object) -> torch.device:
    return values_of(x).device if isinstance(x, Tensor | SparseRows) else CPU


def count_inputs(x: Any) -> int:
    return math.prod(np.shape(x)[1:])


def dense_block(rows: Rows, top: int, size: int) -> Tensor:
    if isinstance(rows, Tensor):
        return rows[top : top + size]
    starts = rows.starts[top : top + size + 1]
    entries = slice(int(starts[0]), int(starts[-1]))
    return expanded(starts - starts[0], rows.columns[entries], rows.values[entries], rows.shape[1])


def dense_blocks(rows: Rows, size: int) -> Iterator[Tensor]:
    return (dense_block(rows, top, size) for top in range(0, max(1, rows.shape[0]), size))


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
        array = _floats(name, array, getattr(value, "columns", None) if array.ndim == 2 else None)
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


def cast(values: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The type changes on the host if that is one of the two devices, since a GPU may lack float64."""
    return values.to(dtype).to(device) if values.is_cpu else values.to(device).to(dtype)


def _ends(values: Tensor) -> tuple[Tensor, Tensor]:
    if values.dtype in _UNORDERED_TYPES or (values.is_floating_point() and values.element_size() == 1):
        values = values.to(widest_type(values.device))
    if values.dtype == torch.uint8 and values.is_cpu and (first := values[:_FIRST_ROWS].aminmax()) == (0, 255):
        return first  # as in most images, and no byte lies beyond
    if values.is_contiguous() or values.numel() <= _COPIED_VALUES:
        return values.aminmax()
    return values.amin(), values.amax()  # the other would copy them all


def _floats(name: str, array: np.ndarray, columns: Iterable[object] | None) -> np.ndarray:
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        problem = f"{name} must hold real numbers: {error}"
    for column, cells in zip(() if columns is None else columns, array.T, strict=False):
        try:
            cells.astype(np.float64)
        except (TypeError, ValueError):
            problem = f"{name} must hold real numbers, but its column {column!r} has text, dates or missing values"
            raise ValueError(f"{problem}; sparse_perceptron.fit takes such a table as it is") from None
    raise ValueError(problem)


def _check_shape(shape: tuple[int, ...], n_inputs: int) -> None:
    if 0 in shape[1:] or shape == (0,):
        raise ValueError(f"x is empty: its shape is {shape}")
    if len(shape) < 2 or math.prod(shape[1:]) != n_inputs:
        hint = "; for a single example, pass x[None]" if math.prod(shape) == n_inputs else ""
        raise ValueError(f"x must have shape [examples, {n_inputs} inputs], not {shape}{hint}")
    if shape[0] > MAX_ROWS:
        raise ValueError(f"x has {shape[0]:,} rows and the limit is {MAX_ROWS:,}; pass it in parts with partial_fit")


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
