"""Labels as files give them, to class indices and back."""

import unicodedata
from pathlib import Path

import numpy as np

from .files.numbers import readings
from .files.source import note

MAX_CLASSES = 10_000


def is_matrix(labels: np.ndarray) -> bool:
    return labels.ndim == 2 and labels.shape[1] > 1


def class_names(path: Path, labels: np.ndarray) -> list[str]:
    """The classes in order: numbers by value, then text."""
    if is_matrix(labels):
        return [str(column) for column in range(labels.shape[1])]
    spellings = dict.fromkeys(_texts(path, labels))
    if len(spellings) > MAX_CLASSES or (len(labels) >= 50 and len(spellings) > len(labels) / 2):
        raise ValueError(
            f"{path} has {len(spellings):,} different labels in {len(labels):,} rows, which looks like a measurement "
            f"or an identifier (the limit is {MAX_CLASSES:,} classes); name the class column with --label"
        )
    names: dict[tuple[float, str], str] = {}
    for spelling in spellings:
        if (first := names.setdefault(_identity(spelling), spelling)) != spelling:
            note(path, f"the labels {first!r} and {spelling!r} count as one class")
    if len(names) < 2:
        raise ValueError(f"{path} has only the class {next(iter(spellings))!r}; training needs at least two")
    if len({name.casefold() for name in names.values()}) < len(names):
        note(path, "some labels differ only in letter case; they count as different classes")
    return [name for _, name in sorted(names.items())]


def class_indices(path: Path, labels: np.ndarray, names: list[str]) -> np.ndarray:
    if is_matrix(labels):
        return labels
    exact = {_identity(name): index for index, name in enumerate(names)}

    def index_of(text: str) -> int:
        if _identity(text) in exact:
            return exact[_identity(text)]
        alike = [index for index, name in enumerate(names) if name.casefold() == text.casefold()]
        if len(alike) == 1:
            return alike[0]
        problem = (
            f"the label {text!r} is not one of the training classes {names[:20]}" if text else "the label is empty"
        )
        raise ValueError(f"{path}, example {texts.index(text) + 1}: {problem}")

    texts = _texts(path, labels)
    indices = {text: index_of(text) for text in dict.fromkeys(texts)}
    return np.array([indices[text] for text in texts])


def spreadsheet_safe(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula and not readings(text) else text


def _texts(path: Path, labels: np.ndarray) -> list[str]:
    values = labels.ravel()
    if values.dtype.kind == "f":
        if not np.isfinite(values).all():
            raise ValueError(f"{path}, example {np.argmin(np.isfinite(values)) + 1}: the label is NaN or infinite")
        return [str(value).removesuffix(".0") for value in values]
    return [value.decode() if isinstance(value, bytes) else str(value) for value in values.tolist()]


def _identity(label: str) -> tuple[float, str]:
    """1, +1 and 1.0 are one class. Long digit strings are codes, which floats would confuse."""
    values = readings(label)
    if values and (len(label) < 16 or not label.isdecimal()):
        return min(values.values(), key=abs), ""
    return np.inf, unicodedata.normalize("NFC", label)
