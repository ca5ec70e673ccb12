"""Text for the user: warnings, and the user's own words, which stay text on a terminal and in a spreadsheet.

Warnings and errors name an option as Python takes it, in backticks: `label=`. The command line spells that as its flag.
"""

import csv
import inspect
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from types import SimpleNamespace

_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_PASSED_OVER = ("sparse_perceptron", "torch._dynamo", "torch._compile")


def warn_the_caller(message: str) -> None:
    """It points at the user's line, however deep it arises."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_PASSED_OVER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def note(source: object, message: str) -> None:
    """Say what was decided about a file or a table without being asked."""
    warnings.warn(f"{source}: {message}", stacklevel=2)


def printable(text: str) -> str:
    """With escapes and other control characters spelled out."""
    return text if text.isprintable() else "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def spreadsheet_safe(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text.

    So does such text that has apostrophes already, so that one can always be taken off again.
    """
    bare = text.lstrip("'")
    is_formula = unicodedata.normalize("NFKC", bare).lstrip().startswith(tuple("=+-@")) or bare.startswith(("\t", "\r"))
    return f"'{text}" if is_formula and not _NUMBER.fullmatch(text.strip()) else text


def csv_bytes(rows: Iterable[Sequence[object]]) -> bytes:
    """With line feeds. The writer quotes only the line ends that it uses itself, so it is given both."""
    lines: list[str] = []
    csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n").writerows(rows)
    return "".join(f"{line[:-2]}\n" for line in lines).encode(errors="backslashreplace")
