"""NumPy archives: a dense `x`, or the arrays that scipy.sparse.save_npz writes, and labels `y`. Never unpickled."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .source import FileData, ReadOptions, check_size, note

_SPARSE_PARTS = {"data", "indices", "indptr", "row", "col", "coords", "offsets", "format", "shape", "_is_array"}


def read_npz(path: Path, options: ReadOptions, training_label: str | None) -> FileData:
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path} is a damaged NPZ file: {error}") from None
    if not all(member.filename.endswith(".npy") for member in members):
        raise ValueError(f"{path} is a zip archive but not an NPZ file; unpack it, or save a workbook as CSV")
    check_size(path, sum(member.file_size for member in members))
    with np.load(path, allow_pickle=False) as arrays:
        names = list(arrays)
        is_sparse = {"format", "shape", "data"} <= set(names)
        x_name = next((name for name in names if name.lower() in ("x", "data", "images", "features", "arr_0")), None)
        usual = ((training_label or "y").lower(), "y", "labels", "label", "target", "arr_1")
        label_names = (options.label.lower(),) if options.label else usual
        y_name = next((name for name in names if name.lower() in label_names), None)
        if x_name is None or (options.label and y_name is None):
            raise ValueError(f"{path} holds the arrays {names}; it needs x, and {options.label or 'y'} for the labels")
        try:
            x, labels = _sparse(path) if is_sparse else arrays[x_name], None if y_name is None else arrays[y_name]
        except (ValueError, KeyError, MemoryError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            reason = "it holds Python objects, which are never unpickled" if "pickle" in str(error) else error
            raise ValueError(f"cannot read {path}: {reason}; save plain arrays with numpy.savez") from None
    if unused := sorted(set(names) - {x_name, y_name} - (_SPARSE_PARTS if is_sparse else set())):
        note(path, f"the arrays {unused} are not used")
    if x.ndim < 2 or 0 in x.shape or x.dtype.kind not in "biuf":
        raise ValueError(f"{path}: x must be non-empty numbers of shape [examples, inputs], not {x.dtype} {x.shape}")
    if labels is not None and (labels.ndim not in (1, 2) or len(labels) != x.shape[0]):
        raise ValueError(f"{path}: x has {x.shape[0]} rows, but {y_name} has shape {labels.shape}")
    return FileData(x, labels, reading={"label_array": y_name})


def _sparse(path: Path) -> Any:
    from scipy import sparse

    matrix = sparse.load_npz(path)
    check_size(path, 8 * max(matrix.shape))
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix.tocsr()
