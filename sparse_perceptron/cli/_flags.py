"""The flags that several commands share, and the library objects that they stand for."""

import argparse
import os
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

from ..common.checks import whole
from ..common.files import require_writable
from ..common.options import BACKENDS, BALANCES, COUNTS, DEFAULT_STEPS
from ..data.files.numbers import MARKS
from ..data.files.source import ReadOptions
from ..data.named import NAMES
from ..engine.schedule import Schedule
from ..rules import RULES, Rule, as_rule

Options = argparse.Namespace


class _Strength(NamedTuple):
    field: str  # of Constraints
    default: float
    meaning: str


_STRENGTHS = {
    "threshold": _Strength("threshold", 0.05, "fixed firing threshold h/(Nw)"),
    "margin": _Strength("margin", 0.5, "margin kappa/(sqrt(N) w) by which examples must be learned"),
    "sign": _Strength("inhibitory", 0.2, "fix all signs, with this fraction of the inputs inhibitory"),
    "quenched": _Strength("keep", 0.4, "connect only this fraction of the inputs, drawn before learning"),
    "gap": _Strength("gap", 2.5, "the gap Delta/w: weights are 0 or at least this large"),
    "l0": _Strength("sparsity", 0.85, "at least this fraction of the weights is 0"),
}
_RATE_MEANINGS = {
    "beta": "learning rate",
    "beta_w": "pull of the mean magnitude toward 1",
    "p_gap": "chance that a weight in the gap drops to 0",
    "pin_edges": "spare weights on the gap's edge from the pull",
    "decay": "decay of live weights",
    "silent_decay": "decay of the hidden weights behind zeros",
    "ramp": "share of the run over which gap and sparsity rise",
}
# A table with no constraint flag should still give a sparse model, and a mild gap suits any number of columns.
_FILE_GAP = 1.1


def count(text: str) -> int:
    """Accepts 1e6 and 1_000_000."""
    try:
        return whole("it", int(text) if text.isdecimal() else float(text))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}") from None


def listed(kind: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    def comma_separated_list(text: str) -> list[Any]:
        return [kind(entry.strip()) for entry in text.split(",")]

    return comma_separated_list


def add_constraint_flags(parser: argparse.ArgumentParser, kind: Callable[[str], Any] = float) -> None:
    group = parser.add_argument_group("constraints", "Giving a strength turns its constraint on.")
    group.add_argument(
        "--constraint",
        action="append",
        default=[],
        choices=["none", *_STRENGTHS],
        help="repeatable; takes the strength in brackets below unless one is given",
    )
    for name, strength in _STRENGTHS.items():
        spellings = ["--delta", "--gap"] if name == "gap" else [f"--{strength.field}"]
        meaning = f"{strength.meaning} [{name}: {strength.default}]"
        group.add_argument(*spellings, dest=strength.field, type=kind, metavar="X", help=meaning)


def add_training_flags(parser: argparse.ArgumentParser, kind: Callable[[str], Any] = str) -> None:
    group = parser.add_argument_group("training")
    group.add_argument("--rule", type=kind, help="paper or latent; latent for --data and --sparsity, else paper")
    group.add_argument("--balance", choices=BALANCES, default="sample", help="of the classes (default: sample)")
    group.add_argument("--steps", type=count, default=DEFAULT_STEPS, help="for each perceptron (default: 1e6)")
    group.add_argument("--count", choices=COUNTS, default="examples", help="what a step is (default: examples)")
    group.add_argument("--batch-size", type=count, default=1, metavar="N", help="(default: 1)")
    group.add_argument("--seed", type=int, default=0, help="(default: 0)")
    group.add_argument("--backend", choices=BACKENDS, default="auto", help="(default: auto)")
    group.add_argument("--binarize", action="store_true", help="cut the inputs at half of their largest value")
    for name, meaning in _RATE_MEANINGS.items():
        defaults = ", ".join(f"{rule.name}: {getattr(rule, name)}" for rule in RULES.values() if hasattr(rule, name))
        how: dict[str, Any] = (
            {"action": argparse.BooleanOptionalAction} if name == "pin_edges" else {"type": float, "metavar": "X"}
        )
        group.add_argument(f"--{name.replace('_', '-')}", help=f"{meaning} ({defaults})", **how)


def add_data_flags(parser: argparse.ArgumentParser, *, with_test: bool) -> None:
    group = parser.add_argument_group("data")
    group.add_argument("--dataset", metavar="NAME", help=", ".join(NAMES))
    group.add_argument("--data-dir", type=Path, metavar="DIR", help="a folder of IDX files, or where to download to")
    group.add_argument("--data", type=Path, metavar="FILE", help="CSV, TSV, svmlight, NPZ or IDX")
    if with_test:
        group.add_argument("--test", type=Path, metavar="FILE", help="(default: a fifth of --data is held out)")
    group.add_argument("--label", metavar="COLUMN", help="its name, or its number from 1; an NPZ array; an IDX file")
    group.add_argument("--encoding", metavar="NAME", help="of a text file (default: detected)")
    group.add_argument("--decimal", choices=MARKS, help="the decimal mark of a table (default: detected)")
    group.add_argument("--header", choices=("yes", "no"), help="whether a table has one (default: detected)")
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:<index> or mps (default: auto)")
    parser.add_argument("--threads", type=count, metavar="N", help="on the CPU (default: as many as torch takes)")


def add_json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")


def strengths(options: Options) -> dict[str, Any]:
    """The fields of `Constraints` that the flags turn on."""
    chosen = {}
    for name, strength in _STRENGTHS.items():
        value = getattr(options, strength.field)
        if value is not None or name in options.constraint:
            chosen[strength.field] = strength.default if value is None else value
    if chosen and "none" in options.constraint:
        raise ValueError(f"--constraint none contradicts the {', '.join(chosen)} constraint; drop one of them")
    if not chosen and not options.constraint and getattr(options, "data", None):
        return {"gap": _FILE_GAP}
    return chosen


def rules(options: Options, names: list[str] | None) -> list[Rule]:
    names = names or ["latent" if options.data or "sparsity" in strengths(options) else "paper"]
    kinds = [type(as_rule(name)) for name in names]
    rates = {name: value for name in _RATE_MEANINGS if (value := getattr(options, name)) is not None}
    for name in rates:
        if not any(hasattr(kind, name) for kind in kinds):
            raise ValueError(
                f"--{name.replace('_', '-')} is not a rate of the {names[0]} rule; drop it or change --rule"
            )
    if "sparsity" in strengths(options) and not all(kind.learns_sparsity for kind in kinds):
        raise ValueError("the paper rule cannot learn a given sparsity; use --rule latent, or a gap with --delta")
    return [kind(**{field.name: rates[field.name] for field in fields(kind) if field.name in rates}) for kind in kinds]


def schedule(options: Options) -> Schedule:
    return Schedule(options.steps, options.balance, options.count, options.batch_size)


def read_options(options: Options) -> ReadOptions:
    """Also checks that the flags name exactly one source of data."""
    if (options.data is None) == (options.dataset is None and options.data_dir is None):
        raise ValueError("give either --data FILE, or --dataset NAME or --data-dir DIR")
    for name in ("test", "label", "encoding", "decimal", "header"):
        if options.data is None and getattr(options, name, None) is not None:
            raise ValueError(f"--{name} goes with --data, not with a named data set")
    header = None if options.header is None else options.header == "yes"
    return ReadOptions(options.label, options.encoding, MARKS.get(options.decimal), header)


def check_outputs(options: Options, *outputs: str) -> None:
    """Before any work: the files that these flags name can be written, and overwrite nothing that is in use."""
    taken = {
        os.path.realpath(path): name for name in ("data", "test", "model") if (path := getattr(options, name, None))
    }
    for name in outputs:
        if (path := getattr(options, name)) is not None:
            if (other := taken.setdefault(os.path.realpath(path), name)) != name:
                raise ValueError(f"--{name} {path} would overwrite the {other} file; choose another path")
            require_writable(path)
