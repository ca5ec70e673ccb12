"""svmlight / libsvm files. The labels are kept as they are written; commas in them make a file multi-label."""

import re
from typing import Any

import numpy as np

from ...common.checks import FLOAT32_MAX
from ...common.text import note
from ...preprocessing.encoder import Encoder
from ...preprocessing.reading import Reading
from .source import MAX_INPUTS, RowError, Source, Table
from .text import TextBlock

_ROW = re.compile(r"[ \t]*([^\s:,;]\S*[ \t]+)?(qid:\d+[ \t]+)?(\d+:[^\s:,;]+([ \t]+|$))+")
_ENTRY = re.compile(r"(qid|[0-9]+):[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def looks_like_svmlight(text: str) -> bool:
    lines = (line.partition("#")[0].strip() for line in text[: 2**20].split("\n", 50)[:50])
    with_entries = next((line for line in lines if len(line.split()) > 1 or ":" in line), "")
    return bool(_ROW.fullmatch(" ".join(with_entries.split()[:4])))


def read_svmlight(source: Source, block: TextBlock, encoder: Encoder | None) -> Table:
    from scipy import sparse

    from .svmlight_kernel import parse

    content = block.text.replace("\xa0", " ").encode()
    rows = parse(content, MAX_INPUTS)
    if isinstance(rows, int):
        line = block.text.split("\n", rows + 1)[rows]
        raise RowError(source, block.first_line + rows, _fault_in(line))
    lines = rows.lines + block.first_line
    if not len(lines) and encoder is None:
        raise ValueError(f"{source} is empty")
    spans = zip(*rows.label_spans.T.tolist(), strict=True)
    labels = np.array([content[begin:end].decode() for begin, end in spans], dtype=object)
    spellings = set(labels)
    has_sets = any("," in spelling for spelling in spellings) if encoder is None else encoder.reading.label_sets
    if not has_sets and "" in spellings and len(spellings) > 1:
        odd = np.flatnonzero((labels == "") != (labels[0] == ""))[0]
        raise RowError(source, lines[odd], "every row needs exactly one label, or none may have one")
    first_index = _first_index(source, rows.columns, encoder)
    if first_index and not rows.columns.all():
        line = lines[np.searchsorted(rows.starts, rows.columns.argmin(), "right") - 1]
        raise RowError(source, line, "it has an index 0, but the indices of the training file start at 1")
    width = max(int(rows.columns.max(initial=0)) + 1 - first_index, encoder.n_inputs if encoder else 1)
    x = sparse.csr_matrix((rows.values, rows.columns - first_index, rows.starts), (len(lines), width))
    return Table(
        x=x,
        labels=labels if has_sets or spellings != {""} else None,
        reading=Reading(first_index=first_index, label_sets=has_sets),
        line_of=lambda position: int(lines[position]),
    )


def within_width(source: Source, x: Any, encoder: Encoder) -> Any:
    """The training file decides where the indices end."""
    if x.shape[1] > encoder.n_inputs:
        last = encoder.n_inputs - (encoder.reading.first_index == 0)
        unseen = np.count_nonzero(x.indices >= encoder.n_inputs)
        note(source, f"{unseen} entries have an index above {last}, the last one in training, and count for nothing")
    return x[:, : encoder.n_inputs] if x.shape[1] > encoder.n_inputs else x


def _first_index(source: Source, columns: np.ndarray, encoder: Encoder | None) -> int:
    if encoder is not None and encoder.reading.first_index is not None:
        return encoder.reading.first_index
    starts_at_one = bool(len(columns) and columns.all())
    # A model from another format has no convention, so only the ends of the range can tell.
    if encoder is not None and starts_at_one and columns.max() < encoder.n_inputs:
        note(source, "the indices are taken to start at 1")
    return int(starts_at_one)


def _fault_in(line: str) -> str:
    words, previous = line.partition("#")[0].split(), -1
    for entry in words[1:] if words and ":" not in words[0] else words:
        if not _ENTRY.fullmatch(entry):
            return f"{entry[:40]!r} is not of the form index:number"
        index, value = entry.split(":")
        if index == "qid":
            continue
        if len(index) > 18 or int(index) >= MAX_INPUTS:
            return f"index {index[:40]} is beyond the limit of {MAX_INPUTS:,} inputs; is it a typo?"
        if int(index) <= previous:
            return f"index {index} follows {previous}, but indices must rise along a row"
        if abs(float(value)) > FLOAT32_MAX:
            return f"{value[:40]} overflows float32"
        previous = int(index)
    return "this is not a row of the form: label index:number index:number ..."
