"""A CSV or svmlight file of any size as labelled batches. Its columns and classes come from its first block."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from ..data import Batch
from ..preprocessing.encoder import Encoder
from ..preprocessing.labels import are_distinct
from .formats.reader import stream_blocks, text_parser
from .formats.source import MAX_INPUTS, ReadOptions, RowError, Source, Table
from .formats.text import TextBlock
from .targets import Outputs, are_labelled, targets_of
from .task import encoder_of, inputs_of, new_outputs

_FEWEST_LINES = 100  # that a slow pipe must bring before its columns are judged
_ADVICE = "; name all classes with `classes=`"


Block = tuple[Batch, Any]  # with its raw rows, if they came as a table


class RowStream:
    """With the `encoder` of an earlier run, it reads as that did. `regress` is as for `file_task`.

    Attributes:
        unlabelled: the rows left out so far.
        index_range: of an svmlight file, the lowest and the highest index so far.
    """

    def __init__(
        self,
        source: Source,
        options: ReadOptions,
        classes: list[str] | None,
        encoder: Encoder | None,
        *,
        any_width: bool,
        regress: bool | None,
    ) -> None:
        self._source, self.unlabelled, self.index_range = source, 0, (1, 0)
        blocks = stream_blocks(source, options, _FEWEST_LINES)
        first = next(blocks)
        self._blocks = chain([first], blocks)
        self.beginning = hashlib.sha256(first.before(4).text.encode()).hexdigest()
        if encoder is None:
            data = text_parser(source, first, options, None)(first)
            self.outputs = Outputs(_checked(classes)) if classes else new_outputs(source, data, regress, _ADVICE)
            encoder = self._first_encoder(data, any_width=any_width)
        else:
            self.outputs = Outputs(encoder.classes, bool(regress))
        self.encoder = encoder
        self._parse = text_parser(source, first, options, self.encoder)

    def batches(self, skipped: int = 0) -> Iterator[Block]:
        """After the first `skipped` labelled rows. The rows before a fault are still given."""
        for block in self._blocks:
            rows, fault = self._up_to_fault(block)
            if rows is not None:
                batch, table = rows
                passed = min(skipped, len(batch.y))
                skipped -= passed
                if passed < len(batch.y):
                    yield batch.only(slice(passed, None)) if passed else batch, table
            if fault is not None:
                raise fault
        if skipped:
            raise ValueError(f"{self._source} ends {skipped:,} rows before the place where its checkpoint stands")

    def _first_encoder(self, data: Table, *, any_width: bool) -> Encoder:
        rows = np.arange(data.x.shape[0])
        encoder = encoder_of(self._source, data, self.outputs.names, rows, rows, stream=True)
        if data.reading.first_index is None:
            return encoder
        # Only the end of the file can tell where its indices start and end.
        n_inputs = MAX_INPUTS if any_width else encoder.n_inputs + data.reading.first_index
        return replace(encoder, n_inputs=n_inputs, reading=replace(encoder.reading, first_index=0))

    def _up_to_fault(self, block: TextBlock) -> tuple[Block | None, RowError | None]:
        fault = None
        while block.text:
            try:
                return self._batch(self._parse(block)), fault
            except RowError as error:
                shorter = block.before(error.line)
                block, fault = shorter if len(shorter.text) < len(block.text) else TextBlock(""), error
        return None, fault

    def _batch(self, data: Table) -> Block | None:
        if not data.x.shape[0]:
            return None
        is_svmlight = data.reading.first_index is not None
        if is_svmlight and data.x.shape[1] > self.encoder.n_inputs:
            row = np.searchsorted(data.x.indptr, np.argmax(data.x.indices >= self.encoder.n_inputs), "right") - 1
            problem = "an index is above all in the first rows, which fixed the width; `nonzeros=` takes any width"
            raise RowError(self._source, data.line_of(int(row)), problem)
        if is_svmlight and data.labels is None:
            raise RowError(self._source, data.line_of(0), "the row has no label")
        y = targets_of(self._source, data, self.outputs, _ADVICE)
        x = inputs_of(self._source, data, self.encoder)
        batch = Batch(x, y, data.weights)
        if is_svmlight and x.nnz:
            low, high = self.index_range
            self.index_range = min(low, int(x.indices.min())), max(high, int(x.indices.max()))
        if not (is_labelled := are_labelled(y)).all():
            self.unlabelled += len(y) - int(is_labelled.sum())
            batch = batch.only(is_labelled)
        return batch, data.x if hasattr(data.x, "columns") else None


def _checked(classes: list[str]) -> list[str]:
    if len(classes) < 2 or "" in classes or not are_distinct(classes):
        raise ValueError(f"`classes=` must name at least two classes, each once, not {classes}")
    return classes
