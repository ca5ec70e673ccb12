"""What all file readers share: size limits, unzipping, decoding, and the shape of their result."""

import codecs
import gzip
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

MAX_BYTES = 2**32
MAX_INPUTS = 2**24
_READ_SIZE = 2**22
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@dataclass(frozen=True)
class ReadOptions:
    """What the user said about a file; None leaves it to detection."""

    label: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None


@dataclass(frozen=True)
class Layout:
    """What the training file was like, which later files are read against."""

    n_inputs: int
    input_names: list[str] | None
    classes: list[str]
    reading: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class FileData:
    x: Any  # a NumPy array or a SciPy CSR matrix
    labels: np.ndarray | None  # text or numbers, one per row, or a 0/1 matrix
    input_names: list[str] | None = None
    reading: dict[str, Any] = field(default_factory=dict)


def note(path: Path, message: str) -> None:
    """Say what a reader decided on its own."""
    warnings.warn(f"{path}: {message}", stacklevel=2)


def is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


@contextmanager
def unzipped(path: Path) -> Iterator[BinaryIO]:
    if not path.is_file():
        raise FileNotFoundError(f"there is no file at {path}" + (": it is a folder" if path.is_dir() else ""))
    check_size(path, path.stat().st_size)
    try:
        with gzip.open(path) if is_gzip(path) else path.open("rb") as file:
            yield cast(BinaryIO, file)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is a truncated or damaged gzip file ({error}); get a fresh copy") from None


def read_at_most(file: BinaryIO, limit: int) -> bytearray:
    """Memory grows with what the file holds, never with what it promises."""
    content = bytearray()
    while block := file.read(min(_READ_SIZE, limit - len(content))):
        content += block
    return content


def check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} holds more than the limit of {MAX_BYTES >> 30} GiB; stream it with Trainer.fit_stream"
        )


def read_text(path: Path, encoding: str | None, fallback: str | None = None) -> str:
    """Decode by the byte-order mark, else as `encoding`, else as UTF-8, else as `fallback` or Windows-1252."""
    with unzipped(path) as file:
        content = read_at_most(file, MAX_BYTES + 1)
    check_size(path, len(content))
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(content[:4096])
    try:
        try:
            text = content.decode(known or "utf-8")
        except UnicodeDecodeError:
            if known or not (fallback or content.decode(errors="ignore").isascii()):  # UTF-8 with a stray byte
                raise
            text = content.decode(fallback or "cp1252")
            if fallback is None:
                note(path, "not UTF-8, so read as Windows-1252; if names look wrong, give --encoding")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, row {line}: not text in {known or 'UTF-8'}; give its --encoding") from None
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; use a name such as utf-8 or cp1250") from None
    if "\0" in text:
        raise ValueError(f"{path} is not a text file; the formats are CSV, TSV, svmlight, NPZ and IDX")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _unmarked_utf16(start: bytearray) -> str | None:
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > len(start) / 4 > 2 * start[1 - offset :: 2].count(0):
            return name
    return None
