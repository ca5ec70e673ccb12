"""Sparse online learning: many constrained perceptrons at once, on CUDA or the CPU."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .compat import keep_importable as _keep_importable

if TYPE_CHECKING:
    from .constraints import Constraints
    from .greedy import ModelPath, fit_path
    from .model import CompactPerceptron, SparsePerceptron
    from .model.metrics import Evaluation, evaluate
    from .preprocessing.encoder import Encoder
    from .rules import LatentRule, LogisticRule, NewtonRule, PaperRule, RegressionRule
    from .sweeps import sweep
    from .tables.fitting import fit
    from .tables.formats.named import Dataset, load_dataset
    from .trainer import Trainer

__version__ = "0.4.0"
__all__ = [
    "CompactPerceptron",
    "Constraints",
    "Dataset",
    "Encoder",
    "Evaluation",
    "LatentRule",
    "LogisticRule",
    "ModelPath",
    "NewtonRule",
    "PaperRule",
    "RegressionRule",
    "SparsePerceptron",
    "Trainer",
    "evaluate",
    "fit",
    "fit_path",
    "load_dataset",
    "sweep",
]

# Names load on first use, so that --help and the theory never wait for torch.
_NAMES = {
    "constraints": ("Constraints",),
    "greedy": ("ModelPath", "fit_path"),
    "model": ("CompactPerceptron", "SparsePerceptron"),
    "model.metrics": ("Evaluation", "evaluate"),
    "preprocessing.encoder": ("Encoder",),
    "rules": ("LatentRule", "LogisticRule", "NewtonRule", "PaperRule", "RegressionRule"),
    "sweeps": ("sweep",),
    "tables.fitting": ("fit",),
    "tables.formats.named": ("Dataset", "load_dataset"),
    "trainer": ("Trainer",),
}
_MODULES = {name: module for module, names in _NAMES.items() for name in names}

_keep_importable()


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
