"""Numbers as people write them: `1.234,5`, `$1,234.50`, `1234,50 €`, `12.3%`, `(3265.50)`, `36 months`."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from ..common.checks import FLOAT32_MAX

MISSING = frozenset(
    ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "?", "NaN", "nan", "NAN", "-nan", "-NaN", "null", "NULL", "Null"]
)
MARKS = {"point": ".", "comma": ","}
_PLAIN = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"([-+]?[1-9][0-9]{0,2}([.,' \u00a0\u202f\u2019])[0-9]{3}(?:\2[0-9]{3})*)((?!\2)[.,][0-9]+)?")
_TRUTH = {"true": 1.0, "false": 0.0}
ANY_UNIT = "*"  # each cell gives its first number, and one without any is missing
DAYS = "days since 1970"  # the cells are dates

_CURRENCY = r"[A-Z]{0,3}[$¢£¤¥֏؋৳฿៛\u20a0-\u20c0]|USD|EUR|GBP|CHF|JPY|CNY|INR|AUD|CAD|Rs\.?|Rp\.?|kr\.?"
_DIGITS = r"[-+]?(?:[0-9](?:[0-9.,' \u2019]*[0-9])?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?"
_UNIT = r"[^\d\s.,()+<>=:;_-][^\d\s,()]{0,15}[23]?(?: [^\W\d]{1,12}\.?)?"
_QUANTITY = re.compile(
    rf"(?P<bracket>\()? ?(?P<sign>[-+])? ?(?P<before>{_CURRENCY})? ?(?P<inner>\()?(?P<digits>{_DIGITS})(?(inner)\))"
    rf" ?(?P<after>{_UNIT})? ?(?(bracket)\))"
)
_ACCOUNTING_ZERO = re.compile(rf"({_CURRENCY}) ?-|- ?({_CURRENCY})")
_SYMBOL = re.compile(rf"{_CURRENCY}|[%‰]|", re.IGNORECASE)
_FIRST_NUMBER = re.compile(r"(?:(?<!\w)-)?[0-9]+(?:[.,][0-9]+)*")
_LAKHS = re.compile(r"[-+]?[0-9]{1,2}(,[0-9]{2})+,[0-9]{3}(\.[0-9]+)?")
_OTHER_SIGNS = str.maketrans("\u2212\u066b\u066c\u066a", "-.,%")
_FEWEST_GROUPED = 10


class Notation(NamedTuple):
    """How numbers that come as text are written."""

    mark: str | None = "."
    confirmed: bool = False


def readings(cell: str) -> dict[str, float]:
    """The value of a cell under each decimal mark that gives it one. "1,234" has two values, and text has none."""
    cell = cell.strip().replace("\u2212", "-")
    if cell.lower() in _TRUTH:
        return dict.fromkeys(".,", _TRUTH[cell.lower()])
    values = {}
    if _PLAIN.fullmatch(cell):
        marks = "." if "." in cell else "," if "," in cell else ".,"
        values = dict.fromkeys(marks, float(cell.replace(",", ".")))
    if grouped := _GROUPED.fullmatch(cell):
        digits, separator, fraction = grouped.groups("")
        for mark in fraction[:1] or ".,".replace(separator, ""):
            values[mark] = float(digits.replace(separator, "") + fraction.replace(",", "."))
    return values


def is_number(cell: str) -> bool:
    return bool(readings(cell))


def deciding_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        if ("," in cell or "." in cell) and len(values := readings(cell)) == 1:
            return next(iter(values))
    return None


def parse(cell: str, mark: str | None, *, confirmed: bool) -> float:
    """Read one cell. Unless the user `confirmed` the mark, "1,234" is never taken for a thousand."""
    values = readings(cell)
    if not values:
        raise ValueError(f"{cell.strip()[:40]!r} is not a number")
    if len(set(values.values())) > 1 and not confirmed and (mark is None or mark not in cell):
        raise ValueError(f"{cell.strip()!r} may be a decimal or thousands; give `decimal='.'` or `decimal=','`")
    if mark is not None and mark not in values:
        raise ValueError(f"{cell.strip()!r} does not fit the decimal mark {mark!r} of this table; use one mark")
    value = values[mark] if mark else next(iter(values.values()))
    if abs(value) > FLOAT32_MAX:
        raise ValueError(f"{cell.strip()[:40]!r} overflows float32")
    return value


class Style(NamedTuple):
    """How the numbers of one column are written."""

    unit: str
    mark: str  # the decimal mark, for cells that could be read in two ways
    missing: tuple[str, ...] = ()  # words that stand in place of a number


class Quantity(NamedTuple):
    digits: str
    values: dict[str, float]  # by decimal mark
    unit: str  # in lower case and in the singular; empty for a bare number


def as_quantity(cell: str) -> Quantity | None:
    text = _plain(cell)
    if zero := _ACCOUNTING_ZERO.fullmatch(text):
        text = f"{zero[1] or zero[2]}0"
    parts = _QUANTITY.fullmatch(text)
    if parts is None or not (values := _readings(parts["digits"])):
        return None
    if parts["bracket"] or parts["inner"] or parts["sign"] == "-":
        values = {mark: -abs(value) for mark, value in values.items()}
    unit = " ".join(filter(None, (parts["before"], parts["after"]))).casefold().rstrip(".")
    return Quantity(parts["digits"], values, unit.removesuffix("s") if len(unit) > 2 else unit)


def is_symbol(unit: str) -> bool:
    """One that nothing but a number would carry."""
    return bool(_SYMBOL.fullmatch(unit))


def own_mark(quantities: Iterable[Quantity]) -> str | None:
    """The decimal mark that a column's cells show, if they agree on one."""
    marks, doubtful, has_small_whole = set[str](), list[str](), False
    for digits, values, _ in quantities:
        if len(values) == 1:
            marks |= values.keys()
        elif values["."] != values[","]:
            doubtful.append(digits)
        else:
            has_small_whole = True
    if not marks and has_small_whole and len(doubtful) >= _FEWEST_GROUPED:
        # Decimals would not always have either three places or none.
        marks = {"." if "," in digits else "," for digits in doubtful}
    return marks.pop() if len(marks) == 1 else None


def chosen_mark(quantities: Iterable[Quantity], notation: Notation) -> str:
    own = None if notation.confirmed else own_mark(quantities)
    return own or notation.mark or ","  # only a table of semicolons leaves its mark open


def parse_quantity(cell: str, style: Style) -> float:
    if cell.strip() in style.missing:
        return math.nan
    quantity = as_quantity(cell)
    if quantity is None and style.unit == ANY_UNIT:
        first = _FIRST_NUMBER.search(_plain(cell))
        quantity = as_quantity(first[0]) if first else None
        if quantity is None:
            return math.nan
    if quantity is None:
        raise ValueError(f"{cell.strip()[:40]!r} is not a number")
    if style.unit != ANY_UNIT and quantity.unit not in ("", style.unit):
        expected = f"in {style.unit!r}" if style.unit else "without a unit"
        raise ValueError(f"{cell.strip()[:40]!r} is in {quantity.unit!r}, but the model learned this column {expected}")
    return quantity.values.get(style.mark, next(iter(quantity.values.values())))


def _plain(cell: str) -> str:
    """With single spaces, and the digits and signs of any script as those of ASCII."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_OTHER_SIGNS)
        cell = re.sub(r"\d", lambda digit: str(int(digit[0])), cell)
    return " ".join(cell.split())


def _readings(digits: str) -> dict[str, float]:
    return {".": float(digits.replace(",", ""))} if _LAKHS.fullmatch(digits) else readings(digits)
