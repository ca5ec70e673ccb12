"""Train a sparse linear model by an online rule, and report how well it does."""

import argparse
from pathlib import Path

from ..constraints import Constraints
from . import _flags
from ._flags import AUTO, Options


def configure(parser: argparse.ArgumentParser) -> None:
    _flags.add_constraint_flags(parser)
    _flags.add_budget_flags(parser, _flags.budget, "; auto chooses K on validation data")
    _flags.add_training_flags(parser)
    _flags.add_data_flags(parser, for_training=True)
    group = parser.add_argument_group("streams")
    group.add_argument("--stream", action="store_true", help="learn --data in one pass, in constant memory")
    group.add_argument("--classes", type=_flags.listed(str), metavar="LIST", help="(default: those of the first rows)")
    group = parser.add_argument_group("output")
    group.add_argument("--out", type=Path, metavar="FILE", help="save the model")
    group.add_argument("--checkpoint", type=Path, metavar="FILE", help="save all state as training goes")
    group.add_argument("--resume", action="store_true", help="go on from --checkpoint, if it exists")
    group.add_argument("--plot", type=Path, metavar="FILE", help="draw the weights and the learning curve")
    _flags.add_json_flag(parser)


def run(options: Options) -> None:
    _check_flags(options)
    if options.stream:
        from ._streaming import train_on_stream

        train_on_stream(options)
    else:
        from ._fitting import train_on_task

        train_on_task(options)


def _check_flags(options: Options) -> None:
    """All that can be refused before the data are read."""
    Constraints(**{name: value for name, value in _flags.strengths(options).items() if value != AUTO})
    _flags.rules(options, is_raw=False)
    _flags.read_options(options)
    if options.resume and options.checkpoint is None:
        raise ValueError("--resume needs --checkpoint FILE")
    if options.classes is not None and not options.stream:
        raise ValueError("--classes goes with --stream; a file that is read whole shows its classes")
    if options.classes is not None and options.rule == "regression":
        raise ValueError("--classes does not go with --rule regression")
    if options.balance not in (None, "none") and options.rule == "regression":
        raise ValueError("--balance applies to classes, and does not go with --rule regression; use --weight")
    if options.stream:
        unsuited = {
            "--dataset": options.data is None,
            "--steps": options.steps is not None,
            "--count": options.count != "examples",
            "--batch-size": options.batch_size != 1,
            "--pocket": options.pocket,
            "--balance sample": options.balance == "sample",
            "--nonzeros auto": options.nonzeros == AUTO,
        }
        if flag := next((flag for flag, is_given in unsuited.items() if is_given), None):
            raise ValueError(f"{flag} does not go with --stream, which learns each row of --data once, in order")
    _flags.check_outputs(options, "out", "checkpoint", "plot")
    if options.plot is not None:
        from .. import plots

        plots.check_format(options.plot)
