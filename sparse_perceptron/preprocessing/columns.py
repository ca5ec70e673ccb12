"""How one raw column becomes inputs, the terms that are made of those, and the faults of its cells.

Columns are stored with a model, and name their tokeniser, so none of those may ever change.
"""

import math
import re
import unicodedata
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..common.storage import DamagedError
from .numbers import Style, is_number

_SYLLABIC = "\u3005\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U000323af"  # Han
_ALPHABETIC = "\u0e00-\u0eff\u0f00-\u0fff\u1000-\u109f\u1780-\u17ff\u3041-\u30ff"  # Thai to Khmer, and kana
_HANGUL = "\uac00-\ud7af"  # spaced, but its words carry their particles and endings
_EMOJI = "\u2600-\u27bf\U0001f300-\U0001faff"
_JOINERS = "\u200c\u200d"
_IN_CHARACTERS = _SYLLABIC + _ALPHABETIC + _HANGUL
_WORD = re.compile(r"\w+")
_HAN_CHARACTER, _UNSPACED_LETTER = re.compile(f"[{_SYLLABIC}]"), re.compile(f"[{_ALPHABETIC}]")
_HAN_PER_WORD, _LETTERS_PER_WORD = 2.5, 5
KINDS = ("number", "category", "text", "date")
_WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
_MONTHS = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
]
DATE_PARTS = (
    "in days since 1970",
    *(f"at hour {hour}" for hour in range(24)),
    *(f"on a {day}" for day in _WEEKDAYS),
    *(f"in {month}" for month in _MONTHS),
    "on a weekend",
)
NO_VALUE = ""  # the category of a missing value
_MOST_BITS = 24
_NAMED_STRAYS = 10


def spaced_words(text: str) -> list[str]:
    """Runs of letters and digits, and their pairs."""
    return _with_pairs(_WORD.findall(text.lower()))


def any_script(text: str) -> list[str]:
    """Words with their vowel signs, and pairs of those. A script without spaces gives short runs of characters."""
    if text.isascii():
        return spaced_words(text)
    pieces, characters = _patterns()
    tokens, words = list[str](), list[str]()
    for run, word in pieces.findall(text.lower()):
        if word:
            words.append(word)
            continue
        tokens += _with_pairs(words)
        words = []
        units = characters.findall(run)
        longest = 3 if _UNSPACED_LETTER.search(run) else 2
        for length in range(1, longest + 1):
            tokens += ["".join(units[start : start + length]) for start in range(len(units) - length + 1)]
    return tokens + _with_pairs(words)


TOKENISERS: dict[str, Callable[[str], list[str]]] = {"spaced words": spaced_words, "any script": any_script}


def count_words(text: str) -> float:
    """An estimate, where no spaces tell."""
    spaced = len(text.split())
    if text.isascii():
        return spaced
    han, letters = len(_HAN_CHARACTER.findall(text)), len(_UNSPACED_LETTER.findall(text))
    return max(spaced, han / _HAN_PER_WORD + letters / _LETTERS_PER_WORD)


def _with_pairs(words: list[str]) -> list[str]:
    return words + [f"{first} {second}" for first, second in pairwise(words)]


@cache
def _patterns() -> tuple[re.Pattern[str], re.Pattern[str]]:
    """For a run of unspaced characters or a word; and for one character with its marks, which `\\w` leaves out."""
    marks = "".join(chr(code) for code in range(0x300, 0x10000) if unicodedata.category(chr(code))[0] == "M")
    character = rf"(?=\w)[{_IN_CHARACTERS}][{marks}]*"
    letter = rf"[^\W{_IN_CHARACTERS}]"
    word = rf"{letter}(?:{letter}|[{marks}{_JOINERS}])*|[{_EMOJI}]"
    return re.compile(rf"((?:{character})+)|({word})"), re.compile(character)


@dataclass(frozen=True)
class Column:
    """A number gives one input, (value or `fill` - `centre`) / `scale`, and perhaps a second that says it was missing.

    A category gives one for each of `categories`. With `bits`, its values are hashed into 2**bits inputs instead, as
    the tokens of a text always are; `words` then names those that the model uses.

    A number with a `mark` is written in a `Style` of its own, whose words for a missing value are in `categories`.
    A date gives the `DATE_PARTS`, and has its format in `unit`. A number or a date with `limits` is held within them.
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
    limits: tuple[float, ...] = ()
    is_verbatim: bool = False  # whether its categories are spelled as they were declared

    @property
    def style(self) -> Style | None:
        return Style(self.unit, self.mark, self.categories) if self.mark else None

    @property
    def format_version(self) -> int:
        """The oldest that can hold it."""
        if self.limits or self.is_verbatim or self.kind == "date":
            return 4
        return 3 if self.mark or self.tokeniser != Column.tokeniser else 2

    @property
    def width(self) -> int:
        if self.kind == "number":
            return 1 + self.flags_missing
        if self.kind == "date":
            return len(DATE_PARTS)
        return 2**self.bits if self.bits else len(self.categories)

    def input_name(self, place: int) -> str:
        if self.kind == "number":
            return f"{self.name} is missing" if place else self.name
        if self.kind == "date":
            return f"{self.name} {DATE_PARTS[place]}"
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
    is_indicator[
        [start for column, start in zip(columns, starts, strict=False) if column.kind in ("number", "date")]
    ] = False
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
    tuples = {name: tuple(settings.get(name, ())) for name in ("categories", "limits")}
    column = Column(**settings | tuples | {"words": words})  # type: ignore[arg-type]
    usual = Column("", "")
    is_typed = all(type(getattr(column, each.name)) is type(getattr(usual, each.name)) for each in fields(Column))
    is_text = all(type(text) is str for text in (*column.categories, *words.values()))
    if not (is_typed and is_text and column.kind in KINDS and 0 <= column.bits <= _MOST_BITS and column.width):
        raise DamagedError(f"the column {str(column.name)[:40]!r} is misshapen")
    if column.tokeniser not in TOKENISERS or column.mark not in ("", ".", ","):
        raise DamagedError(f"the tokeniser or the decimal mark of {column.name[:40]!r} is unknown")
    if not (column.scale and math.isfinite(column.fill + column.centre + column.scale + sum(column.limits))) or len(
        column.limits
    ) not in (0, 2):
        raise DamagedError(f"the scaling of {column.name[:40]!r} is out of range")
    if (column.kind == "text" and not column.bits) or len(set(column.categories)) != len(column.categories):
        raise DamagedError(f"the values of {column.name[:40]!r} do not fit its kind")
    return column


class Factor(NamedTuple):
    """An input as it is, or with a `side` of +1 or -1, how far it lies above or below the `knot`."""

    input: int
    side: int = 0
    knot: float = 0.0

    def values(self, column: np.ndarray) -> np.ndarray:
        return np.maximum(self.side * (column - self.knot), 0) if self.side else column

    def name(self, label: str) -> str:
        if is_number(label):  # a column named 2 would read as the number
            label = f"x[{label}]"
        if not self.side:
            return label
        knot = f"{abs(self.knot):.12g}"
        if self.side < 0:
            return f"max(0, {'-' * (self.knot < 0)}{knot} - {label})"
        return f"max(0, {label} {'+' if self.knot < 0 else '-'} {knot})" if self.knot else f"max(0, {label})"


Term = tuple[Factor, ...]  # their product


def term_values(x: np.ndarray, terms: Sequence[Term]) -> np.ndarray:
    """[rows, terms]."""
    factors = {factor: factor.values(x[:, factor.input]) for factor in {each for term in terms for each in term}}
    values: np.ndarray = np.empty((len(terms), len(x)))
    for own, (first, *others) in zip(values, terms, strict=True):
        own[:] = factors[first] * factors[others[0]] if others else factors[first]
    return values.T


def with_terms(x: Any, terms: Sequence[Term]) -> Any:
    if not terms:
        return x
    dense = x.toarray() if hasattr(x, "toarray") else x
    return np.hstack([dense, term_values(dense, terms)])


def term_name(term: Term, label_of: Callable[[int], str]) -> str:
    return " \N{MULTIPLICATION SIGN} ".join(factor.name(label_of(factor.input)) for factor in term)


def read_term(stored: Any, n_inputs: int) -> Term:
    """Raises DamagedError for anything but a term of that many inputs."""
    term = tuple(Factor(*factor) for factor in stored)
    are_typed = all(list(map(type, factor)) == [int, int, float] and np.isfinite(factor.knot) for factor in term)
    if not (
        are_typed and len(term) in (1, 2) and all(0 <= each.input < n_inputs and abs(each.side) <= 1 for each in term)
    ):
        raise DamagedError("one of its terms is misshapen")
    return term


class CellError(ValueError):
    def __init__(self, column: str, position: int, problem: str) -> None:
        super().__init__(column, position, problem)
        self.column, self.position, self.problem = column, position, problem

    def __str__(self) -> str:
        return f"column {self.column!r}, row {self.position}: {self.problem}"


class StrayWordsError(ValueError):
    """Columns of numbers with a few words in them. `strays` has the first word of each."""

    def __init__(self, strays: list[CellError]) -> None:
        super().__init__(strays)
        self.strays = strays

    def __str__(self) -> str:
        return self.explained(str)

    def explained(self, place: Callable[[CellError], str]) -> str:
        faults = "; ".join(map(place, self.strays[:_NAMED_STRAYS]))
        if (more := len(self.strays) - _NAMED_STRAYS) > 0:
            faults += f"; and {more} more columns"
        return (
            f"{faults}. The rest there are numbers, so fix such cells, or empty them if the value is missing; or "
            "else name the column with `numeric=`, `categorical=` or `ignore=`"
        )
