"""Associative memory: store patterns in a whole network of constrained perceptrons, and examine it."""

from .storing import Memory, store

__all__ = ["Memory", "store"]
