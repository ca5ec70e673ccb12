"""Labels as text or numbers, to class indices or values."""

import re
import unicodedata

import numpy as np

from ..common.text import note
from .columns import CellError
from .numbers import MISSING, readings

MAX_CLASSES = 10_000
NO_LABEL = -1


def is_matrix(labels: np.ndarray) -> bool:
    return labels.ndim == 2 and labels.shape[1] > 1


def class_names(
    source: object, labels: np.ndarray, *, are_sets: bool = False, are_declared: bool = False, advice: str = ""
) -> list[str]:
    """The classes in order: numbers by value, then text. If the labels `are_sets`, commas separate several.

    If the file has declared its labels, each is a class as it stands, be it NA.
    """
    if is_matrix(labels):
        return [str(column) for column in range(labels.shape[1])]
    spellings = [text for text in dict.fromkeys(_texts(labels)) if text not in ({""} if are_declared else MISSING)]
    if are_sets:
        spellings = list(dict.fromkeys(name for text in spellings for name in text.split(",") if name))
    is_measurement = len(labels) >= 50 and len(spellings) > len(labels) / 2 and not are_sets
    if len(spellings) > MAX_CLASSES or is_measurement:
        raise ValueError(
            f"{source} has {len(spellings):,} different labels in {len(labels):,} rows, which looks like a measurement "
            f"or an identifier (the limit is {MAX_CLASSES:,} classes); `label=` names the column to predict"
        )
    if are_declared and len(spellings) > 1:
        return sorted(spellings, key=_identity)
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


def label_type_of(names: list[str]) -> str:
    """What a file's labels would be in a data frame."""
    if {name.lower() for name in names} <= {"true", "false"}:
        return "bool"
    if all(re.fullmatch(r"[-+]?(0|[1-9][0-9]{0,17})", name) for name in names):
        return "int"
    is_float = all(re.fullmatch(r"[-+]?(0|[1-9][0-9]{0,14})(\.[0-9]+)?(e[-+]?[0-9]+)?", name) for name in names)
    return "float" if is_float else "text"


def typed_labels(names: list[str], label_type: str) -> np.ndarray:
    if label_type == "bool":
        return np.array([name.lower() == "true" for name in names])
    if label_type == "text":
        return np.array(names, object)
    return np.array([int(name) if label_type == "int" else float(name) for name in names])


def are_distinct(names: list[str]) -> bool:
    return len(set(map(_identity, names))) == len(names)


def _texts(labels: np.ndarray) -> list[str]:
    values = labels.ravel()
    if values.dtype.kind == "f":
        numbers, codes = np.unique(values, return_inverse=True)
        texts = [str(number).removesuffix(".0") if np.isfinite(number) else "" for number in numbers]
        return np.array(texts, object)[codes].tolist()
    if values.dtype.kind == "O":
        return values.tolist()
    return [value.decode() if isinstance(value, bytes) else str(value) for value in values.tolist()]


def _identity(label: str) -> tuple[float, str]:
    """1, +1 and 1.0 are one class. Long digit strings are codes, which floats would confuse."""
    values = readings(label)
    if values and (len(label) < 16 or not label.isdecimal()):
        return min(values.values(), key=abs), ""
    return np.inf, " ".join(unicodedata.normalize("NFKC", label).split())
