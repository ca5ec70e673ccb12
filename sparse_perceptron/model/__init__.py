"""Trained models, dense and compact, with their files and their metrics."""

from .dense import CompactPerceptron, SparsePerceptron

__all__ = ["CompactPerceptron", "SparsePerceptron"]
