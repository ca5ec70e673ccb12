"""The batch solver: the best few inputs of each output, for a whole path of budgets, in torch ops alone.

Tensors lead with the outputs. All work is on standardised columns, and a column of ones stands for the bias.
"""

from .path import ModelPath, fit_path

__all__ = ["ModelPath", "fit_path"]
