"""Write a saved model's predictions as CSV, with the original label names. A text file may be of any size."""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..common.files import replacing
from ..common.text import csv_bytes, printable, spreadsheet_safe
from ..preprocessing.encoder import Encoder
from ..tables.formats.reader import read_in_blocks
from ..tables.formats.source import ReadOptions, opened
from ..tables.task import inputs_of, named_task
from . import _flags, _loading, _report

if TYPE_CHECKING:
    from ..model import SparsePerceptron


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="a model or checkpoint file")
    _flags.add_data_flags(parser, for_training=False)
    parser.add_argument("--proba", action="store_true", help="add each class's probability; for logistic models")
    parser.add_argument("--out", type=Path, metavar="FILE", help="(default: standard output)")
    _flags.add_json_flag(parser)


def run(options: _flags.Options) -> None:
    _flags.read_options(options)
    _flags.check_outputs(options, "out")
    model, encoder = _loading.load_model(options)
    if options.proba and not model.logistic:
        raise ValueError(f"--proba needs a model of the logistic rule or loss, and {options.model} is not one")
    result: dict[str, list[Any]] = {"predictions": []} | ({"probabilities": []} if options.proba else {})
    with ExitStack() as stack:
        write: Callable[[bytes], None] | None = None if options.json else _print
        if options.out:
            write = stack.enter_context(replacing(options.out))
        on_terminal = write is _print and sys.stdout is not None and sys.stdout.isatty()
        names = [_cell(name, on_terminal) for name in encoder.classes]
        header = [_cell(name, on_terminal) for name in _header(model, encoder, with_chances=options.proba)]
        has_names = not (model.multilabel or model._loss.is_regression)
        for x in _batches(options, _loading.later_options(options, model), encoder):
            answers = model.predict(x).tolist()
            chances = model.predict_proba(x).tolist() if options.proba else [[]] * len(answers)
            if write is not None:
                cells = ([names[index]] for index in answers) if has_names else map(_listed, answers)
                rows = ([*own, *(f"{p:.7g}" for p in row)] for own, row in zip(cells, chances, strict=True))
                write(csv_bytes([header, *rows] if header else rows))
                header = []
            if options.json:
                result["predictions"] += [encoder.classes[index] for index in answers] if has_names else answers
                result.get("probabilities", []).extend(chances)
    if options.json:
        _report.print_json(result | ({"class_names": encoder.classes} if options.proba else {}))


def _batches(options: _flags.Options, reading: ReadOptions, encoder: Encoder) -> Iterator[Any]:
    if options.data is None:
        yield named_task(options.dataset or "", options.data_dir).test.x
        return
    rows = 0
    with opened(options.data) as source:
        for data in read_in_blocks(source, replace(reading, keeps_empty_rows=True), encoder):
            if data.x.shape[0]:
                rows += data.x.shape[0]
                yield inputs_of(source, data, encoder)
    if not rows:
        raise ValueError(f"{source} has no rows")


def _header(model: "SparsePerceptron", encoder: Encoder, *, with_chances: bool) -> list[str]:
    from ..model.naming import output_names

    has_columns = model.multilabel or model._loss.is_regression
    answers = output_names(model._parts()) if has_columns else [encoder.reading.label_name or "label"]
    return [*answers, *(f"p({name})" for name in encoder.classes if with_chances)]


def _listed(answer: float | list[float]) -> list[float]:
    return answer if isinstance(answer, list) else [answer]


def _cell(text: str, on_terminal: bool) -> str:
    return spreadsheet_safe(printable(text) if on_terminal else text)


def _print(content: bytes) -> None:
    """UTF-8, whatever the terminal's code page, and at once, since a program may be waiting at the other end."""
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
    else:  # as in a notebook
        print(content.decode(), end="")
