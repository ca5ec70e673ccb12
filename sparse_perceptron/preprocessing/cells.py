"""Any data frame as one of pandas, and its cells as numbers or text. Each distinct value is looked at once."""

import math
import re
import unicodedata
import warnings
from decimal import Decimal
from importlib.util import find_spec
from itertools import product
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ..common.checks import FLOAT32_MAX
from . import numbers
from .columns import NO_VALUE, CellError
from .numbers import DAYS, Notation, Style, parse_quantity

_PLAIN_CHARACTERS = re.compile(r"[-+0-9.eE ]*")
_ISO = "ISO8601"
_UNGUESSED = ["%H:%M:%S"] + [  # pandas guesses no short year
    f"{first}{sign}{second}{sign}%y{time}"
    for (first, second), sign, time in product(
        (("%m", "%d"), ("%d", "%m"), ("%d", "%b")), "/.-", ("", " %H:%M", " %H:%M:%S")
    )
]
_TIME_ZONE = re.compile(r"(?:(?<=:\d\d)|(?<=T\d{6})|(?<=\.\d{3})|(?<=\.\d{6})) ?(Z|UTC|[-+]\d\d(:?\d\d)?)$")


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


def is_numeric(dtype: object) -> bool:
    return getattr(dtype, "kind", "O") in "biuf"


def distinct(cells: pd.Series, *, verbatim: bool = False) -> tuple[np.ndarray, list[object]]:
    """A code for each cell, and the value of each code. A missing one is None; `verbatim`, no word says so."""
    try:
        is_coded = isinstance(cells.dtype, pd.CategoricalDtype) and len(cells.cat.categories) <= len(cells)
        codes, values = (cells.cat.codes.to_numpy(np.int64), cells.cat.categories) if is_coded else pd.factorize(cells)
    except TypeError:  # lists, which Parquet may hold
        codes, values = pd.factorize(cells.map(str, na_action="ignore"))
    missing = {""} if verbatim else numbers.MISSING
    cleaned = [None if isinstance(value, str) and value.strip() in missing else value for value in values]
    return np.where(codes < 0, len(cleaned), codes), [*cleaned, None]


def is_number(value: object) -> bool:
    return numbers.is_number(value) if isinstance(value, str) else isinstance(value, Number | np.bool_)


def as_numbers(cells: pd.Series, notation: Notation, style: Style | None = None) -> np.ndarray:
    """float64, with NaN where a value is missing."""
    if is_numeric(cells.dtype):
        values = cells.to_numpy(np.float64, na_value=np.nan)
    elif style is not None and style.unit == DAYS:
        values = _as_days(cells)
    else:
        values = _parsed(cells, notation, style)
    require_finite(values[:, None], [str(cells.name)])
    return values


def are_plain_numbers(spellings: list[object]) -> bool:
    """Whether all are text that `float` reads as we do, with a decimal point. All at once, for speed."""
    try:
        is_plain = _PLAIN_CHARACTERS.fullmatch("".join(spellings))  # type: ignore[arg-type]
        return bool(is_plain) and bool(np.isfinite(np.array(spellings, np.float64)).all())
    except (TypeError, ValueError):
        return False


def require_finite(values: np.ndarray, names: list[str]) -> None:
    """Of [rows, columns], in which NaN is allowed."""
    if values.size and max(np.fmax.reduce(values, axis=None), -np.fmin.reduce(values, axis=None)) > FLOAT32_MAX:
        row, column = np.argwhere(abs(values) > FLOAT32_MAX)[0]
        value = values[row, column]
        problem = f"'{value:g}' overflows float32" if math.isfinite(value) else f"'{value}' is not a number"
        raise CellError(names[column], int(row), problem)


def as_categories(cells: pd.Series, *, verbatim: bool = False) -> tuple[np.ndarray, list[str]]:
    """Like `distinct`, in a spelling that does not depend on who read the file; two codes may share one."""
    codes, values = distinct(cells, verbatim=verbatim)
    if verbatim:
        return codes, [NO_VALUE if value is None else str(value) for value in values]
    return codes, list(map(_category, values))


def as_dates(cells: pd.Series, form: str) -> np.ndarray:
    """[rows, 4]: the days since 1970, the hour, the weekday and the month, all by the local clock; or NaN."""
    codes, spellings = distinct(cells)
    dates = _dates(spellings, form).fillna(_dates(spellings, _ISO))
    _require_dates(cells, codes, spellings, dates, "those in training")
    days = (dates - pd.Timestamp(0)) / pd.Timedelta(days=1)
    return np.column_stack([days, dates.dt.hour, dates.dt.day_of_week, dates.dt.month - 1]).astype(np.float64)[codes]


def date_format(cells: pd.Series) -> str | None:
    """One that reads all of them. If day and month could be either way, the one that puts the dates closer together."""
    spellings = [each for each in distinct(cells)[1] if each is not None]
    with warnings.catch_warnings(action="ignore"):
        guesses = [guess_datetime_format(_local(each), first) for each in spellings[:5] for first in (False, True)]
    spans = {}
    for form in dict.fromkeys([_ISO, *(list(filter(None, guesses)) or _UNGUESSED)]):
        if len(dates := _dates(spellings, form)) and dates.notna().all():
            spans[form] = dates.max() - dates.min()
            if form == _ISO:
                break
    return min(spans, key=spans.__getitem__, default=None)


def _dates(spellings: list[object], form: str) -> pd.Series:
    texts = pd.Series([None if each is None else _local(each) for each in spellings], dtype=object)
    return pd.to_datetime(texts, errors="coerce", format=form)


def _local(date: object) -> str:
    return _TIME_ZONE.sub("", str(date).strip())


def _require_dates(cells: pd.Series, codes: np.ndarray, spellings: list[object], dates: pd.Series, like: str) -> None:
    is_wrong = (dates.isna().to_numpy() & [spelling is not None for spelling in spellings])[codes]
    if is_wrong.any():
        row = int(is_wrong.argmax())
        raise CellError(str(cells.name), row, f"{str(spellings[codes[row]])[:40]!r} is not a date like {like}")


def as_texts(cells: pd.Series) -> list[str]:
    codes, values = distinct(cells)
    return np.array(["" if value is None else unicodedata.normalize("NFKC", str(value)) for value in values], object)[
        codes
    ].tolist()


def _parsed(cells: pd.Series, notation: Notation, style: Style | None) -> np.ndarray:
    codes, spellings = distinct(cells)
    values = np.full(len(spellings), np.nan)
    present = [code for code in np.flatnonzero(np.bincount(codes)).tolist() if spellings[code] is not None]
    mark = notation.mark if style is None else style.mark
    if mark == "." and are_plain_numbers(written := [spellings[code] for code in present]):
        values[present] = np.array(written, np.float64)
        return values[codes]
    for code in present:
        try:
            values[code] = _number(spellings[code], notation, style)
        except ValueError as error:
            raise CellError(str(cells.name), int(np.argmax(codes == code)), str(error)) from None
    return values[codes]


def _number(value: object, notation: Notation, style: Style | None) -> float:
    if not isinstance(value, str):
        return numbers.parse(str(value), ".", confirmed=True)
    if style is None:
        return numbers.parse(value, notation.mark, confirmed=notation.confirmed)
    return parse_quantity(value, style)


def _as_days(cells: pd.Series) -> np.ndarray:
    codes, spellings = distinct(cells)
    dates = pd.to_datetime(pd.Series(spellings, dtype=object), errors="coerce", utc=True, format="ISO8601")
    _require_dates(cells, codes, spellings, dates, "2024-12-31")
    days = (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    return days.to_numpy(np.float64, na_value=np.nan)[codes]


def _category(value: object) -> str:
    text = NO_VALUE if value is None else " ".join(unicodedata.normalize("NFKC", str(value)).split())
    if text.lower() in ("true", "false"):
        return text.lower()
    if text == "None":  # which pandas reads as missing
        return NO_VALUE
    if text.isascii() and text.isdecimal():
        return text.lstrip("0") or "0"
    number = None if "," in text else numbers.readings(text).get(".")
    if number is None or not math.isfinite(number):
        return text
    return str(int(number)) if number.is_integer() else str(number)
