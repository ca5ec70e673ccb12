"""svmlight / libsvm files. scikit-learn parses the entries; the labels are kept as they are written."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...common.checks import FLOAT32_MAX
from .source import MAX_INPUTS, FileData, Layout, note

_ROW = re.compile(r"[ \t]*([^\s:,;]\S*[ \t]+)?(qid:\d+[ \t]+)?(\d+:[^\s:,;]+([ \t]+|$))+")
_ENTRY = re.compile(r"(qid|\d+):[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def looks_like_svmlight(text: str) -> bool:
    lines = (line.partition("#")[0].strip() for line in text[: 2**20].split("\n", 50)[:50])
    with_entries = next((line for line in lines if len(line.split()) > 1 or ":" in line), "")
    return bool(_ROW.fullmatch(" ".join(with_entries.split()[:4])))


def read_svmlight(path: Path, text: str, layout: Layout | None) -> FileData:
    numbers, labels, entries = [], [], []
    for number, line in enumerate(text.split("\n"), 1):
        if words := line.partition("#")[0].split(None, 1):
            numbers.append(number)
            labels.append("" if ":" in words[0] else words.pop(0))
            entries.append(" ".join(words))
    if not numbers:
        raise ValueError(f"{path} is empty")
    for number, label in zip(numbers, labels, strict=True):
        if "," in label or bool(label) != bool(labels[0]):
            raise ValueError(f"{path}, row {number}: every row needs exactly one label, or none may have one")
    x = _parsed(entries)
    if x is None or x.shape[1] > MAX_INPUTS or not np.isfinite(x.data).all():
        for number, row in zip(numbers, entries, strict=True):
            _check_entries(f"{path}, row {number}", row)
        raise ValueError(f"{path} is not a valid svmlight file")
    x, first_index = _fitted(path, x, layout)
    return FileData(x, np.array(labels, dtype=object) if labels[0] else None, reading={"first_index": first_index})


def _parsed(entries: list[str]) -> Any:
    from sklearn.datasets import load_svmlight_file

    content = "".join(f"0 {row}\n" for row in entries).encode()
    try:
        return load_svmlight_file(io.BytesIO(content), dtype=np.float32, zero_based=True)[0]
    except (ValueError, OverflowError):
        return None


def _check_entries(place: str, row: str) -> None:
    previous = -1
    for entry in row.split():
        if not _ENTRY.fullmatch(entry):
            raise ValueError(f"{place}: {entry!r} is not of the form index:number")
        index, value = entry.split(":")
        if index == "qid":
            continue
        if len(index) > 18 or int(index) >= MAX_INPUTS:
            raise ValueError(f"{place}: index {index} is beyond the limit of {MAX_INPUTS:,} inputs; is it a typo?")
        if int(index) <= previous:
            raise ValueError(f"{place}: index {index} follows {previous}, but indices must rise along a row")
        if abs(float(value)) > FLOAT32_MAX:
            raise ValueError(f"{place}: {value} overflows float32")
        previous = int(index)


def _fitted(path: Path, x: Any, layout: Layout | None) -> tuple[Any, int]:
    """Number the columns from 0. The training file decides where indices start and end."""
    has_zero = bool((x.indices == 0).any()) or not x.nnz
    first_index = int(not has_zero)
    if layout is not None:
        known = layout.reading.get("first_index")
        # A model from another format has no convention, so only the ends of the range can tell.
        if known is None and not has_zero and x.shape[1] <= layout.n_inputs:
            note(path, "the indices are taken to start at 1")
        first_index = first_index if known is None else known
        if first_index and has_zero and x.nnz:
            raise ValueError(f"{path} has an index 0, but the indices of the training file start at 1")
    x = x[:, first_index:]
    if layout is not None:
        if unseen := x[:, layout.n_inputs :].nnz:
            last = layout.n_inputs - 1 + first_index
            note(path, f"{unseen} entries have an index above {last}, the last one in training, and count for nothing")
        x.resize(x.shape[0], layout.n_inputs)
    return x, first_index
