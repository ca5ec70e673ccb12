"""`fit`: from any table to its model, with the loss, the solver and the size chosen on the way."""

from .tables import fit

__all__ = ["fit"]
