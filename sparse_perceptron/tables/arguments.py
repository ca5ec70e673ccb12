"""What a caller gives to `fit`, in the form in which a reader would give a file."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..common.sparse import require_well_formed
from ..data.arrays import SparseRows, as_rows, as_tensor, count_inputs, is_sparse
from ..data.batch import checked_weights
from ..preprocessing.cells import as_numbers, as_pandas, declared_categories, distinct, flattened, is_numeric
from ..preprocessing.numbers import Notation
from ..preprocessing.reading import Reading, doubt_index, find_names, frame_names, from_records, is_frame, listed
from .formats.source import Table, column_options

ColumnNames = str | int | Sequence[str | int] | None


def as_data(
    x: Any, y: Any, sample_weight: Any, flags: dict[str, ColumnNames], *, as_frame: bool = False
) -> tuple[Table, list[str] | None]:
    """Also the names of the targets, if there are several. `flags` holds `weight` and the options for columns."""
    named = {option: _as_list(names) for option, names in flags.items() if names is not None}
    if isinstance(sample_weight, str):
        named["weight"], sample_weight = [sample_weight], None
    x = from_records(x)
    doubt_index(x, y)
    if not is_frame(x) and not isinstance(y, str) and (named or (as_frame and not is_sparse(x)) or _needs_encoding(x)):
        x = pd.DataFrame(x.numpy(force=True) if isinstance(x, torch.Tensor) else np.asarray(x))
    if is_frame(x):
        data, y = _of_frame(as_pandas(x), y, named, has_names=frame_names(x) is not None)
    elif isinstance(y, str):
        raise ValueError(f"y names the column {y!r}, but x is no data frame; pass the targets themselves")
    else:
        data = Table(_checked_matrix(x), None, line_of=int)
    n_rows = data.x.shape[0]
    if not n_rows:
        raise ValueError("x has no rows")
    if sample_weight is not None:
        weights = checked_weights(sample_weight, n_rows).numpy()
        data = replace(data, weights=weights if data.weights is None else weights * data.weights)
    return _with_labels(data, y)


def joined(parts: list[Table]) -> Table:
    """The rows of all ranks."""
    from scipy import sparse

    first, xs = parts[0], [part.x for part in parts]
    if is_frame(first.x):
        x = pd.concat(xs, ignore_index=True)
    else:
        x = sparse.vstack(xs, "csr") if is_sparse(first.x) else torch.cat([as_tensor("x", each).cpu() for each in xs])
    weights = np.concatenate([np.ones(part.x.shape[0]) if part.weights is None else part.weights for part in parts])
    has_weights = any(part.weights is not None for part in parts)
    labels = np.concatenate([np.asarray(part.labels) for part in parts])
    return replace(first, x=x, labels=labels, weights=weights if has_weights else None)


def _as_list(names: ColumnNames) -> list[str]:
    return [str(names)] if isinstance(names, str | int) else list(map(str, list(names or ())))


def _needs_encoding(x: Any) -> bool:
    """An array with words or holes in it is a table without names."""
    if is_sparse(x) or isinstance(x, torch.Tensor):
        return False
    array = np.asarray(x)
    return array.ndim == 2 and (array.dtype.kind in "OU" or (array.dtype.kind == "f" and bool(np.isnan(array).any())))


def _checked_matrix(x: Any) -> Any:
    if np.ndim(x) < 2:
        raise ValueError(f"x must be a data frame or have shape [rows, columns], not {tuple(np.shape(x))}")
    device = x.device if isinstance(x, torch.Tensor) and not is_sparse(x) else torch.device("cpu")
    rows = as_rows(x, count_inputs(x), device, keep_double=device.type != "mps")
    if isinstance(rows, SparseRows):
        return rows.as_scipy()
    return rows.numpy() if rows.is_cpu else rows


def _of_frame(frame: pd.DataFrame, y: Any, named: dict[str, list[str]], *, has_names: bool) -> tuple[Table, Any]:
    """Also y, taken out of the frame if it names columns."""
    names = list(map(str, frame.columns))
    for repeated, count in Counter(names).most_common(1):
        if count > 1:
            raise ValueError(f"x has {count} columns named {repeated!r}; rename them")
    frame = frame.set_axis(names, axis=1).reset_index(drop=True)
    names_columns = isinstance(y, list | tuple) and len(y) != len(frame) and all(isinstance(each, str) for each in y)
    labels = _found(_as_list(y), names, "y") if isinstance(y, str | int) or names_columns else []
    if labels:
        y = frame[labels[0] if len(labels) == 1 else labels]
    found = ((option, name) for option, wanted in named.items() for name in _found(wanted, names, f"`{option}=`"))
    chosen = column_options(found, labels, repr, "`{}=` names too")
    weight = [name for name, option in chosen.items() if option == "weight"]
    ignored = {name: 0 for name, option in chosen.items() if option == "ignore"}  # which may hold anything
    inputs = flattened(frame.drop(columns=labels + weight).assign(**ignored))
    if not inputs.shape[1]:
        raise ValueError("x has no column to learn from, beside the label")
    label = labels[0] if len(labels) == 1 else None
    data = Table(
        x=inputs,
        labels=None,
        reading=Reading(file_columns=names if label else list(inputs.columns), label_column=label),
        weights=checked_weights(as_numbers(frame[weight[0]], Notation()), len(frame)).numpy() if weight else None,
        line_of=int,
        places={name: f"column {name!r}" for name in inputs.columns},
        chosen=declared_categories(inputs) | ({} if has_names else dict.fromkeys(inputs.columns, "use")) | chosen,
        label_option=chosen.get(label or ""),
    )
    return data, y


def _found(wanted: list[str], names: list[str], what: str) -> list[str]:
    places = find_names(wanted, names)
    if None in places:
        raise ValueError(f"{what} names the column {wanted[places.index(None)]!r}, but x has only {listed(names)}")
    return [names[place] for place in places if place is not None]


def _with_labels(data: Table, y: Any) -> tuple[Table, list[str] | None]:
    names = frame_names(y)
    table = _as_table(y)
    if len(table) != data.x.shape[0]:
        raise ValueError(f"y must have one entry for each of the {data.x.shape[0]} rows of x, not {len(table)}")
    if table.shape[1] > 1:
        is_numbers = all(map(is_numeric, table.dtypes))
        labels = table.to_numpy(np.float64, na_value=np.nan) if is_numbers else table.to_numpy(object)
        return replace(data, labels=labels), names
    cells = table.iloc[:, 0]
    is_declared = isinstance(cells.dtype, pd.CategoricalDtype)
    labels, label_type = _labels_and_type(cells)
    name = names[0] if names else getattr(y, "name", None)
    return replace(
        data,
        labels=labels,
        reading=replace(data.reading, label_name=str(name) if name else None, label_type=label_type),
        label_option=data.label_option or ("categorical" if is_declared else None),
        declares_labels=is_declared,
    ), None


def _as_table(y: Any) -> pd.DataFrame:
    if y is None:
        raise ValueError("y must be the name of a column, or the targets themselves")
    if is_frame(y):
        return as_pandas(y)
    if hasattr(y, "to_frame"):
        return as_pandas(y.to_frame())
    require_well_formed("y", y)
    if isinstance(y, torch.Tensor):
        y = y.to_dense().cpu()
        y = (y.double() if y.is_floating_point() else y).numpy(force=True)
    values = y.toarray() if hasattr(y, "toarray") else y
    if np.ndim(values) not in (1, 2):
        raise ValueError(f"y must have shape [rows] or [rows, targets], not {np.shape(values)}")
    return pd.DataFrame(values)


def _labels_and_type(cells: pd.Series) -> tuple[np.ndarray, str]:
    """Numbers stay numbers where floats hold them exactly, and all else becomes text as in a file."""
    kinds = {"boolean": "bool", "integer": "int", "floating": "float", "mixed-integer-float": "float"}
    values = cells.cat.categories if isinstance(cells.dtype, pd.CategoricalDtype) else cells
    label_type = kinds.get(pd.api.types.infer_dtype(values), "text")
    if label_type == "float" and is_numeric(cells.dtype):
        return cells.to_numpy(np.float64, na_value=np.nan), label_type
    codes, spellings = distinct(cells, verbatim=isinstance(cells.dtype, pd.CategoricalDtype))
    return np.array(["" if each is None else str(each).strip() for each in spellings], object)[codes], label_type
