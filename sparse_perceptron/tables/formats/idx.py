"""IDX, the format of MNIST: two zero bytes, a type, a number of axes, their sizes, then big-endian values."""

import math
import re
from pathlib import Path

import numpy as np

from ...common.notes import note
from ...preprocessing.encoder import Encoder
from ...preprocessing.reading import Reading
from .source import FileData, ReadOptions, Source, check_size, opened, read_at_most

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_BEST_GZIP_RATIO = 1032
_MOST_AXES = 32
UPRIGHT = Reading(upright=True)


def is_idx(start: bytes) -> bool:
    return len(start) >= 4 and start[:2] == b"\0\0" and start[2] in _TYPES


def read_idx(source: Source, options: ReadOptions, encoder: Encoder | None = None) -> FileData:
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
    return FileData(images, labels, reading=UPRIGHT)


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
