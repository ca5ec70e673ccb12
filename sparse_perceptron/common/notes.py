"""Warnings for the user.

They and errors name an option as Python takes it, in backticks: `label=`. The command line spells that as its flag.
"""

import inspect
import warnings


def warn_the_caller(message: str) -> None:
    """It points at the user's line, however deep it arises."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("sparse_perceptron"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def note(source: object, message: str) -> None:
    """Say what was decided about a file or a table without being asked."""
    warnings.warn(f"{source}: {message}", stacklevel=2)
