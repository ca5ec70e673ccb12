"""One entry for all of users' files: tells the format from the content, and hands over to its reader."""

import math
from dataclasses import replace
from pathlib import Path

from .idx import is_idx, read_idx
from .npz import read_npz
from .source import MAX_INPUTS, FileData, Layout, ReadOptions, read_text, unzipped
from .svmlight import looks_like_svmlight, read_svmlight
from .table import read_table


def read_file(path: Path, options: ReadOptions, layout: Layout | None = None) -> FileData:
    """Read a training file or, given the `layout` of one, a later file in the same way."""
    data = _read_by_format(path, options, layout)
    n_inputs = math.prod(data.x.shape[1:])
    if n_inputs > MAX_INPUTS:
        raise ValueError(f"{path} has {n_inputs:,} inputs, beyond the limit of {MAX_INPUTS:,}")
    if layout is not None and n_inputs != layout.n_inputs:
        raise ValueError(f"{path} has {n_inputs} inputs, but the model takes {layout.n_inputs}")
    return replace(data, x=data.x.reshape(data.x.shape[0], n_inputs))


def _read_by_format(path: Path, options: ReadOptions, layout: Layout | None) -> FileData:
    with unzipped(path) as file:
        start = file.read(4)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    reading = layout.reading if layout else {}
    if start == b"PK\x03\x04" or suffix == ".npz":
        return read_npz(path, options, reading.get("label_array"))
    if is_idx(start) or suffix == ".idx" or path.name.removesuffix(".gz").endswith("ubyte"):
        return read_idx(path, options)
    text = read_text(path, options.encoding, reading.get("encoding"))
    if suffix in (".svm", ".svmlight", ".libsvm") or (suffix not in (".csv", ".tsv") and looks_like_svmlight(text)):
        data = read_svmlight(path, text, layout)
    else:
        data = read_table(path, text, options, layout)
    return replace(data, reading={**data.reading, "encoding": options.encoding})
