"""Sparse online learning: many constrained perceptrons at once, on CUDA or the CPU."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .constraints import Constraints
    from .datasets import Dataset, load_dataset
    from .experiments.sweeps import sweep
    from .metrics import Evaluation, evaluate
    from .model import CompactPerceptron, SparsePerceptron
    from .rules import LatentRule, PaperRule
    from .trainer import Trainer

__version__ = "0.1.0"
__all__ = [
    "CompactPerceptron",
    "Constraints",
    "Dataset",
    "Evaluation",
    "LatentRule",
    "PaperRule",
    "SparsePerceptron",
    "Trainer",
    "evaluate",
    "load_dataset",
    "sweep",
]

# Names load on first use, so that --help and the theory never wait for torch.
_MODULES = {
    "CompactPerceptron": "model",
    "Constraints": "constraints",
    "Dataset": "datasets",
    "Evaluation": "metrics",
    "LatentRule": "rules",
    "PaperRule": "rules",
    "SparsePerceptron": "model",
    "Trainer": "trainer",
    "evaluate": "metrics",
    "load_dataset": "datasets",
    "sweep": "experiments.sweeps",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
