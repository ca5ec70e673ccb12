"""Modules of release 1 that have moved. Its pickles name them, and so they can still be imported."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGE = __name__.rpartition(".")[0]
# The module that now holds each one's names; None for a package that only led to another.
_MOVED = {
    "_checkpoint": "engine.release_1",
    "_schedule": "engine.schedule",
    "backends.bank": "engine.release_1",
    "backends.interface": "engine.release_1",
    "backends.tensor_ops.latent": "engine.release_1",
    "backends.tensor_ops.paper": "engine.release_1",
    "datasets": "data",
    "datasets._named": "data.named",
    "experiments": None,
    "experiments.sweeps": "sweeps",
    "metrics": "model.metrics",
    "sampling": "common.sampling",
}


class _Importer(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        return ModuleSpec(name, self, is_package=True) if package == _PACKAGE and inner in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        if home := _MOVED[module.__name__.partition(".")[2]]:
            names = vars(import_module(f"{_PACKAGE}.{home}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})


def keep_importable() -> None:
    sys.meta_path.append(_Importer())  # last, so it is asked only for what does not exist
