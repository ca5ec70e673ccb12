"""The trainer as scikit-learn classifiers."""

from .logistic import SparseLogisticRegression
from .perceptron import SparsePerceptronClassifier

__all__ = ["SparseLogisticRegression", "SparsePerceptronClassifier"]

# Pickles name a class by its module, and should not depend on the files inside this package.
SparseLogisticRegression.__module__ = SparsePerceptronClassifier.__module__ = __name__
