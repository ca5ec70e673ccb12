"""Checked rows and targets in memory."""

from importlib import import_module


def __getattr__(name: str) -> object:
    """Earlier releases had these two here."""
    if name not in ("Dataset", "load_dataset"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("sparse_perceptron"), name)
