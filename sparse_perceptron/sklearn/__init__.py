"""The trainer as a scikit-learn classifier."""

from .perceptron import SparsePerceptronClassifier

__all__ = ["SparsePerceptronClassifier"]
