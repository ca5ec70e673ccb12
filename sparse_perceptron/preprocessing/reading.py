"""How the training file was read, which a model keeps so that later files are read alike."""

from dataclasses import dataclass, field, fields
from typing import Any, get_args, get_origin

from ..common.storage import DamagedError
from .numbers import Notation

LABEL_TYPES = ("text", "int", "float", "bool")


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
