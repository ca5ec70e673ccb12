"""Numba's cache on disk, made safe for several processes."""

import functools
import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock
from numba.core import caching

from ..preparation import preparing

_LOCK_PATIENCE = 30  # seconds; it is held for milliseconds
_RELATIVE_IMPORT = re.compile(rb"^from (\.+)([\w.]*) import (.*)", re.MULTILINE)


@functools.cache
def digest_of_sources(folder: Path) -> str:
    """Of the modules in a kernel's folder, and of all those of ours that they import, directly or not."""
    sources: dict[Path, bytes] = {}
    waiting = list(folder.glob("*.py"))
    while waiting:
        if (path := waiting.pop()) in sources or not path.is_file():
            continue
        sources[path] = path.read_bytes()
        for dots, module, names in _RELATIVE_IMPORT.findall(sources[path]):
            target = path.parents[len(dots) - 1].joinpath(*module.decode().split("."))
            waiting += [target.with_suffix(".py"), target / "__init__.py"]
            if target.is_dir():
                waiting += [target / f"{name}.py" for name in names.decode().split(", ")]
    return hashlib.sha256(b"".join(content for _, content in sorted(sources.items()))).hexdigest()[:8]


class LockedCache(caching.FunctionCache):
    """Without a lock, two processes can give two signatures one file, and later runs then call the wrong code."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        with preparing(), suppress(OSError), self._locked():
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with preparing(), suppress(OSError), self._locked():
            super().save_overload(signature, compiled)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Raises OSError where the lock cannot be had. The kernel is then compiled, and not stored."""
        with FileLock(Path(self.cache_path, "sparse-perceptron.lock"), _LOCK_PATIENCE):
            yield
