"""What a constraint costs: the replica theory for infinitely many inputs, and exact solvers for finitely many."""

from ._capacity import Capacity, Population, WeightDistribution, critical_capacity, gap_for_sparsity
from ._exact import FiniteCapacity, MarginSolution, finite_capacity, max_margin

__all__ = [
    "Capacity",
    "FiniteCapacity",
    "MarginSolution",
    "Population",
    "WeightDistribution",
    "critical_capacity",
    "finite_capacity",
    "gap_for_sparsity",
    "max_margin",
]
