"""Tells what each column of a table is: numbers, categories, free text, something to skip, or a measured target."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..preprocessing import numbers
from ..preprocessing.cells import are_plain_numbers, as_numbers, distinct, is_number, is_numeric
from ..preprocessing.columns import CellError, count_words
from ..preprocessing.labels import is_matrix
from ..preprocessing.numbers import Notation
from ..preprocessing.reading import listed
from .suspicions import labels_order_rows

_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})|\d\d?[- ][A-Z][a-z]{2,8}[- ]\d{2,4}"
    r"|[A-Z][a-z]{2,8}\.? \d\d?, \d{4})([T ,]+\d\d?:\d\d.*)?|\d\d?:\d\d:\d\d(\.\d+)?|\d{8}T\d{6}Z?"
)
_FEWEST_ROWS = 10  # with fewer, distinct values tell nothing
_FEWEST_RUNNING = 25
_FEW_NUMBERS = 20  # so few different ones may be codes
_FEW_WORDS = 5
_FEW_DATES, _DATE_ROWS = 100, 20  # so few, each with so many rows, are categories, as the hours of a day are
_LONG_CODE = 200_000
_SAMPLE = 200
USED = ("number", "category", "text")
_ID_NAME = re.compile(
    r"(?i:id|uu?id|guid|idx|index|nr|no\.?|#|s\.?\s?no\.?|row[ _.]?(id|no|num|number|names?)?|serial)"
)
_ID_PART = re.compile(
    r"(?i:.*[ _.-]id|id[ _.-].*|.*(sample|serial|record|case|code)[ _.]?(no|nr|number))|.*[a-z](ID|Id)"
)
_FEW_CLASSES = 10
_MOST_UNTOLD_CLASSES = 100  # that no column tells apart
_YEARS, _FIRST_UNNAMED_YEAR = (1000, 2200), 1600
_MOST_CODES, _CODE_ROWS = 100, 10
_QUANTITY_WORDS = re.compile(
    r"age|amount|charges?|cost|count|duration|fare|income|prices?|profit|rent|revenue|salary|sales|wage"
)
_CLASS_WORDS = re.compile(r"category|class(es)?|cluster|code|digit|group|id|labels?|species|type")
_FEWEST_CLASS_ROWS = 3  # on average


class ColumnValues:
    """`option` is the one that names the column, or "declared" for a category by its type.

    Attributes:
        has_words: whether it holds anything but bare numbers.
        style: how its numbers are written, if they have a unit or a decimal mark of their own.
        remarks: what the user should hear about it.
    """

    def __init__(self, cells: pd.Series, notation: Notation, option: str | None = None) -> None:
        self._cells, self._is_declared = cells, option == "declared"
        self._words: list[str] = []
        self._word_cells = 0
        self.has_words = self._is_declared
        self.style: numbers.Style | None = None
        self.remarks: list[str] = []
        if is_numeric(cells.dtype):
            self._cell_count, self._count = int(cells.count()), cells.nunique()
            return
        self._codes, self._values = distinct(cells)
        self._counts = np.bincount(self._codes, minlength=len(self._values))
        is_present = np.array([value is not None for value in self._values]) & (self._counts > 0)
        self._cell_count, self._count = int(self._counts[is_present].sum()), int(is_present.sum())
        present = [self._values[code] for code in np.flatnonzero(is_present)]
        if are_plain_numbers(present) and notation.mark == ".":
            return
        self._note_words(is_present & [not is_number(value) for value in self._values])
        self.has_words |= bool(self._words)
        if self._is_declared:
            return
        texts = [value for value in present if isinstance(value, str)]
        self.style = self._forced_style(texts, notation) if option == "numeric" else self._found_style(texts, notation)
        if self.style is not None:
            self._note_words(np.zeros_like(is_present))

    def is_id(self, is_named_id: bool, *, is_first_nameless: bool) -> bool:
        share = self._count / max(1, self._cell_count)
        if self.style is not None:
            return is_named_id and share > 0.5
        if self._word_cells:
            is_code = self._cell_count >= _FEWEST_ROWS and share > 0.9 and self._mean_words() < 1.5
            return (is_named_id and share > 0.5) or (is_code and not self.has_stray_words() and not self._is_date())
        cells = self._cells if is_numeric(self._cells.dtype) else self._cells.astype(object)
        values = pd.to_numeric(cells, errors="coerce").dropna().to_numpy(np.float64)
        if not len(values) or not np.isfinite(values).all() or (values % 1).any():
            return False
        if is_named_id:
            return share > 0.5 or str(self._cells.name).lower() == "id"
        if len(values) < _FEWEST_RUNNING or share < 0.9 or _are_years(values, str(self._cells.name)):
            return False
        steps, span = np.diff(values), np.ptp(values) + 1
        is_dense = share == 1 and span <= len(values) * (3 if (steps > 0).all() else 1.3)
        is_running = (steps == steps[0]).all() or is_dense
        return bool(is_running or (is_first_nameless and np.median(values) > _LONG_CODE))

    def has_stray_words(self) -> bool:
        """A few words among many numbers are a slip, or a code for "unknown". Half and half, they are all codes."""
        if self._is_declared or not 0 < self._word_cells <= self._cell_count / 2:
            return False
        if self.has_many_numbers():
            return self._word_cells < self._cell_count / 10 or len(self._words) <= _FEW_WORDS
        return self._word_cells <= max(2, self._cell_count / 100)

    def has_many_numbers(self) -> bool:
        return self._count - len(self._words) > _FEW_NUMBERS

    def first_word(self) -> CellError:
        problem = f"{self._words[0].strip()[:40]!r} is not a number"
        return CellError(str(self._cells.name), int(np.argmax(self._is_word[self._codes])), problem)

    def kind(self, *, may_skip: bool) -> str:
        if self._is_declared:
            return "category"
        if not self._word_cells:
            return "number"
        if self._is_date():
            recurs = self._count <= _FEW_DATES and self._cell_count >= _DATE_ROWS * self._count
            return "date" if may_skip and not recurs else "category"
        words, is_varied = self._mean_words(), self._count > self._cell_count / 2
        is_text = (is_varied and words >= (1.5 if self._count >= 20 else 4)) or (words >= 5 and self._count > 50)
        return "text" if is_text else "category"

    def _note_words(self, is_word: np.ndarray) -> None:
        self._is_word = is_word
        self._words = [str(self._values[code]) for code in np.flatnonzero(is_word)]
        self._word_cells = int(self._counts[is_word].sum())

    def _found_style(self, texts: list[str], notation: Notation) -> numbers.Style | None:
        if not self._words:
            return self._style_of_bare_numbers(texts, notation)
        sample = texts[:: max(1, len(texts) // _SAMPLE)]
        if self._is_date() or 2 * sum(numbers.as_quantity(text) is not None for text in sample) <= len(sample):
            return None
        by_text = {text: numbers.as_quantity(text) for text in texts}
        quantities = [quantity for quantity in by_text.values() if quantity is not None]
        others = [word for word in self._words if by_text.get(word) is None]
        if len(others) == len(self._words):
            return None
        units = Counter(quantity.unit for quantity in quantities if quantity.unit)
        if len(units) > 1:
            self._remark_on_mixed(units)
            return None
        unit = next(iter(units), "")
        is_shared = numbers.is_symbol(unit) or 2 * units[unit] > len(quantities)
        are_others_stray = len(others) <= _FEW_WORDS and len(quantities) > _FEW_NUMBERS
        if not is_shared or (others and not are_others_stray):
            return None
        missing = tuple(sorted({word.strip() for word in others}))
        self._remark_on_missing(list(missing))
        return numbers.Style(unit, numbers.chosen_mark(quantities, notation), missing)

    def _style_of_bare_numbers(self, texts: list[str], notation: Notation) -> numbers.Style | None:
        """The table's mark will do, unless the column itself settles a doubt that this would leave."""
        if notation.confirmed or not any("," in text or notation.mark != "." for text in texts):
            return None
        quantities = [numbers.as_quantity(text) for text in texts]
        mark = None if None in quantities else numbers.own_mark(filter(None, quantities))
        return None if mark is None else numbers.Style("", mark)

    def _forced_style(self, texts: list[str], notation: Notation) -> numbers.Style | None:
        if not self._words:
            return self._style_of_bare_numbers(texts, notation)
        if self._is_date():
            return numbers.Style(numbers.DAYS, ".")
        quantities: list[numbers.Quantity] = list(filter(None, map(numbers.as_quantity, texts)))
        style = numbers.Style(numbers.ANY_UNIT, numbers.chosen_mark(quantities, notation))
        if len(units := sorted({quantity.unit for quantity in quantities} - {""})) > 1:
            self.remarks.append(f"{self._cells.name!r} mixes the units {listed(units)}, and they are not converted")
        self._remark_on_missing([word for word in self._words if np.isnan(numbers.parse_quantity(word, style))])
        return style

    def _remark_on_mixed(self, units: Counter[str]) -> None:
        if len(units) <= _FEW_WORDS and units.total() > len(units):
            self.remarks.append(
                f"{self._cells.name!r} mixes the units {listed(sorted(units))}, so it is not read as numbers; "
                "convert them, or give `numeric=` to take the numbers as they stand"
            )

    def _remark_on_missing(self, words: list[str]) -> None:
        if words:
            self.remarks.append(f"among the numbers of {self._cells.name!r}, {listed(words)} counts as missing")

    def _mean_words(self) -> float:
        return float(np.mean([count_words(text) for text in self._words[:1000]]))

    def _is_date(self) -> bool:
        sample = self._words[:_SAMPLE]
        return sum(bool(_DATE.fullmatch(text.strip())) for text in sample) > 0.9 * len(sample)


def _are_years(values: np.ndarray, name: str) -> bool:
    first = _YEARS[0] if re.search(r"year|yr|jahr|ann[oé]|año", name, re.IGNORECASE) else _FIRST_UNNAMED_YEAR
    return bool(first <= values.min() and values.max() <= _YEARS[1])


class Kinds(NamedTuple):
    by_name: dict[str, str]  # one of USED, or why it is skipped: "id", "date", "constant", "empty" or "ignored"
    styles: dict[str, numbers.Style]  # of the numbers that have one
    strays: list[CellError]  # the first word in each column of numbers that has some
    remarks: list[str]
    has_words: bool  # whether any column that is not ignored holds something other than numbers


def find_kinds(frame: pd.DataFrame, chosen: dict[str, str], notation: Notation, *, has_header: bool) -> Kinds:
    """`chosen` has the option that names a column, or "declared" where the file calls it a category.

    Constant and empty columns are left to `fitting`.
    """
    kinds, styles, strays, remarks, has_words = {}, {}, [], [], False
    is_plain = _without_any_doubt(frame)
    for place, name in enumerate(frame.columns):
        option = chosen.get(name)
        is_named_id = has_header and bool(_ID_NAME.fullmatch(name) or _ID_PART.fullmatch(name))
        if option in ("ignore", "categorical", "text"):
            kinds[name] = {"ignore": "ignored", "categorical": "category", "text": "text"}[option]
            has_words |= option != "ignore"
            continue
        if is_plain[place] and not is_named_id:
            kinds[name] = "number"
            continue
        column = ColumnValues(frame[name], notation, option)
        has_words |= column.has_words
        may_skip = option not in ("use", "numeric")
        if may_skip and column.is_id(is_named_id, is_first_nameless=not has_header and place == 0):
            kinds[name] = "id"
        elif column.has_stray_words():
            strays.append(column.first_word())
        else:
            kinds[name] = column.kind(may_skip=may_skip)
        if column.style is not None and kinds.get(name) == "number":
            styles[name] = column.style
        remarks += column.remarks
    return Kinds(kinds, styles, strays, remarks, has_words)


def _without_any_doubt(frame: pd.DataFrame) -> np.ndarray:
    """Numeric columns whose first rows show that they are no id: fractions, or repeats. All at once, for speed."""
    is_plain = np.array([is_numeric(dtype) for dtype in frame.dtypes], bool)
    head = frame.iloc[:200, is_plain].to_numpy(np.float64, na_value=np.nan)
    is_clear = (head > np.floor(head)).any(0)
    ordered = np.sort(head[:, ~is_clear], axis=0)
    is_clear[~is_clear] = (ordered[1:] == ordered[:-1]).sum(0) > len(head) / 5
    is_plain[is_plain] = is_clear
    return is_plain


def target_values(labels: np.ndarray, notation: Notation, *, by_force: bool = False) -> np.ndarray:
    """float64, with NaN where one is missing. `by_force` reads them as `numeric=` does."""
    if is_matrix(labels):
        return np.stack([target_values(column, notation) for column in labels.T], 1)
    cells = _as_cells(labels)
    return as_numbers(cells, notation, ColumnValues(cells, notation, "numeric" if by_force else None).style)


def measured_values(
    labels: np.ndarray, name: str | None, notation: Notation, x: object, *, surely: bool
) -> np.ndarray | None:
    """As `target_values`, or None if the labels look like classes. With `surely`, also None if they could be.

    Where many whole numbers look like classes, the rows `x` decide.
    """
    if is_matrix(labels):
        values = target_values(labels, notation)
        return None if np.isin(values[~np.isnan(values)], (0, 1)).all() else values
    cells = _as_cells(labels)
    if cells.nunique() <= 2:
        return None
    column = ColumnValues(cells, notation)
    if column.has_stray_words() and column.has_many_numbers():
        numbers = pd.to_numeric(cells, errors="coerce").dropna().to_numpy(np.float64)
        if _is_measurement(numbers, name):
            fault = column.first_word()
            advice = "; fix the label, or name its column with `numeric=` or `categorical=`"
            raise CellError(fault.column, fault.position, fault.problem + advice)
    if column.has_stray_words() or column.kind(may_skip=True) != "number":
        return None
    try:
        values = as_numbers(cells, notation, column.style)
    except ValueError:
        if column.has_many_numbers():
            raise
        return None
    has_unit = column.style is not None and bool(column.style.unit)
    known = values[~np.isnan(values)]
    if _is_measurement(known, name, has_unit=has_unit) and not (surely and _could_be_classes(known, name)):
        return values
    n_levels = len(np.unique(known))
    if n_levels <= _FEW_CLASSES * (2 if surely or _is_named_class(name) else 1):
        return None
    is_ordered = labels_order_rows(x, values)
    return (
        values
        if is_ordered or (is_ordered is None and n_levels > _MOST_UNTOLD_CLASSES and not _is_named_class(name))
        else None
    )


def _as_cells(labels: np.ndarray) -> pd.Series:
    labels = labels.ravel()
    if labels.dtype.kind in "biuf":
        return pd.Series(labels.astype(np.float64), name="label")
    return pd.Series(labels.astype(str) if labels.dtype.kind == "S" else labels, dtype=object, name="label")


def _is_measurement(values: np.ndarray, name: str | None, *, has_unit: bool = False) -> bool:
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) <= 2:
        return False
    words, is_named_class = _words(name), _is_named_class(name)
    has_repeats = counts.mean() >= _FEWEST_CLASS_ROWS
    is_numbering = levels[0] in (0, 1) and levels[-1] - levels[0] < 1.25 * len(levels)
    if (levels % 1).any():
        return not (is_named_class and has_repeats and len(levels) <= _FEW_CLASSES)
    if is_named_class and (has_repeats or is_numbering):
        return False
    if any(map(_QUANTITY_WORDS.fullmatch, words)) and not (is_numbering and len(levels) <= _FEW_CLASSES):
        return True
    if len(levels) <= _FEW_CLASSES:
        return not (has_repeats or is_numbering)
    return has_unit or not (is_numbering and has_repeats) or _tails_off(counts)


def _could_be_classes(values: np.ndarray, name: str | None) -> bool:
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) <= _FEW_CLASSES:
        return True
    if (levels % 1).any() or any(map(_QUANTITY_WORDS.fullmatch, _words(name))):
        return False
    are_codes = len(levels) <= _MOST_CODES and counts.mean() >= _CODE_ROWS and not _tails_off(counts)
    return are_codes or len(levels) <= 2 * _FEW_CLASSES


def _is_named_class(name: str | None) -> bool:
    return any(map(_CLASS_WORDS.fullmatch, _words(name)[-1:]))


def _words(name: str | None) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name or "")]


def _tails_off(counts: np.ndarray) -> bool:
    """The histogram of a count rises and falls smoothly. That of numbered classes is level, or has no order."""
    sizes = np.log(counts)
    is_level = counts.var() <= 3 * counts.mean()  # as chance would leave it
    return bool(not is_level and np.diff(sizes).var() < 0.7 * sizes.var())
