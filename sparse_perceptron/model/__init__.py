"""Trained models, dense and compact, with their files and their metrics."""

from .linear import CompactPerceptron, SparsePerceptron

__all__ = ["CompactPerceptron", "SparsePerceptron"]

# Pickles name a class by its module, and should not depend on the files inside this package.
CompactPerceptron.__module__ = SparsePerceptron.__module__ = __name__
