"""Numba's cache on disk, made safe against damage and against other processes."""

import functools
import hashlib
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import caching

from ..progress import preparing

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


class KernelCache(caching.FunctionCache):
    """Whatever cannot be loaded is compiled again, and whatever cannot be saved still runs."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, self._impl.locator.get_source_stamp())

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first register all that its compiler knows, which takes longer than loading every kernel."""
        with preparing():
            return self._load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with preparing(), suppress(OSError):
            super().save_overload(signature, compiled)


class _Files(caching.IndexDataCacheFile):
    """Numba numbers its files, so two processes can give two signatures one file, and later runs call the wrong code.

    Here a file is named by the digest of its content. That needs no lock, since a race can only lose an entry of the
    index; and it shows any damage before the machine code is run.
    """

    def save(self, key: Any, data: Any) -> None:
        content = self._dump((key, data))
        with self._open_for_write(self._data_path(name := self._name_of(content))) as file:
            file.write(content)
        overloads = self._load_index()
        self._save_index(overloads | {key: name})
        if overloads.get(key, name) != name:
            Path(self._data_path(overloads[key])).unlink(missing_ok=True)

    def load(self, key: Any) -> Any:
        with suppress(KeyError, OSError, ValueError):
            name = self._load_index()[key]
            content = Path(self._data_path(name)).read_bytes()
            if self._name_of(content) == name:
                stored_key, data = pickle.loads(content)
                return data if stored_key == key else None
        return None

    def _load_index(self) -> dict[Any, str]:
        try:
            return dict(super()._load_index())
        except Exception:  # a damaged pickle can raise anything
            return {}

    def _name_of(self, content: bytes) -> str:
        return self._data_name(int.from_bytes(hashlib.sha256(content).digest()[:8]))
