"""Writing files so that a crash leaves the old one or the new one, never a mixture."""

import os
from pathlib import Path

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: bytes) -> None:
    if _is_stream(path):
        Path(path).write_bytes(content)
        return
    target = Path(path).resolve()
    draft = _draft(target)
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        if draft.exists():
            draft.unlink()


def require_writable(path: PathLike) -> None:
    """Fail now, and not after the work whose result goes to `path`."""
    if _is_stream(path):
        return
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder; give a file name")
    try:
        _draft(target).touch()
        _draft(target).unlink()
    except OSError as error:
        raise _unwritable(path, error) from None


def _is_stream(path: PathLike) -> bool:
    """Devices and pipes are written to, never replaced."""
    return Path(path).is_char_device() or Path(path).is_fifo()


def _draft(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{os.getpid()}.tmp")


def _unwritable(path: PathLike, error: OSError) -> OSError:
    reason = "its folder does not exist" if isinstance(error, FileNotFoundError) else error.strerror
    return type(error)(f"cannot write {path}: {reason}; choose another path")
