"""Tells what each column of a table is: numbers, categories, free text, or something to skip."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .cells import distinct, is_number, is_numeric
from .errors import CellError

USED = ("number", "category", "text")
_ID_NAME = re.compile(
    r"(?i:id|uu?id|guid|idx|index|nr|no\.?|#|s\.?\s?no\.?|row[ _.]?(id|no|num|number|names?)?|serial)"
)
_ID_PART = re.compile(
    r"(?i:.*[ _.-]id|id[ _.-].*|.*(sample|serial|record|case|code)[ _.]?(no|nr|number))|.*[a-z](ID|Id)"
)
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})|\d\d?[- ][A-Z][a-z]{2,8}[- ]\d{2,4}"
    r"|[A-Z][a-z]{2,8}\.? \d\d?, \d{4})([T ,]+\d\d?:\d\d.*)?|\d\d?:\d\d:\d\d(\.\d+)?"
)
_FEWEST_ROWS = 10  # with fewer, distinct values tell nothing
_FEWEST_RUNNING = 25
_FEW_NUMBERS = 20  # so few different ones may be codes
_LONG_CODE = 200_000


class Kinds(NamedTuple):
    by_name: dict[str, str]  # one of USED, or why it is skipped: "id", "date", "constant", "empty" or "ignored"
    strays: list[CellError]  # the first word in each column of numbers that has some
    has_words: bool  # whether any column that is not ignored holds something other than numbers


def find_kinds(frame: pd.DataFrame, chosen: dict[str, str], *, has_header: bool) -> Kinds:
    """`chosen` has the option that names a column, or "declared" where the file calls it a category.

    Constant and empty columns are left to `fitting`.
    """
    kinds, strays, has_words = {}, [], False
    is_plain = _without_any_doubt(frame)
    for place, name in enumerate(frame.columns):
        option, is_named_id = (
            chosen.get(name),
            has_header and bool(_ID_NAME.fullmatch(name) or _ID_PART.fullmatch(name)),
        )
        if option in ("ignore", "categorical", "text"):
            kinds[name] = {"ignore": "ignored", "categorical": "category", "text": "text"}[option]
            has_words |= option != "ignore"
        elif is_plain[place] and not is_named_id:
            kinds[name] = "number"
        else:
            column = _Values(frame[name], is_declared=option == "declared")
            has_words |= bool(column.word_cells) or column.is_declared
            may_skip = option != "use"
            if may_skip and column.is_id(is_named_id, is_first_nameless=not has_header and place == 0):
                kinds[name] = "id"
            elif column.has_stray_words():
                strays.append(column.first_word())
            else:
                kinds[name] = column.kind(may_skip=may_skip)
    return Kinds(kinds, strays, has_words)


def _without_any_doubt(frame: pd.DataFrame) -> np.ndarray:
    """Numeric columns whose first rows show that they are no id: fractions, or repeats. All at once, for speed."""
    is_plain = np.array([is_numeric(dtype) for dtype in frame.dtypes], bool)
    head = frame.iloc[:200, is_plain].to_numpy(np.float64, na_value=np.nan)
    is_clear = (head > np.floor(head)).any(0)
    ordered = np.sort(head[:, ~is_clear], axis=0)
    is_clear[~is_clear] = (ordered[1:] == ordered[:-1]).sum(0) > len(head) / 5
    is_plain[is_plain] = is_clear
    return is_plain


class _Values:
    """The distinct values of a column, without the missing ones."""

    def __init__(self, cells: pd.Series, *, is_declared: bool) -> None:
        self._cells, self.is_declared = cells, is_declared
        self._words: list[str] = []
        self.word_cells = 0
        if is_numeric(cells.dtype):
            self._cell_count, self._count = int(cells.count()), cells.nunique()
            return
        self._codes, values = distinct(cells)
        counts = np.bincount(self._codes, minlength=len(values))
        is_present = np.array([value is not None for value in values]) & (counts > 0)
        self._is_word = is_present & [not is_number(value) for value in values]
        self._words = [str(value) for value, is_word in zip(values, self._is_word, strict=True) if is_word]
        self._word_counts = counts[self._is_word]
        self._cell_count, self._count = int(counts[is_present].sum()), int(is_present.sum())
        self.word_cells = int(self._word_counts.sum())

    def is_id(self, is_named_id: bool, *, is_first_nameless: bool) -> bool:
        share = self._count / max(1, self._cell_count)
        if self.word_cells:
            is_code = self._cell_count >= _FEWEST_ROWS and share > 0.9 and self._mean_words() < 1.5
            return (is_named_id and share > 0.5) or (is_code and not self.has_stray_words() and not self._is_date())
        values = (
            pd.to_numeric(self._cells if is_numeric(self._cells.dtype) else self._cells.astype(object), errors="coerce")
            .dropna()
            .to_numpy(np.float64)
        )
        if not len(values) or not np.isfinite(values).all() or (values % 1).any():
            return False
        if is_named_id:
            return share > 0.5 or str(self._cells.name).lower() == "id"
        if len(values) < _FEWEST_RUNNING or share < 0.9:
            return False
        steps, span = np.diff(values), np.ptp(values) + 1
        is_running = (steps == steps[0]).all() or (
            share == 1 and span <= len(values) * (3 if (steps > 0).all() else 1.3)
        )
        return bool(is_running or (is_first_nameless and np.median(values) > _LONG_CODE))

    def has_stray_words(self) -> bool:
        """A few words among many numbers are a slip, or a code for "unknown". Half and half, they are all codes."""
        if self.is_declared or not 0 < self.word_cells <= self._cell_count / 2:
            return False
        if self._count - len(self._words) > _FEW_NUMBERS:
            return self.word_cells < self._cell_count / 10 or len(self._words) <= 5
        return self.word_cells <= max(2, self._cell_count / 100)

    def first_word(self) -> CellError:
        problem = f"{self._words[0].strip()[:40]!r} is not a number"
        return CellError(str(self._cells.name), int(np.argmax(self._is_word[self._codes])), problem)

    def kind(self, *, may_skip: bool) -> str:
        if self.is_declared:
            return "category"
        if not self.word_cells:
            return "number"
        if self._is_date():
            return "date" if may_skip else "category"
        words, is_varied = self._mean_words(), self._count > self._cell_count / 2
        is_text = (is_varied and words >= (1.5 if self._count >= 20 else 4)) or (words >= 5 and self._count > 50)
        return "text" if is_text else "category"

    def _mean_words(self) -> float:
        return float(np.mean([len(text.split()) for text in self._words[:1000]]))

    def _is_date(self) -> bool:
        sample = self._words[:200]
        return sum(bool(_DATE.fullmatch(text.strip())) for text in sample) > 0.9 * len(sample)
