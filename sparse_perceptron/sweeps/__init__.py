"""Many settings and seeds at once, on one process or several."""

from .runs import sweep

__all__ = ["sweep"]
