"""Write a saved model's predictions as CSV, with the original label names."""

import argparse
import csv
import io
import sys
from pathlib import Path

from ..common.files import write_atomically
from ..data.files.reader import read_file
from ..data.labels import spreadsheet_safe
from ..data.task import named_task
from . import _flags, _loading, _report


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="a model or checkpoint file")
    _flags.add_data_flags(parser, with_test=False)
    parser.add_argument("--out", type=Path, metavar="FILE", help="(default: standard output)")
    _flags.add_json_flag(parser)


def run(options: _flags.Options) -> None:
    reading = _flags.read_options(options)
    _flags.check_outputs(options, "out")
    model, layout = _loading.load_model(options)
    if options.data is None:
        x = named_task(options.dataset or "", options.data_dir).test[0]
    else:
        x = read_file(options.data, reading, layout).x
    predictions = model.predict(x).tolist()
    if model.multilabel:
        rows = [layout.classes, *predictions]
    else:
        predictions = [layout.classes[index] for index in predictions]
        rows = [[name] for name in (layout.reading.get("label_name") or "label", *predictions)]

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([spreadsheet_safe(str(cell)) for cell in row] for row in rows)
    if options.out is not None:
        write_atomically(options.out, text.getvalue().encode())
    if options.json:
        _report.print_json({"predictions": predictions})
    elif options.out is None:
        sys.stdout.flush()
        sys.stdout.buffer.write(text.getvalue().encode())  # UTF-8, whatever the terminal's code page
