"""Gap, sparsity and sign constraints for any PyTorch network."""

from .sparsifier import Sparsifier

__all__ = ["Sparsifier"]
