"""The edge of the library: arrays, files and named sets become checked rows."""

from .named import Dataset, load_dataset

__all__ = ["Dataset", "load_dataset"]
