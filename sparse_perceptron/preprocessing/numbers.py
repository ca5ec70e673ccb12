"""Numbers as tables spell them: with a decimal point or a decimal comma, and perhaps with grouped digits."""

import re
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
