"""The `numba` back end: spreads groups of lanes over threads, each running the fused loop."""

from .backend import NumbaBackend

__all__ = ["NumbaBackend"]
