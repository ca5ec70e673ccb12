"""What a constraint costs: the replica theory for infinitely many inputs, and exact solvers for finitely many."""

from ._capacity import Capacity, critical_capacity, gap_for_sparsity
from ._distribution import WeightDistribution
from ._exact import MarginSolution, max_margin
from ._finite import FiniteCapacity, finite_capacity

__all__ = [
    "Capacity",
    "FiniteCapacity",
    "MarginSolution",
    "WeightDistribution",
    "critical_capacity",
    "finite_capacity",
    "gap_for_sparsity",
    "max_margin",
]
