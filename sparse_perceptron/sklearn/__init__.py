"""The solvers as scikit-learn estimators."""

from .logistic import SparseLogisticRegression
from .perceptron import SparsePerceptronClassifier
from .regression import SparseLinearRegression

__all__ = ["SparseLinearRegression", "SparseLogisticRegression", "SparsePerceptronClassifier"]

# Pickles name a class by its module, and should not depend on the files inside this package.
SparseLinearRegression.__module__ = SparseLogisticRegression.__module__ = SparsePerceptronClassifier.__module__ = (
    __name__
)
