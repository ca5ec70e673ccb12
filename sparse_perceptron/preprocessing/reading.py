"""How the training file was read, and how the columns of later ones are matched to it by name."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, get_args, get_origin

from ..common.storage import DamagedError
from ..common.text import warn_the_caller
from .numbers import Notation

LABEL_TYPES = ("text", "int", "float", "bool")
Table = TypeVar("Table")


@dataclass(frozen=True, kw_only=True)
class Reading:
    encoding: str | None = None
    # Of a table:
    delimiter: str | None = None
    decimal: str | None = "."  # None where no cell told
    decimal_confirmed: bool = False  # by the user
    headerless: bool = False
    file_columns: list[str] | None = None
    label_column: str | None = None
    label_name: str | None = None  # the same, if the file has a header
    label_position: int | None = None
    standardize: bool = False  # whether the perceptron rules should
    raw: bool = False  # whether it has categories, text or missing values
    transposed: bool = False  # whether its rows were the columns
    label_type: str | None = None  # one of LABEL_TYPES; only `fit` sets it
    usual: dict[str, Any] | None = None  # also by `fit`: the mean and the deviation of each input that has a weight
    # Of the other formats:
    first_index: int | None = None  # in svmlight
    label_sets: bool = False  # whether commas in a label separate several
    label_array: str | None = None
    upright: bool = False  # whether EMNIST's transposed images were turned
    stream: dict[str, Any] | None = None  # where one began, and how it was weighted
    others: dict[str, Any] = field(default_factory=dict)  # what a user may have added

    @property
    def notation(self) -> Notation:
        return Notation(self.decimal, confirmed=self.decimal_confirmed)

    def settings(self) -> dict[str, Any]:
        """Without the defaults. Older releases have no default for the decimal mark of a table."""
        usual = vars(Reading()) | ({"decimal": ""} if self.delimiter else {})
        own = {name: value for name, value in vars(self).items() if value != usual[name] and name != "others"}
        return self.others | own

    @classmethod
    def of(cls, settings: dict[str, Any]) -> "Reading":
        known: dict[str, Any] = {}
        for each in fields(cls):
            if each.name in settings and each.name != "others":
                known[each.name] = value = settings[each.name]
                if type(value) not in [get_origin(kind) or kind for kind in get_args(each.type) or [each.type]]:
                    raise DamagedError(f"{each.name} cannot be {str(value)[:40]!r}")
        reading = cls(**known, others={name: value for name, value in settings.items() if name not in known})
        is_in_range = reading.first_index in (None, 0, 1) and (reading.label_position or 0) >= 0
        are_names = reading.file_columns is None or {type(name) for name in reading.file_columns} == {str}
        are_known = reading.decimal in (None, ".", ",") and reading.label_type in (None, *LABEL_TYPES)
        if not (is_in_range and are_names and are_known):
            raise DamagedError("its record of the training file is out of range")
        return reading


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


def from_records(x: Any) -> Any:
    """A dict, or a list of them, as a data frame. Anything else stays."""
    if hasattr(x, "shape"):  # SciPy has a matrix that is a dict
        return x
    if isinstance(x, dict) and not any(
        hasattr(value, "__len__") and not isinstance(value, str) for value in x.values()
    ):
        x = [x]
    if not (isinstance(x, dict) or (isinstance(x, list | tuple) and x and isinstance(x[0], dict))):
        return x
    import pandas as pd

    return pd.DataFrame(x)


def doubt_index(x: Any, y: Any) -> None:
    """Rows are paired by position, which pandas would not do."""
    if not (hasattr(x, "iloc") and hasattr(y, "iloc")) or len(x) != len(y) or x.index.equals(y.index):
        return
    if x.index.isin(y.index).all():
        warn_the_caller("x and y have the same index in another order, and are paired by position; give y.loc[x.index]")


def frame_names(x: object) -> list[str] | None:
    """The names of a data frame's columns. Anything else has none, and nor has a frame that counts them from 0."""
    if not is_frame(x):
        return None
    labels = _labels(x)
    return None if labels == list(range(len(labels))) else list(map(str, labels))


def in_order(table: Table, names: list[str] | None, what: str, fills: Callable[[], dict[str, float]] = dict) -> Table:
    """A data frame's columns in the order of `names`, without the others. Anything else is taken as it is.

    `fills` gives a value for each column that it may lack.
    """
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
        values = fills()
        if needed := [name for name in missing if name not in values]:
            raise ValueError(f"{what} lacks the columns {listed(needed)}, which the model was trained on")
        import pandas as pd

        from .cells import as_pandas

        own = as_pandas(table)
        absent = pd.DataFrame({name: values[name] for name in missing}, index=own.index)
        return in_order(pd.concat([own, absent], axis=1), names, what)
    found, counts = [place for place in places if place is not None], Counter(present)
    if repeated := [present[place] for place in found if counts[present[place]] > 1]:
        raise ValueError(f"{what} has several columns named {repeated[0]!r}, so they cannot be matched; rename them")
    frame: Any = table
    return frame.iloc[:, found] if hasattr(frame, "iloc") else frame.select([present[place] for place in found])


def _labels(frame: Any) -> list[Any]:
    return list(frame.column_names if hasattr(type(frame), "column_names") else frame.columns)  # Arrow, or the others
