"""Fits an encoder to the training rows of a data frame, and says what was decided."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..common.text import note
from ..preprocessing.cells import as_categories, as_dates, date_format
from ..preprocessing.columns import Column, StrayWordsError
from ..preprocessing.encoder import Encoder
from ..preprocessing.encoding import number_matrix, with_bare_numbers
from ..preprocessing.numbers import ANY_UNIT, Notation, Style
from ..preprocessing.reading import Reading, listed
from .kinds import USED, find_kinds
from .suspicions import leaking_numbers

_TEXT_BITS, _CATEGORY_BITS = 20, 18
_SAMPLE_ROWS = 10_000
_NOUNS = {"number": ("number", "numbers"), "category": ("category", "categories"), "text": ("text", "texts")}
_NOUNS["date"] = ("date", "dates")
_SKIPPED = {"id": "as ids", "date": "as dates", "constant": "as constant", "empty": "as empty", "ignored": "as told"}


class _NumberFacts(NamedTuple):
    """Of a column's training rows, but for the last."""

    median: float
    is_constant: bool
    is_empty: bool
    has_holes: bool
    has_any_holes: bool


def fit_encoder(
    frame: pd.DataFrame,
    y: np.ndarray,
    train: np.ndarray,
    *,
    chosen: dict[str, str],
    reading: Reading,
    source: object = "the table",
    stream: bool = False,
    standardise: bool = False,
    reads_dates: bool = False,
) -> Encoder:
    """Tells the kinds of the columns from all rows, and fits all else to the rows `train`.

    `chosen` is as for `find_kinds`. `standardise` is for numbers that stand beside categories or text; a model
    standardises any other table itself.
    """
    found = find_kinds(frame, chosen, reading.notation, has_header=not reading.headerless)
    if found.strays:
        raise StrayWordsError(found.strays)
    kinds = found.by_name
    frame = with_bare_numbers(frame, found.styles, reading.notation)
    if not set(kinds.values()) & {*USED, *["date"] * reads_dates}:  # better a doubtful column than none
        again = {name: "use" for name, kind in kinds.items() if kind == "id"} | chosen
        kinds = find_kinds(frame, again, reading.notation, has_header=False).by_name
    kept = {name for name, option in chosen.items() if option != "declared"}
    numeric = [name for name, kind in kinds.items() if kind == "number"]
    numbers = number_matrix(frame, numeric, reading.notation)
    facts = dict(zip(numeric, _number_facts(numbers, train), strict=True))
    declared = {name for name, option in chosen.items() if option == "declared"}
    columns, kinds = _fit_columns(frame, train, kinds, facts, kept, declared, stream=stream)
    for name in [name for name, kind in kinds.items() if kind == "date" and reads_dates]:
        if (form := date_format(frame[name])) is not None:
            columns.append(Column(name, "date", fill=float(np.nanmedian(as_dates(frame[name], form)[:, 0])), unit=form))
            kinds[name] = "read date"
    columns = [_in_style(column, found.styles.get(column.name)) for column in columns]
    for remark in found.remarks:
        note(source, remark)
    if not columns:
        raise ValueError(f"{source} has no column to learn from: {_summary(kinds, columns, stream=stream)}")
    note(source, _summary(kinds, columns, stream=stream))
    if not stream and (
        leaks := _giveaways(frame, columns, y, _sample(train)) + _leaking(numbers, numeric, y, _sample(train))
    ):
        named = ", ".join(map(repr, leaks))
        note(source, f"the label can be read off {named}; if that is a leak, `ignore=` leaves it out")
    names = [column.name for column in columns]
    has_holes = any(facts[name].has_any_holes for name in names if name in facts)
    has_words = found.has_words or any(column.kind != "number" for column in columns)
    is_raw = has_words or has_holes or "empty" in kinds.values()
    if standardise and any(column.kind != "number" for column in columns):
        columns = _standardised(columns, frame.iloc[train], reading.notation)
    n_inputs = sum(column.width for column in columns)
    return Encoder(input_names=names, columns=tuple(columns), reading=replace(reading, raw=is_raw), n_inputs=n_inputs)


def _fit_columns(
    frame: pd.DataFrame,
    train: np.ndarray,
    kinds: dict[str, str],
    facts: dict[str, _NumberFacts],
    kept: set[str],
    declared: set[str],
    *,
    stream: bool,
) -> tuple[list[Column], dict[str, str]]:
    """The columns to use, and the kinds with the constant and empty ones marked, except for those to be `kept`.

    The first rows of a stream tell nothing about those to come. So nothing is dropped there, any number may yet be
    missing, and categories are hashed.
    """
    kinds, columns = dict(kinds), {}
    for name, own in facts.items():
        tells_nothing = own.is_empty or (own.is_constant and not own.has_holes)
        if tells_nothing and not (stream or name in kept):
            kinds[name] = "empty" if own.is_empty else "constant"
        else:
            columns[name] = Column(name, "number", fill=own.median, flags_missing=stream or own.has_holes)
    for name in (name for name, kind in kinds.items() if kind in ("category", "text")):
        if kinds[name] == "text":
            columns[name] = Column(name, "text", bits=_TEXT_BITS, tokeniser="any script")
            continue
        if stream:
            columns[name] = Column(name, "category", bits=_CATEGORY_BITS)
            continue
        is_verbatim = name in declared and _would_lose_values(frame[name])
        codes, spellings = as_categories(frame[name], verbatim=is_verbatim)
        categories = sorted({spellings[code] for code in np.flatnonzero(np.bincount(codes[train]))})
        if len(categories) > 1 or name in kept:
            columns[name] = Column(name, "category", categories=tuple(categories), is_verbatim=is_verbatim)
        else:
            kinds[name] = "constant"
    return [columns[name] for name in kinds if name in columns], kinds


def _would_lose_values(cells: pd.Series) -> bool:
    """Whether our usual spelling would merge some that the file declares, or take one for missing."""
    usual, verbatim = (set(as_categories(cells, verbatim=flag)[1]) for flag in (False, True))
    return len(usual) < len(verbatim)


def _in_style(column: Column, style: Style | None) -> Column:
    return column if style is None else replace(column, unit=style.unit, mark=style.mark, categories=style.missing)


def _standardised(columns: list[Column], frame: pd.DataFrame, notation: Notation) -> list[Column]:
    """For the perceptron rules, which need numbers on the scale of the categories beside them."""
    numeric = [column for column in columns if column.kind == "number"]
    values = number_matrix(frame, [column.name for column in numeric], notation)
    values = np.where(np.isnan(values), [column.fill for column in numeric], values)
    moments = zip(numeric, values.mean(0).tolist(), values.std(0).tolist(), strict=True)
    scaled = {column.name: replace(column, centre=mean, scale=std or 1.0) for column, mean, std in moments}
    return [scaled.get(column.name, column) for column in columns]


def _summary(kinds: dict[str, str], columns: list[Column], *, stream: bool) -> str:
    parts = []
    for kind, count in Counter(column.kind for column in columns).items():
        names = [column.name for column in columns if column.kind == kind]
        parts.append(f"{count:,} {_NOUNS[kind][count > 1]}" + ("" if kind == "number" else f" ({listed(names)})"))
    text = f"read {', '.join(parts) or 'no column'}"
    if units := [f"{column.name!r} in {column.unit}" for column in columns if column.unit not in ("", ANY_UNIT)]:
        text += f"; took {', '.join(units[:8])}"
    if not stream and (holed := [column.name for column in columns if column.flags_missing]):
        text += f"; filled in the missing values of {listed(holed)}"
    by_reason = {reason: [name for name, kind in kinds.items() if kind == each] for each, reason in _SKIPPED.items()}
    if skipped := [f"{listed(names)} {reason}" for reason, names in by_reason.items() if names]:
        text += f"; skipped {', '.join(skipped)}"
    if by_reason[_SKIPPED["date"]] and not stream:
        text += "; with `expand=True`, fit learns from the parts of a date"
    if skipped or len(parts) > 1 or any(column.kind != "number" for column in columns):
        text += "; `ignore=`, `use=`, `numeric=`, `categorical=` and `text=` overrule this"
    return text


def _giveaways(frame: pd.DataFrame, columns: list[Column], y: np.ndarray, rows: np.ndarray) -> list[str]:
    """Categories that tell the label in every row, alone or else all together, though each value has many rows."""

    def tell_label(names: list[str]) -> bool:
        groups = np.zeros(len(y), np.int64)
        for name in names:
            groups = pd.factorize(groups * (len(y) + 1) + as_categories(frame[name])[0])[0]
        return groups.max() < len(y) / 20 and len(pd.unique(groups * (y.max() + 1) + y)) == groups.max() + 1

    frame, y = frame.iloc[rows], y[rows]
    names = [column.name for column in columns if column.kind == "category"]
    if y.ndim > 1 or y.dtype.kind == "f" or not names:
        return []
    return [name for name in names if tell_label([name])] or (names if tell_label(names) else [])


def _leaking(numbers: np.ndarray, names: list[str], y: np.ndarray, rows: np.ndarray) -> list[str]:
    return [names[column] for column in leaking_numbers(numbers[rows], y[rows])]


def _number_facts(values: np.ndarray, train: np.ndarray) -> list[_NumberFacts]:
    """A sample settles most columns, which spares a copy of the training rows."""
    medians, is_constant = _medians_and_constancy(values[_sample(train)])
    if is_constant.any():
        of_all, is_still_constant = _medians_and_constancy(values[:, is_constant][train])
        medians[is_constant] = np.where(np.isnan(medians[is_constant]), of_all, medians[is_constant])
        is_constant[is_constant] = is_still_constant
    has_any_holes = np.isnan(values.sum(0))
    has_holes = has_any_holes
    if has_any_holes.any():
        has_holes = np.isnan(values).T.take(train, axis=1).any(1)
    fields = np.nan_to_num(medians), is_constant, np.isnan(medians), has_holes, has_any_holes
    return list(map(_NumberFacts, *(field.tolist() for field in fields)))


def _medians_and_constancy(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ordered, columns = np.sort(values, axis=0), np.arange(values.shape[1])  # NaN comes last
    last = np.maximum(np.count_nonzero(ordered == ordered, axis=0) - 1, 0)
    return ordered[last // 2, columns], ~(ordered[last, columns] > ordered[0])


def _sample(rows: np.ndarray) -> np.ndarray:
    return rows[:: max(1, len(rows) // _SAMPLE_ROWS)]
