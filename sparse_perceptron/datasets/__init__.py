"""Named image data sets, and users' own files."""

from ._named import Dataset, load_dataset

__all__ = ["Dataset", "load_dataset"]
