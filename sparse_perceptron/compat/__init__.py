"""What earlier releases stored. Their pickles name modules that have moved, and so those can still be imported."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGE = __name__.partition(".")[0]
# The module that now holds each one's names; None for a package that only led to another.
_MOVED = {
    "_checkpoint": "compat.trainer_1",
    "_schedule": "online.schedule",
    "backends": None,
    "backends.bank": "compat.trainer_1",
    "backends.interface": "compat.trainer_1",
    "backends.tensor_ops": None,
    "backends.tensor_ops.latent": "compat.trainer_1",
    "backends.tensor_ops.paper": "compat.trainer_1",
    "data.encoder": "preprocessing.encoder",
    "data.named": "tables.formats.named",
    "data.tables": None,
    "data.tables.cells": "preprocessing.cells",
    "data.tables.columns": "preprocessing.columns",
    "datasets": "tables.formats.named",
    "datasets._named": "tables.formats.named",
    "deep.resizing": "deep.attachment",
    "deep.shapes": "deep.cuts",
    "experiments": None,
    "experiments.sweeps": "sweeps",
    "fitting": "tables.fitting",
    "fitting.tables": "tables.fitting",
    "metrics": "model.metrics",
    "preprocessing.errors": "preprocessing.columns",
    "readers": None,
    "readers.named": "tables.formats.named",
    "sampling": "common.sampling",
    "theory._distribution": "theory._capacity",
    "theory._finite": "theory._exact",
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
