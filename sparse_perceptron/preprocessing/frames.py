"""Any data frame as one of pandas, with text for names, and cells that are numbers, text, dates or missing."""

from decimal import Decimal
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from .cells import is_numeric
from .errors import CellError


def as_pandas(table: Any) -> pd.DataFrame:
    """Of pandas, polars or Arrow. The names stay as they are."""
    if isinstance(table, pd.DataFrame):
        return table
    if hasattr(table, "get_columns") and not find_spec("pyarrow"):  # polars would convert through it
        return pd.DataFrame({column.name: _from_polars(column) for column in table.get_columns()})
    return table.to_pandas()


def flattened(frame: pd.DataFrame) -> pd.DataFrame:
    """Records and vectors get a column for each of their parts, lists of words become text, and durations seconds."""
    changed = {}
    for place, dtype in enumerate(frame.dtypes):
        may_be_nested = dtype.kind in "OmV" and not isinstance(dtype, pd.CategoricalDtype | pd.StringDtype)
        if may_be_nested and (parts := _parts(frame.iloc[:, place])) is not None:
            changed[place] = parts
    if not changed:
        return frame
    return pd.concat([changed.get(place, frame.iloc[:, [place]]) for place in range(frame.shape[1])], axis=1)


def declared_categories(frame: pd.DataFrame) -> dict[str, str]:
    """As `find_kinds` takes them."""
    return {name: "declared" for name, dtype in frame.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)}


def _from_polars(column: Any) -> pd.Series:
    is_category = str(column.dtype).startswith(("Categorical", "Enum"))
    values = column.to_numpy() if column.dtype.is_numeric() else column.to_list()
    return pd.Series(values, dtype="category" if is_category else None)


def _parts(cells: pd.Series) -> pd.DataFrame | None:
    """None for a column that can stay."""
    if cells.dtype.kind == "m":
        return cells.dt.total_seconds().to_frame()
    is_present = cells.notna().to_numpy()
    first = cells.iloc[is_present.argmax()] if is_present.any() else None
    if isinstance(first, Decimal):
        return cells.map(float, na_action="ignore").astype(np.float64).to_frame()
    if isinstance(first, bytes):
        return cells.map(_decoded, na_action="ignore").to_frame()
    if isinstance(first, dict):
        records = pd.DataFrame([cell if isinstance(cell, dict) else {} for cell in cells], index=cells.index)
        return flattened(records.add_prefix(f"{cells.name}."))
    return _of_lists(cells, is_present) if isinstance(first, list | tuple | np.ndarray) else None


def _decoded(cell: object) -> object:
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else cell


def _of_lists(cells: pd.Series, is_present: np.ndarray) -> pd.DataFrame:
    lists = [list(cell) if isinstance(cell, list | tuple | np.ndarray) else [cell] for cell in cells[is_present]]
    if len(set(map(len, lists))) == 1:
        parts = pd.DataFrame(lists, index=np.flatnonzero(is_present)).reindex(range(len(cells)))
        if parts.shape[1] and all(map(is_numeric, parts.dtypes)):
            names = [f"{cells.name}[{place}]" for place in parts.columns]
            return parts.set_axis(names, axis=1).set_axis(cells.index)
    for row, items in zip(np.flatnonzero(is_present).tolist(), lists, strict=True):
        if any(isinstance(item, float | np.floating) for item in items):
            raise CellError(str(cells.name), row, "these lists of numbers differ in length; pad them, or drop them")
    texts = np.full(len(cells), None, object)
    texts[is_present] = [" ".join(map(str, items)) for items in lists]
    return pd.DataFrame({cells.name: texts}, index=cells.index)
