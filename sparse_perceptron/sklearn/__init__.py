"""The trainer as a scikit-learn classifier."""

from .perceptron import SparsePerceptronClassifier

__all__ = ["SparsePerceptronClassifier"]

# Pickles name a class by its module, and should not depend on the files inside this package.
SparsePerceptronClassifier.__module__ = __name__
