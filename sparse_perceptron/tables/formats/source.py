"""What all file readers share: opening and unpacking, size limits, and the shape of their result."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from ...preprocessing.reading import Reading

Key = TypeVar("Key")  # of a column: its name or its place
MAX_BYTES = 2**32
MAX_INPUTS = 2**24
READ_SIZE = 2**22
_PACKINGS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (b"\x1f\x8b", gzip.open),
    "bz2": (b"BZh", bz2.open),
    "xz": (b"\xfd7zXZ", lzma.open),
}
_AS_CSV = "save it as CSV or Parquet"
_BY_MAGIC = {
    b"\x89HDF": ("an HDF5 file", _AS_CSV),
    b"MATLAB 7.3": ("a MATLAB 7.3 file", "save it with the option -v7"),
    b"\xd0\xcf\x11\xe0": ("an old Excel or Office file", "save it as xlsx or CSV"),
    b"ARROW1": ("a Feather or Arrow file", _AS_CSV),
    b"FEA1": ("a Feather file", _AS_CSV),
    b"\x93NUMPY": ("a single NumPy array (.npy)", "save x and y together with numpy.savez"),
    b"SQLite format 3": ("an SQLite database", _AS_CSV),
    b"Obj\x01": ("an Avro file", _AS_CSV),
    b"RDX": ("an R data file", _AS_CSV),
    b"X\n\0\0": ("an R data file", _AS_CSV),
    b"$FL2": ("an SPSS file", _AS_CSV),
    b"<stata_dta>": ("a Stata file", _AS_CSV),
    b"%%MatrixMarket": ("a Matrix Market file", "save it as svmlight or NPZ, with its labels"),
    b"%PDF": ("a PDF file", _AS_CSV),
    b"\x89PNG": ("a PNG image", "put images into an NPZ or IDX file"),
    b"\xff\xd8\xff": ("a JPEG image", "put images into an NPZ or IDX file"),
    b"\x28\xb5\x2f\xfd": ("packed with Zstandard", "unpack it, or pipe it to `data='-'`"),
    b"7z\xbc\xaf": ("a 7z archive", "unpack it"),
    b"Rar!": ("a RAR archive", "unpack it"),
    **{bytes([0x80, protocol]): ("a Python pickle", _AS_CSV) for protocol in (2, 3, 4, 5)},
}
_BY_SUFFIX = {
    ".vw": ("in Vowpal Wabbit's format", "save it as svmlight or CSV"),
    ".sas7bdat": ("a SAS file", _AS_CSV),
    ".dta": ("a Stata file", _AS_CSV),
    ".orc": ("an ORC file", _AS_CSV),
    ".ods": ("an OpenDocument spreadsheet", "save it as xlsx or CSV"),
    ".tar": ("a tar archive", "unpack it"),
    ".tgz": ("a tar archive", "unpack it"),
    ".pt": ("a PyTorch file", "save x and y with numpy.savez"),
    ".safetensors": ("a safetensors file", "give it as the model, not as the data"),
}
_MARKUP = re.compile(r"\s*<(\?xml|!doctype|html|table)", re.IGNORECASE)
# A label, perhaps a weight and a tag, a bar, and then features. A table of bars has neither names nor spaces there.
_WABBIT_ROW = re.compile(r"[-+\d.:, ]*('?\w+)?(\s\|\w+(:[\d.]+)? \S|\|\S* [^|\s]+:[-+\d.]|\s\| [^|\s]+ [^|\s]+[^|]*$)")


@dataclass(frozen=True)
class ReadOptions:
    """What the user said about a file; None leaves it to detection. `weight` and what follows name columns."""

    label: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    sheet: str | None = None
    transpose: bool | None = None
    keeps_empty_rows: bool = False  # as for predictions, which must stand beside their rows
    unused: frozenset[str] = frozenset()  # the columns of a model that a later file may lack
    weight: str | None = None
    ignore: str | None = None
    use: str | None = None
    categorical: str | None = None
    text: str | None = None
    numeric: str | None = None


class RowError(ValueError):
    """A fault in one row of a text file. A stream keeps what came before it."""

    def __init__(self, source: object, line: int, problem: str, column: str | None = None) -> None:
        super().__init__(f"{source}, row {line}{f', {column}' if column else ''}: {problem}")
        self.line = line


@dataclass(frozen=True)
class Table:
    """All rows of a file, or one block of them."""

    x: Any  # a NumPy array, a SciPy CSR matrix, or the data frame of a table
    labels: np.ndarray | None  # text or numbers, one per row, or a 0/1 matrix
    reading: Reading = field(default_factory=Reading)
    weights: np.ndarray | None = None
    line_of: Callable[[int], int] = lambda position: position + 1
    places: dict[str, str] = field(default_factory=dict)  # how a message names each column of a table
    chosen: dict[str, str] = field(default_factory=dict)  # by column, the option that overrules its reading
    label_option: str | None = None  # the same for the label: "categorical" or "numeric"
    declares_labels: bool = False


def column_options(
    named: Iterable[tuple[str, Key]], labels: Collection[Key], describe: Callable[[Key], str], clash: str
) -> dict[Key, str]:
    """By column, the option that names it. `clash` words a second one. Any other outranks `use=`."""
    chosen: dict[Key, str] = {}
    for option, column in named:
        earlier = chosen.get(column, "use")
        if column in labels and option not in ("categorical", "numeric"):
            raise ValueError(f"`{option}=` names {describe(column)}, which is the label")
        if "use" not in (earlier, option) and earlier != option:
            raise ValueError(f"`{option}=` names {describe(column)}, which {clash.format(earlier)}")
        chosen[column] = earlier if option == "use" else option
    return chosen


class Source:
    """A file, a pipe, or "-" for standard input. It is opened once, so a pipe can be looked at and then read."""

    def __init__(self, path: Path, file: io.BufferedReader) -> None:
        self.path, self.is_pipe = path, not file.seekable() or str(path) == "-"
        start = file.peek(6)[:6]
        self.packing = next((name for name, (magic, _) in _PACKINGS.items() if start.startswith(magic)), None)
        if self.packing == "bz2" and not start[3:4].isdigit():
            self.packing = None
        self.file = cast(io.BufferedReader, _PACKINGS[self.packing][1](file)) if self.packing else file

    def __str__(self) -> str:
        return "standard input" if str(self.path) == "-" else str(self.path)

    @property
    def suffix(self) -> str:
        """Before that of any packing."""
        name = Path(self.path.name.lower())
        return name.with_suffix("").suffix if name.suffix in (".gz", ".bz2", ".xz") else name.suffix

    def start(self) -> bytes:
        return self.file.peek(512)[:512]

    def content(self) -> bytes:
        size = 0 if self.is_pipe or self.packing else os.fstat(self.file.fileno()).st_size
        check_size(self, size)
        content = self.file.read(size) if size else bytes(read_at_most(self.file, MAX_BYTES + 1))
        check_size(self, len(content))
        return content

    def chunks(self, size: int) -> Iterator[bytes]:
        """From a pipe, each is what has come so far."""
        read = self.file.read1 if self.is_pipe and not self.packing else self.file.read
        return iter(partial(read, size), b"")


@contextmanager
def opened(path: Path) -> Iterator[Source]:
    if str(path) != "-" and (path.is_dir() or not path.exists()):
        raise FileNotFoundError(f"there is no file at {path}" + (": it is a folder" if path.is_dir() else ""))
    with ExitStack() as stack:
        file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
        source = Source(path, file if isinstance(file, io.BufferedReader) else io.BufferedReader(cast(Any, file)))
        try:
            yield source
        except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
            if not source.packing or getattr(error, "errno", None) or str(error).startswith("cannot write"):
                raise
            problem = f"is a truncated or damaged {source.packing} file ({error})"
            raise ValueError(f"{source} {problem}; get a fresh copy") from None


def read_at_most(file: io.BufferedReader, limit: int) -> bytearray:
    """Memory grows with what the file holds, never with what it promises."""
    content = bytearray()
    while block := file.read(min(READ_SIZE, limit - len(content))):
        content += block
    return content


def check_size(source: object, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{source} holds more than the limit of {MAX_BYTES >> 30} GiB; train on it with `stream=True`")


def is_text(start: bytes) -> bool:
    """Whether a file begins as a table does, whatever its ending says."""
    return b"\n" in start and not re.search(rb"[\x00-\x08]", start)


def refuse_by_start(source: Source) -> None:
    start = source.start()
    found = next((what for magic, what in _BY_MAGIC.items() if start.startswith(magic)), None)
    if start[257:262] == b"ustar":
        found = _BY_SUFFIX[".tar"]
    may_be_so = b"|" in start if source.suffix == ".vw" else not is_text(start)
    _refuse(source, found or (_BY_SUFFIX.get(source.suffix) if may_be_so else None))


def refuse_by_text(source: Source, text: str) -> None:
    head = text[: 2**16]
    lines = [line[:200] for line in head.split("\n")[:20] if line.strip()]
    if _MARKUP.match(head):
        _refuse(source, ("XML or HTML", _AS_CSV))
    is_wabbit = lines and _WABBIT_ROW.match(lines[0]) and sum(map(bool, map(_WABBIT_ROW.match, lines))) > len(lines) / 2
    if is_wabbit and source.suffix not in (".csv", ".tsv", ".psv"):
        _refuse(source, _BY_SUFFIX[".vw"])


def _refuse(source: Source, found: tuple[str, str] | None) -> None:
    if found:
        raise ValueError(f"{source} is {found[0]}, which cannot be read; {found[1]}")
