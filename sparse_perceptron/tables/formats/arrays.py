"""Files of arrays: NumPy's NPZ, MATLAB's .mat, and IDX, the format of MNIST."""

import io
import math
import pickle
import re
import subprocess
import sys
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ...common.sparse import require_well_formed
from ...common.text import note
from ...preprocessing.encoder import Encoder
from ...preprocessing.reading import Reading
from .source import ReadOptions, Source, Table, check_size, opened, read_at_most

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
_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_BEST_GZIP_RATIO = 1032
_MOST_AXES = 32
UPRIGHT = Reading(upright=True)


def zip_members(source: Source, content: bytes) -> list[str]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise ValueError(f"{source} is a damaged NPZ or xlsx file: {error}") from None
    check_size(source, sum(member.file_size for member in members))
    return [member.filename for member in members]


def read_npz(source: Source, content: bytes, options: ReadOptions, training_label: str | None) -> Table:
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


def read_mat(source: Source, content: bytes, options: ReadOptions, training_label: str | None) -> Table:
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


def _checked(source: Source, x: Any, labels: Any, y_name: str | None) -> Table:
    if not hasattr(x, "ndim") or x.ndim < 2 or 0 in x.shape or x.dtype.kind not in "biuf":
        found = f"{x.dtype} {x.shape}" if hasattr(x, "ndim") else "raw bytes"
        raise ValueError(f"{source}: x must be non-empty numbers of shape [examples, inputs], not {found}")
    if labels is not None and (np.ndim(labels) not in (1, 2) or len(labels) != x.shape[0]):
        raise ValueError(f"{source}: x has {x.shape[0]} rows, but {y_name} has shape {np.shape(labels)}")
    return Table(x, labels, reading=Reading(label_array=y_name))


def _sparse(source: Source, content: bytes) -> Any:
    from scipy import sparse

    matrix = sparse.load_npz(io.BytesIO(content))
    check_size(source, 8 * max(matrix.shape))
    require_well_formed("it", matrix)
    return matrix.tocsr()


def is_idx(start: bytes) -> bool:
    return len(start) >= 4 and start[:2] == b"\0\0" and start[2] in _TYPES


def read_idx(source: Source, options: ReadOptions, encoder: Encoder | None = None) -> Table:
    """Read images with the labels from the file that `options.label` names, or else from the one beside them.

    EMNIST stores its images transposed, and counts its letters from 1. Both are undone, but not for a model of
    format version 1, which may have learned them so.
    """
    path, images = source.path, _read_array(source)
    if images.ndim < 2:
        raise ValueError(f"{path} has one axis, like a label file, where images are expected")
    labels_path = Path(options.label) if options.label else _labels_beside(path)
    labels = None
    if labels_path is not None:
        with opened(labels_path) as label_source:
            labels = _read_array(label_source)
    if labels is not None and labels.ndim != 1:
        raise ValueError(f"{labels_path} has {labels.ndim} axes, like an image file, where labels are expected")
    if labels is not None and len(labels) != len(images):
        raise ValueError(f"{path} holds {len(images)} images, but {labels_path} holds {len(labels)} labels")
    name = path.name.lower()
    if name.startswith("emnist") and encoder is not None and not encoder.reading.upright:
        note(source, "EMNIST's images are transposed; if the model was trained with `dataset=`, use that here too")
    elif name.startswith("emnist"):
        images = np.ascontiguousarray(images.swapaxes(1, -1))
        if labels is not None and name.startswith("emnist-letters"):
            labels = labels.astype(np.int64) - 1
    return Table(images, labels, reading=UPRIGHT)


def _labels_beside(images: Path) -> Path | None:
    name = re.sub(r"idx\d", "idx1", images.name.replace("images", "labels"))
    name = re.sub(r"\.(gz|bz2|xz)$", "", name)
    candidates = (images.with_name(name + ending) for ending in ("", ".gz", ".bz2", ".xz"))
    return next((path for path in candidates if path != images and path.is_file()), None)


def _read_array(source: Source) -> np.ndarray:
    path, file = source, source.file
    magic = file.read(4)
    if not is_idx(magic) or not 0 < magic[3] <= _MOST_AXES:
        raise ValueError(f"{path} is not an IDX file: it does not begin with an IDX magic number")
    sizes = file.read(4 * magic[3])
    if len(sizes) < 4 * magic[3]:
        raise ValueError(f"{path} is truncated: it ends inside its header")
    shape, dtype = np.frombuffer(sizes, ">u4").tolist(), np.dtype(_TYPES[magic[2]])
    promised = math.prod(shape) * dtype.itemsize
    truncated = ValueError(f"{path} is truncated: its header promises {promised:,} bytes, more than the file holds")
    best_ratio = {None: 1, "gzip": _BEST_GZIP_RATIO}.get(source.packing)
    if best_ratio and not source.is_pipe and promised > source.path.stat().st_size * best_ratio:
        raise truncated
    check_size(path, promised)
    content = read_at_most(file, promised + 1)
    if len(content) < promised:
        raise truncated
    if len(content) > promised:
        raise ValueError(f"{path} holds more data than the {promised:,} bytes that its header promises")
    if not promised:
        raise ValueError(f"{path} is empty: its shape is {tuple(shape)}")
    return np.frombuffer(content, dtype).reshape(shape).astype(dtype.newbyteorder("="), copy=False)
