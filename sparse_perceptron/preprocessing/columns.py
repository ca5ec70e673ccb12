"""How one raw column becomes inputs. These are stored with a model."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from itertools import accumulate
from typing import Any

import numpy as np

from ..common.storage import DamagedError
from .tokens import TOKENISERS
from .units import Style

KINDS = ("number", "category", "text")
NO_VALUE = ""  # the category of a missing value
_MOST_BITS = 24


@dataclass(frozen=True)
class Column:
    """A number gives one input, (value or `fill` - `centre`) / `scale`, and perhaps a second that says it was missing.

    A category gives one for each of `categories`. With `bits`, its values are hashed into 2**bits inputs instead, as
    the tokens of a text always are; `words` then names those that the model uses.

    A number with a `mark` is written in a `Style` of its own, whose words for a missing value are in `categories`.
    """

    name: str
    kind: str
    fill: float = 0.0
    centre: float = 0.0
    scale: float = 1.0
    flags_missing: bool = False
    categories: tuple[str, ...] = ()
    bits: int = 0
    words: dict[int, str] = field(default_factory=dict)
    tokeniser: str = "spaced words"
    unit: str = ""
    mark: str = ""

    @property
    def style(self) -> Style | None:
        return Style(self.unit, self.mark, self.categories) if self.mark else None

    @property
    def format_version(self) -> int:
        """The oldest that can hold it."""
        return 3 if self.mark or self.tokeniser != Column.tokeniser else 2

    @property
    def width(self) -> int:
        if self.kind == "number":
            return 1 + self.flags_missing
        return 2**self.bits if self.bits else len(self.categories)

    def input_name(self, place: int) -> str:
        if self.kind == "number":
            return f"{self.name} is missing" if place else self.name
        value = self.words.get(place, f"#{place}") if self.bits else self.categories[place]
        if self.kind == "text":
            return f"{self.name}: {value}"
        return f"{self.name} is missing" if value == NO_VALUE else f"{self.name}={value}"


def offsets(columns: Sequence[Column]) -> list[int]:
    """Where each column's inputs begin, and where the last end."""
    return list(accumulate((column.width for column in columns), initial=0))


def indicator_mask(columns: Sequence[Column]) -> np.ndarray:
    """Which inputs are 0 or 1 by their making: all but the values of the numbers."""
    starts = offsets(columns)
    is_indicator = np.ones(starts[-1], bool)
    is_indicator[[start for column, start in zip(columns, starts, strict=False) if column.kind == "number"]] = False
    return is_indicator


def locate(columns: Sequence[Column], inputs: Iterable[int]) -> list[tuple[int, int]]:
    """For each input: the index of its column, and its place in that."""
    starts = offsets(columns)
    return [(index := bisect_right(starts, each) - 1, each - starts[index]) for each in inputs]


def column_settings(column: Column) -> dict[str, Any]:
    """Without the defaults."""
    usual = Column("", "")
    return {name: value for name, value in vars(column).items() if value != getattr(usual, name) or name == "name"}


def read_column(settings: dict[str, Any]) -> Column:
    """Raises DamagedError for anything that `column_settings` could not have written."""
    words = {int(place): word for place, word in settings.get("words", {}).items() if place.isdecimal()}
    column = Column(**{**settings, "categories": tuple(settings.get("categories", ())), "words": words})
    usual = Column("", "")
    is_typed = all(type(getattr(column, each.name)) is type(getattr(usual, each.name)) for each in fields(Column))
    is_text = all(type(text) is str for text in (*column.categories, *words.values()))
    if not (is_typed and is_text and column.kind in KINDS and 0 <= column.bits <= _MOST_BITS and column.width):
        raise DamagedError(f"the column {str(column.name)[:40]!r} is misshapen")
    if column.tokeniser not in TOKENISERS or column.mark not in ("", ".", ","):
        raise DamagedError(f"the tokeniser or the decimal mark of {column.name[:40]!r} is unknown")
    if not (column.scale and math.isfinite(column.fill + column.centre + column.scale)):
        raise DamagedError(f"the scaling of {column.name[:40]!r} is out of range")
    if (column.kind == "text" and not column.bits) or len(set(column.categories)) != len(column.categories):
        raise DamagedError(f"the values of {column.name[:40]!r} do not fit its kind")
    return column
