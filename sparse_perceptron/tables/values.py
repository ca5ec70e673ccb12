"""What the distinct values of one column say about it."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from ..preprocessing.cells import are_plain_numbers, distinct, is_number, is_numeric
from ..preprocessing.errors import CellError
from ..preprocessing.names import listed
from ..preprocessing.numbers import Notation
from ..preprocessing.tokens import count_words
from ..preprocessing.units import (
    ANY_UNIT,
    DAYS,
    Quantity,
    Style,
    as_quantity,
    chosen_mark,
    is_symbol,
    own_mark,
    parse_quantity,
)

_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})|\d\d?[- ][A-Z][a-z]{2,8}[- ]\d{2,4}"
    r"|[A-Z][a-z]{2,8}\.? \d\d?, \d{4})([T ,]+\d\d?:\d\d.*)?|\d\d?:\d\d:\d\d(\.\d+)?"
)
_FEWEST_ROWS = 10  # with fewer, distinct values tell nothing
_FEWEST_RUNNING = 25
_FEW_NUMBERS = 20  # so few different ones may be codes
_FEW_WORDS = 5
_FEW_DATES, _DATE_ROWS = 100, 20  # so few, each with so many rows, are categories, as the hours of a day are
_LONG_CODE = 200_000
_SAMPLE = 200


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
        self.style: Style | None = None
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
        if len(values) < _FEWEST_RUNNING or share < 0.9:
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

    def _found_style(self, texts: list[str], notation: Notation) -> Style | None:
        if not self._words:
            return self._style_of_bare_numbers(texts, notation)
        sample = texts[:: max(1, len(texts) // _SAMPLE)]
        if self._is_date() or 2 * sum(as_quantity(text) is not None for text in sample) <= len(sample):
            return None
        by_text = {text: as_quantity(text) for text in texts}
        quantities = [quantity for quantity in by_text.values() if quantity is not None]
        others = [word for word in self._words if by_text.get(word) is None]
        if len(others) == len(self._words):
            return None
        units = Counter(quantity.unit for quantity in quantities if quantity.unit)
        if len(units) > 1:
            self._remark_on_mixed(units)
            return None
        unit = next(iter(units), "")
        is_shared = is_symbol(unit) or 2 * units[unit] > len(quantities)
        are_others_stray = len(others) <= _FEW_WORDS and len(quantities) > _FEW_NUMBERS
        if not is_shared or (others and not are_others_stray):
            return None
        missing = tuple(sorted({word.strip() for word in others}))
        self._remark_on_missing(list(missing))
        return Style(unit, chosen_mark(quantities, notation), missing)

    def _style_of_bare_numbers(self, texts: list[str], notation: Notation) -> Style | None:
        """The table's mark will do, unless the column itself settles a doubt that this would leave."""
        if notation.confirmed or not any("," in text or notation.mark != "." for text in texts):
            return None
        quantities = [as_quantity(text) for text in texts]
        mark = None if None in quantities else own_mark(filter(None, quantities))
        return None if mark is None else Style("", mark)

    def _forced_style(self, texts: list[str], notation: Notation) -> Style | None:
        if not self._words:
            return self._style_of_bare_numbers(texts, notation)
        if self._is_date():
            return Style(DAYS, ".")
        quantities: list[Quantity] = list(filter(None, map(as_quantity, texts)))
        style = Style(ANY_UNIT, chosen_mark(quantities, notation))
        if len(units := sorted({quantity.unit for quantity in quantities} - {""})) > 1:
            self.remarks.append(f"{self._cells.name!r} mixes the units {listed(units)}, and they are not converted")
        self._remark_on_missing([word for word in self._words if np.isnan(parse_quantity(word, style))])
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
