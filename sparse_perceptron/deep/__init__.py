"""The constraints of the perceptrons, for any PyTorch network."""

from .sparsifier import Sparsifier

__all__ = ["Sparsifier"]
