"""Labels as text or numbers, to class indices or values."""

import unicodedata

import numpy as np

from ..common.notes import note
from .errors import CellError
from .numbers import MISSING, Notation, readings

MAX_CLASSES = 10_000
NO_LABEL = -1


def is_matrix(labels: np.ndarray) -> bool:
    return labels.ndim == 2 and labels.shape[1] > 1


def class_names(source: object, labels: np.ndarray, *, are_sets: bool = False, advice: str = "") -> list[str]:
    """The classes in order: numbers by value, then text. If the labels `are_sets`, commas separate several."""
    if is_matrix(labels):
        return [str(column) for column in range(labels.shape[1])]
    spellings = [text for text in dict.fromkeys(_texts(labels)) if text not in MISSING]
    if are_sets:
        spellings = list(dict.fromkeys(name for text in spellings for name in text.split(",") if name))
    is_measurement = len(labels) >= 50 and len(spellings) > len(labels) / 2 and not are_sets
    if len(spellings) > MAX_CLASSES or is_measurement:
        raise ValueError(
            f"{source} has {len(spellings):,} different labels in {len(labels):,} rows, which looks like a measurement "
            f"or an identifier (the limit is {MAX_CLASSES:,} classes); name the class column with `label=`"
        )
    names: dict[tuple[float, str], str] = {}
    for spelling in spellings:
        if (first := names.setdefault(_identity(spelling), spelling)) != spelling:
            note(source, f"the labels {first!r} and {spelling!r} count as one class")
            names[_identity(spelling)] = spelling if spelling.isascii() and not first.isascii() else first
    if len(names) < 2:
        found = f"only the class {spellings[0]!r}" if spellings else "no row with a label"
        raise ValueError(f"{source} has {found}; training needs at least two classes{advice}")
    if len({name.casefold() for name in names.values()}) < len(names):
        note(source, "some labels differ only in letter case; they count as different classes")
    return [name for _, name in sorted(names.items())]


def class_indices(labels: np.ndarray, names: list[str], *, are_sets: bool = False, advice: str = "") -> np.ndarray:
    """NO_LABEL where it is missing, or a 0/1 matrix for multi-label data."""
    if is_matrix(labels):
        return labels
    exact = {name: index for index, name in enumerate(names)}
    alike = {_identity(name): index for index, name in enumerate(names)}

    def index_of(name: str, text: str) -> int:
        if (index := exact.get(name, alike.get(_identity(name)))) is not None:
            return index
        if name in MISSING:
            return NO_LABEL
        folded = [index for index, known in enumerate(names) if known.casefold() == name.casefold()]
        if len(folded) == 1:
            return folded[0]
        problem = f"the label {name[:80]!r} is not one of the training classes {names[:20]}{advice}"
        raise CellError("label", texts.index(text), problem)

    texts = _texts(labels)
    spellings = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    codes = np.fromiter(map(spellings.__getitem__, texts), np.int64, len(texts))
    if not are_sets:
        return np.array([index_of(text, text) for text in spellings], np.int64)[codes]
    sets = np.zeros((len(spellings), len(names) + 1), bool)  # the last column takes NO_LABEL
    for text, code in spellings.items():
        sets[code, [index_of(name, text) for name in text.split(",")]] = True
    return sets[codes, :-1]


def target_values(labels: np.ndarray, notation: Notation) -> np.ndarray:
    """float64, with NaN where one is missing."""
    if labels.dtype.kind in "biuf":
        return labels.astype(np.float64)
    import pandas as pd

    from .cells import as_numbers

    return as_numbers(
        pd.Series(_texts(labels), dtype=object, name="label"), notation.mark, confirmed=notation.confirmed
    )


def are_distinct(names: list[str]) -> bool:
    return len(set(map(_identity, names))) == len(names)


def _texts(labels: np.ndarray) -> list[str]:
    values = labels.ravel()
    if values.dtype.kind == "f":
        return [str(value).removesuffix(".0") if np.isfinite(value) else "" for value in values]
    if values.dtype.kind == "O":
        return values.tolist()
    return [value.decode() if isinstance(value, bytes) else str(value) for value in values.tolist()]


def _identity(label: str) -> tuple[float, str]:
    """1, +1 and 1.0 are one class. Long digit strings are codes, which floats would confuse."""
    values = readings(label)
    if values and (len(label) < 16 or not label.isdecimal()):
        return min(values.values(), key=abs), ""
    return np.inf, " ".join(unicodedata.normalize("NFKC", label).split())
