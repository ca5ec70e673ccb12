"""Numba's cache on disk, made safe for several processes."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock
from numba.core import caching

from .preparation import preparing

_LOCK_PATIENCE = 30  # seconds; it is held for milliseconds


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
