"""Writing files so that a crash leaves the old one or the new one, never a mixture."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: bytes) -> None:
    with replacing(path) as write:
        write(content)


@contextmanager
def replacing(path: PathLike) -> Iterator[Callable[[bytes], None]]:
    """Gives a function to write with. The old file goes only once the block has ended well."""
    is_stream = _is_stream(path)
    target = Path(path) if is_stream else Path(path).resolve()
    draft = target if is_stream else _draft(target)

    def write(content: bytes) -> None:
        with _explained(path):
            rest = memoryview(content)
            while rest:
                rest = rest[file.write(rest) :]

    try:
        with _explained(path):
            file = draft.open("wb", buffering=0)  # or closing it would fail once more, without its name
        with file:
            yield write
            if not is_stream:
                with _explained(path):
                    os.fsync(file.fileno())
        if not is_stream:
            with _explained(path):
                if target.exists():
                    draft.chmod(target.stat().st_mode)
                draft.replace(target)
    finally:
        if not is_stream and draft.exists():
            draft.unlink()


def require_writable(path: PathLike) -> None:
    """Fail now, and not after the work whose result goes to `path`."""
    if _is_stream(path):
        return
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder; give a file name")
    with _explained(path):
        _draft(target).touch()
        _draft(target).unlink()


def _is_stream(path: PathLike) -> bool:
    """Devices and pipes are written to, never replaced."""
    return Path(path).is_char_device() or Path(path).is_fifo()


def _draft(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{os.getpid()}.{threading.get_native_id()}.tmp")


@contextmanager
def _explained(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = "its folder does not exist" if isinstance(error, FileNotFoundError) else error.strerror
        # On Windows, a file that a spreadsheet holds open cannot be replaced.
        advice = "close it in other programs, or choose" if isinstance(error, PermissionError) else "choose"
        raise type(error)(f"cannot write {path}: {reason}; {advice} another path") from None
