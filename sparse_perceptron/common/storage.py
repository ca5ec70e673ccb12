"""The container for models and checkpoints: safetensors with a version and a checksum. See docs/storage.md."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy

from .files import PathLike, write_atomically

FORMAT = "sparse-perceptron"
FORMAT_VERSION = 4
_LONG_SETTINGS = "settings.json"  # the tensor that holds them if they are long: safetensors caps its header
_LONGEST_HEADER = 2**20


class DamagedError(Exception):
    """Raised while unpacking; `read` adds the file's name."""


class Contents(NamedTuple):
    arrays: dict[str, np.ndarray]
    settings: dict[str, Any]
    version: int = 1  # the oldest that can hold them, so that older releases read what they can


def stored_like(arrays: dict[str, np.ndarray], name: str, like: np.ndarray) -> np.ndarray:
    if (arrays[name].shape, arrays[name].dtype) != (like.shape, like.dtype):
        raise DamagedError(f"{name} has the wrong shape or type")
    return arrays[name]


def write(path: PathLike, contents: Contents) -> None:
    write_atomically(path, to_bytes(contents))


def to_bytes(contents: Contents) -> bytes:
    arrays = {name: np.asarray(array, order="C") for name, array in contents.arrays.items()}
    settings = json.dumps(contents.settings, allow_nan=False)
    version = contents.version
    if len(settings) > _LONGEST_HEADER:
        arrays[_LONG_SETTINGS], settings, version = np.frombuffer(settings.encode(), np.uint8), "", max(version, 2)
    metadata = {
        "format": FORMAT,
        "format_version": str(version),
        "settings": settings,
        "checksum": _checksum(arrays, settings),
    }
    return _with_sorted_header(safetensors.numpy.save(arrays, metadata))


def _with_sorted_header(content: bytes) -> bytes:
    """safetensors writes the metadata in a new order each time."""
    header, end = _header_of(content)
    text = json.dumps(header, sort_keys=True, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    return b"".join([len(text).to_bytes(8, "little"), text, memoryview(content)[end:]])


def _header_of(content: bytes) -> tuple[dict[str, Any], int]:
    """Also where it ends."""
    end = 8 + int.from_bytes(content[:8], "little")
    return json.loads(content[8:end]), end


@contextmanager
def read(path: PathLike) -> Iterator[Contents]:
    """A missing or misshapen entry, met while the caller unpacks the contents, is reported as damage too."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no file at {path}")
    with _foreign_refused(path), safetensors.safe_open(path, framework="numpy") as file:
        metadata = file.metadata() or {}
        _check_format(path, metadata)
        arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
    with _verified(path, arrays, metadata) as contents:
        yield contents


@contextmanager
def from_bytes(content: bytes, origin: str) -> Iterator[Contents]:
    """As `read`, for the result of `to_bytes`."""
    with _foreign_refused(origin):
        arrays = safetensors.numpy.load(content)
    metadata = _header_of(content)[0].get("__metadata__", {})  # safetensors reads metadata only from files
    _check_format(origin, metadata)
    with _verified(origin, arrays, metadata) as contents:
        yield contents


@contextmanager
def _foreign_refused(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (safetensors.SafetensorError, TypeError) as error:
        raise ValueError(f"{path} is damaged, or is not a {FORMAT} file: {error}") from None


@contextmanager
def _verified(path: PathLike, arrays: dict[str, np.ndarray], metadata: dict[str, str]) -> Iterator[Contents]:
    if metadata.get("checksum") != _checksum(arrays, metadata.get("settings", "")):
        raise ValueError(f"{path} is damaged: its checksum does not match; restore it from a copy")
    try:
        settings = json.loads(
            arrays.pop(_LONG_SETTINGS).tobytes() if _LONG_SETTINGS in arrays else metadata["settings"]
        )
        yield Contents(arrays, settings, int(metadata["format_version"]))
    except (DamagedError, json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: an entry is missing or misshapen ({error})") from None


def _check_format(path: PathLike, metadata: dict[str, str]) -> None:
    if metadata.get("format") != FORMAT:
        raise ValueError(f"{path} is a safetensors file, but not a {FORMAT} model or checkpoint")
    check_version(path, metadata.get("format_version", ""), FORMAT_VERSION)


def check_version(path: PathLike, version: str, newest: int) -> None:
    if not version.isdecimal() or int(version) < 1:
        raise ValueError(f"{path} is damaged: {version!r} is not a format version")
    if int(version) > newest:
        raise ValueError(
            f"{path} has the newer format version {version}, and this release reads {newest}; upgrade {FORMAT}"
        )


def _checksum(arrays: dict[str, np.ndarray], settings: str) -> str:
    digest = hashlib.sha256(settings.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.name} {list(array.shape)}".encode())
        digest.update(array.reshape(-1).data)
    return digest.hexdigest()
