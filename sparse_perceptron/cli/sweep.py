"""Train every combination of the listed strengths and rules, for several seeds. Lists are comma-separated."""

import argparse
from dataclasses import asdict
from pathlib import Path

from . import _flags, _loading, _report


def configure(parser: argparse.ArgumentParser) -> None:
    _flags.add_constraint_flags(parser, _flags.listed(float))
    _flags.add_training_flags(parser, _flags.listed(str))
    _flags.add_data_flags(parser, with_test=True)
    parser.add_argument("--seeds", type=_flags.count, default=10, metavar="N", help="from --seed on (default: 10)")
    parser.add_argument("--out", type=Path, metavar="DIR", required=True, help="for results.csv and tradeoff.png")
    _flags.add_json_flag(parser)


def run(options: _flags.Options) -> None:
    strengths, rules = _flags.strengths(options), _flags.rules(options, options.rule)
    task = _loading.load_task(options)
    from ..data.encoder import encode
    from ..sweeps import ranks, results, sweep

    encoder = _loading.fitted_encoder(task, binarize=options.binarize)
    train, test = ((encode(encoder, x, task.layout.n_inputs), y) for x, y in (task.train, task.test))
    table = sweep(
        train,
        test,
        **strengths,
        rule=rules,
        seeds=range(options.seed, options.seed + options.seeds),
        **asdict(_flags.schedule(options)),
        out=options.out,
        device=options.device,
        backend=options.backend,
        progress=True,
    )
    if ranks.launched_rank() != 0:
        return
    if options.json:
        _report.print_json({"results": table.to_dict("records")})
        return
    summary = results.summary(table)
    _report.print_table(list(summary.columns), summary.to_numpy().tolist())
    print(f"\nmeans over {options.seeds} seeds; each run is a row of {options.out / results.TABLE}")
