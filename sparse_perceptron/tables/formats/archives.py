"""Files of named arrays: NumPy's NPZ and MATLAB's .mat. They hold a dense or sparse x, and y. Nothing is unpickled."""

import io
import pickle
import subprocess
import sys
import zipfile
from collections.abc import Collection
from typing import Any

import numpy as np

from ...common.notes import note
from ...common.sparse import require_well_formed
from ...preprocessing.reading import Reading
from .source import FileData, ReadOptions, Source, check_size

_SPARSE_PARTS = {"data", "indices", "indptr", "row", "col", "coords", "offsets", "format", "shape", "_is_array"}
_X_NAMES = ("x", "data", "images", "features", "fea", "arr_0")
_Y_NAMES = ("y", "labels", "label", "target", "gnd", "arr_1")
_MATLAB_READER = """
import io, pickle, sys
from scipy import sparse
from scipy.io import loadmat

arrays = loadmat(io.BytesIO(sys.stdin.buffer.read()))
for matrix in filter(sparse.issparse, arrays.values()):
    matrix.tocsc().check_format(full_check=True)
pickle.dump({name: array for name, array in arrays.items() if not name.startswith("__")}, sys.stdout.buffer)
"""


def zip_members(source: Source, content: bytes) -> list[str]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise ValueError(f"{source} is a damaged NPZ or xlsx file: {error}") from None
    check_size(source, sum(member.file_size for member in members))
    return [member.filename for member in members]


def read_npz(source: Source, content: bytes, options: ReadOptions, training_label: str | None) -> FileData:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        is_sparse = {"format", "shape", "data"} <= set(arrays)
        x_name, y_name = _chosen(source, list(arrays), options, training_label, _SPARSE_PARTS if is_sparse else ())
        try:
            x = _sparse(source, content) if is_sparse else arrays[x_name]
            labels = None if y_name is None else arrays[y_name]
        except Exception as error:  # NumPy passes on whatever its parsers and zipfile raise
            reason = "it holds Python objects, which are never unpickled" if "pickle" in str(error) else error
            raise ValueError(f"cannot read {source}: {reason}; save plain arrays with numpy.savez") from None
    return _checked(source, x, labels, y_name)


def read_mat(source: Source, content: bytes, options: ReadOptions, training_label: str | None) -> FileData:
    from scipy import sparse

    arrays = _matlab_arrays(source, content)
    x_name, y_name = _chosen(source, list(arrays), options, training_label, ())
    x, labels = arrays[x_name], arrays.get(y_name or "")
    require_well_formed(f"{source}: {x_name}", x)
    if labels is not None:
        require_well_formed(f"{source}: {y_name}", labels)
        labels = labels.toarray() if sparse.issparse(labels) else labels
        labels = labels.ravel() if 1 in labels.shape else labels  # MATLAB has no flat arrays
        if labels.dtype.kind in "OU":  # a cell array, or rows of padded characters
            labels = np.array(["".join(map(str, np.ravel(cell))).strip() for cell in labels.ravel()])
        if x.ndim == 2 and x.shape[0] != len(labels) == x.shape[1]:
            note(source, f"{x_name} has a column for each label, so it is transposed")
            x = x.T
    return _checked(source, x.tocsr() if sparse.issparse(x) else x, labels, y_name)


def _matlab_arrays(source: Source, content: bytes) -> dict[str, Any]:
    """SciPy's reader can crash on a damaged file, so it runs in a process of its own."""
    result = subprocess.run([sys.executable, "-P", "-c", _MATLAB_READER], input=content, capture_output=True)
    if result.returncode:
        lines = result.stderr.decode(errors="replace").strip().splitlines()
        reason = lines[-1] if result.returncode == 1 and lines else "it is damaged"
        raise ValueError(f"cannot read {source} as a MATLAB file: {reason}")
    return pickle.loads(result.stdout)  # written by the program above, not taken from the file


def _chosen(
    source: Source, names: list[str], options: ReadOptions, training_label: str | None, parts_of_x: Collection[str]
) -> tuple[str, str | None]:
    x_name = next((name for name in names if name.lower() in _X_NAMES), None)
    label_names = (options.label.lower(),) if options.label else ((training_label or "y").lower(), *_Y_NAMES)
    y_name = next((name for name in names if name.lower() in label_names), None)
    if x_name is None or (options.label and y_name is None):
        raise ValueError(f"{source} holds the arrays {names}; it needs x, and {options.label or 'y'} for the labels")
    if unused := sorted(set(names) - {x_name, y_name, *parts_of_x}):
        note(source, f"the arrays {unused} are not used")
    return x_name, y_name


def _checked(source: Source, x: Any, labels: Any, y_name: str | None) -> FileData:
    if not hasattr(x, "ndim") or x.ndim < 2 or 0 in x.shape or x.dtype.kind not in "biuf":
        found = f"{x.dtype} {x.shape}" if hasattr(x, "ndim") else "raw bytes"
        raise ValueError(f"{source}: x must be non-empty numbers of shape [examples, inputs], not {found}")
    if labels is not None and (np.ndim(labels) not in (1, 2) or len(labels) != x.shape[0]):
        raise ValueError(f"{source}: x has {x.shape[0]} rows, but {y_name} has shape {np.shape(labels)}")
    return FileData(x, labels, reading=Reading(label_array=y_name))


def _sparse(source: Source, content: bytes) -> Any:
    from scipy import sparse

    matrix = sparse.load_npz(io.BytesIO(content))
    check_size(source, 8 * max(matrix.shape))
    require_well_formed("it", matrix)
    return matrix.tocsr()
