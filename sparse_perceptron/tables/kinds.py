"""Tells what each column of a table is: numbers, categories, free text, or something to skip."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..preprocessing.cells import is_numeric
from ..preprocessing.errors import CellError
from ..preprocessing.numbers import Notation
from ..preprocessing.units import Style
from .values import ColumnValues

USED = ("number", "category", "text")
_ID_NAME = re.compile(
    r"(?i:id|uu?id|guid|idx|index|nr|no\.?|#|s\.?\s?no\.?|row[ _.]?(id|no|num|number|names?)?|serial)"
)
_ID_PART = re.compile(
    r"(?i:.*[ _.-]id|id[ _.-].*|.*(sample|serial|record|case|code)[ _.]?(no|nr|number))|.*[a-z](ID|Id)"
)


class Kinds(NamedTuple):
    by_name: dict[str, str]  # one of USED, or why it is skipped: "id", "date", "constant", "empty" or "ignored"
    styles: dict[str, Style]  # of the numbers that have one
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
