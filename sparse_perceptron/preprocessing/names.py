"""Matching columns by name."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any, TypeVar

from ..common.notes import warn_the_caller
from .reading import Reading

Table = TypeVar("Table")


def name_key(name: str) -> str:
    """Equal for names that differ only in letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def find_names(wanted: Sequence[str], present: Sequence[str]) -> list[int | None]:
    """The place of each wanted name: of its very spelling, or else of the only free name like it."""
    exact = {name: place for place, name in enumerate(present)}
    places = [exact.get(name) for name in wanted]
    if None not in places:
        return places
    taken = set(places)
    free = [(name_key(name), place) for place, name in enumerate(present) if place not in taken]
    offered = Counter(key for key, _ in free)
    sought = Counter(name_key(name) for name, place in zip(wanted, places, strict=True) if place is None)
    alike = {key: place for key, place in free if offered[key] == sought[key] == 1}
    return [alike.get(name_key(name)) if place is None else place for name, place in zip(wanted, places, strict=True)]


def positional_names(reading: Reading, width: int) -> list[str] | None:
    """For a table without names: those of the training file, with its label or without, if the width fits."""
    names = reading.file_columns or []
    without_label = [name for name in names if name != reading.label_column]
    return next((each for each in (names, without_label) if len(each) == width), None)


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:8])) + (", ..." if len(names) > 8 else "")


def is_frame(x: object) -> bool:
    return hasattr(x, "columns") and hasattr(x, "__array__")


def frame_names(x: object) -> list[str] | None:
    """The names of a data frame's columns. Anything else has none, and nor has a frame that counts them from 0."""
    if not is_frame(x):
        return None
    labels = _labels(x)
    return None if labels == list(range(len(labels))) else list(map(str, labels))


def in_order(table: Table, names: list[str] | None, what: str) -> Table:
    """A data frame's columns in the order of `names`, without the others. Anything else is taken as it is."""
    present = frame_names(table)
    if present is None or present == names:
        return table
    if names is None:
        names = [str(place) for place in range(len(present))]
        if set(names) != set(present):
            return table
    places = find_names(names, present)
    if len(present) == len(names) and set(places) == {None}:
        warn_the_caller(f"{what} has none of the columns {listed(names)}, so its own are taken in order")
        return table
    if missing := [name for name, place in zip(names, places, strict=True) if place is None]:
        raise ValueError(f"{what} lacks the columns {listed(missing)}, which the model was trained on")
    found, counts = [place for place in places if place is not None], Counter(present)
    if repeated := [present[place] for place in found if counts[present[place]] > 1]:
        raise ValueError(f"{what} has several columns named {repeated[0]!r}, so they cannot be matched; rename them")
    frame: Any = table
    return frame.iloc[:, found] if hasattr(frame, "iloc") else frame.select([present[place] for place in found])


def _labels(frame: Any) -> list[Any]:
    return list(frame.column_names if hasattr(type(frame), "column_names") else frame.columns)  # Arrow, or the others
