"""Associative memory: store patterns in a whole network of constrained perceptrons, and examine it."""

from .networks import Connectivity, connectivity, recall
from .storing import Memory, store

__all__ = ["Connectivity", "Memory", "connectivity", "recall", "store"]
