"""Write a saved model as ONNX, or its live weights as CSV."""

import argparse
from pathlib import Path

from ..common.files import write_atomically
from . import _flags


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="a model or checkpoint file")
    parser.add_argument("--out", type=Path, metavar="FILE", required=True, help="ending in .onnx or .csv")


def run(options: _flags.Options) -> None:
    ending = options.out.suffix.lower()
    if ending not in (".onnx", ".csv"):
        raise ValueError(f"cannot export to {options.out}: give it the ending .onnx or .csv")
    _flags.check_outputs(options, "out")
    from ..model import SparsePerceptron, export

    model = SparsePerceptron.load(options.model)
    write_atomically(options.out, export.as_onnx(model) if ending == ".onnx" else export.weights_as_csv(model))
