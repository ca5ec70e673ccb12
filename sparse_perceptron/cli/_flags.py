"""The flags that several commands share, and the library objects that they stand for."""

import argparse
import itertools
import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ..common.checks import BACKENDS, BALANCES, COUNTS, check_int
from ..common.files import require_writable
from ..online.schedule import Request
from ..preprocessing.numbers import MARKS
from ..rules import RULES, Rule, as_rule
from ..tables.formats.named import NAMES
from ..tables.formats.source import ReadOptions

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
    "l2": "penalty on the squared weights of the standardised columns",
    "any_order": "classes may come one after another",
    "half_life": "the rows of a stream after which sums and moments count half",
    "max_inputs": "the most inputs that a stream keeps track of",
}
_REFUSALS = {  # in the words of the flags
    **dict.fromkeys(
        ("sparsity", "nonzeros"), "{solver} cannot learn a given sparsity; use --rule latent, or a gap with --delta"
    ),
    "pocket": "--pocket needs --rule paper; {solver} settles without one",
    "sample_weight": "--weight needs --rule logistic, regression or newton",
}
_STREAM_RATES = {"half_life": "default: never", "max_inputs": "default: 2^20, or what fits in 330 MB"}
_UNSET_RATES = _STREAM_RATES | {"l2": "newton: by the budget"}
# A table with no constraint flag should still give a sparse model, and a mild gap suits any number of columns.
_FILE_GAP = 1.1
_COLUMN_FLAGS = {
    "ignore": "leave these out",
    "use": "use these, even if they look like ids or constants",
    "categorical": "read these as categories",
    "text": "read these as free text",
    "numeric": "read these as numbers, whatever their units",
}
AUTO = "auto"
_OPTION = re.compile(r"`([a-z_2]+)=(True|False|'[-.,]'|'regression'|'squared')?`")
_VALUES = {"True": " yes", "False": " no", "'.'": " point", "','": " comma", "'-'": " -", "'regression'": " regression"}
_VALUES["'squared'"] = " squared"
_SWITCHES = ("expand", "stream", "binarize", "transpose")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_FILE_FLAGS = ("test", "label", "encoding", "decimal", "header", "delimiter", "sheet", "transpose", "weight")


def spelled(message: str) -> str:
    """With each option that the library names, such as `label=`, as its flag."""

    def flag(option: re.Match[str]) -> str:
        name, value = option.groups()
        return f"--{name.replace('_', '-')}" + ("" if name in _SWITCHES else _VALUES.get(value, ""))

    return _OPTION.sub(flag, message)


def count(text: str) -> int:
    """Accepts 1e6 and 1_000_000."""
    try:
        return check_int("it", int(text) if text.isdecimal() else float(text))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}") from None


def delimiter(text: str) -> str:
    character = _DELIMITER_NAMES.get(text, text)
    if len(character) != 1 or not character.isascii() or character in '"\r\n\0' or character.isalnum():
        raise argparse.ArgumentTypeError(f"expected one ASCII sign, or tab or space, not {text!r}")
    return character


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


def budget(text: str) -> int | str:
    return text if text == AUTO else count(text)


def add_budget_flags(parser: argparse.ArgumentParser, kind: Callable[[str], Any], meaning: str) -> None:
    group = parser.add_argument_group("budget")
    group.add_argument("--nonzeros", type=kind, metavar="K", help=f"at most K weights for each output{meaning}")
    group.add_argument("--shared-support", action="store_true", help="count the inputs in use over all outputs instead")


def add_training_flags(parser: argparse.ArgumentParser, kind: Callable[[str], Any] = str) -> None:
    group = parser.add_argument_group("training")
    group.add_argument("--rule", type=kind, help=f"{', '.join(RULES)} (default: by the data and the other flags)")
    group.add_argument("--balance", choices=BALANCES, help="of the classes (default: sample; logistic: none)")
    group.add_argument("--steps", type=count, help="for each output (default: 1e6; logistic: by the data)")
    group.add_argument("--count", choices=COUNTS, default="examples", help="what a step is (default: examples)")
    group.add_argument("--batch-size", type=count, default=1, metavar="N", help="(default: 1)")
    group.add_argument(
        "--pocket",
        action=argparse.BooleanOptionalAction,
        help="keep the best weights of the paper's rule, not its last (default: on in train, off in sweep)",
    )
    group.add_argument("--seed", type=int, default=0, help="(default: 0)")
    group.add_argument("--backend", choices=BACKENDS, default="auto", help="(default: auto)")
    group.add_argument("--binarize", action="store_true", help="cut the inputs at half of their largest value")
    for name, meaning in _RATE_MEANINGS.items():
        known = {rule.name: getattr(rule, name, None) for rule in RULES.values()}
        defaults = ", ".join(f"{rule}: {value}" for rule, value in known.items() if value is not None)
        is_switch = any(isinstance(value, bool) for value in known.values())
        how: dict[str, Any] = (
            {"action": argparse.BooleanOptionalAction} if is_switch else {"type": float, "metavar": "X"}
        )
        group.add_argument(f"--{name.replace('_', '-')}", help=f"{meaning} ({defaults or _UNSET_RATES[name]})", **how)


def add_data_flags(
    parser: argparse.ArgumentParser, *, for_training: bool, without_test: str = "a fifth of --data is held out"
) -> None:
    group = parser.add_argument_group("data")
    group.add_argument("--dataset", metavar="NAME", help=", ".join(NAMES))
    group.add_argument("--data-dir", type=Path, metavar="DIR", help="a folder of IDX files, or where to download to")
    group.add_argument(
        "--data", type=Path, metavar="FILE", help="a table, svmlight, NPZ, .mat or IDX; - is standard input"
    )
    if for_training:
        group.add_argument("--test", type=Path, metavar="FILE", help=f"(default: {without_test})")
        group.add_argument("--weight", metavar="COLUMN", help="the weight of each row; not for the perceptron rules")
    for name, meaning in _COLUMN_FLAGS.items():
        if for_training or name == "numeric":
            group.add_argument(f"--{name}", action="append", metavar="COLUMNS", help=f"{meaning}; comma-separated")
    group.add_argument("--label", metavar="COLUMN", help="its name, or its number from 1; an NPZ array; an IDX file")
    group.add_argument("--encoding", metavar="NAME", help="of a text file (default: detected)")
    group.add_argument("--decimal", choices=MARKS, help="the decimal mark of a table (default: detected)")
    group.add_argument("--header", choices=("yes", "no"), help="whether a table has one (default: detected)")
    group.add_argument("--delimiter", type=delimiter, metavar="SIGN", help="between cells (default: detected)")
    group.add_argument("--sheet", metavar="NAME", help="of an xlsx file, or its number (default: by the label)")
    group.add_argument("--transpose", action="store_true", default=None, help="read a table's rows as its columns")
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:<index> or mps (default: auto)")
    parser.add_argument("--threads", type=count, metavar="N", help="on the CPU (default: as many as torch takes)")


def add_json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")


def strengths(options: Options) -> dict[str, Any]:
    """The fields of `Constraints` that the flags turn on. `nonzeros` may be AUTO."""
    chosen = {}
    for name, strength in _STRENGTHS.items():
        value = getattr(options, strength.field)
        if value is not None or name in options.constraint:
            chosen[strength.field] = strength.default if value is None else value
    if getattr(options, "nonzeros", None) is not None:
        chosen["nonzeros"] = options.nonzeros
        if "l0" in options.constraint and options.sparsity is None:
            del chosen["sparsity"]
    if chosen and "none" in options.constraint:
        raise ValueError(f"--constraint none contradicts the {', '.join(chosen)} constraint; drop one of them")
    return chosen


def constraint_fields(options: Options, rules: list[Rule]) -> dict[str, Any]:
    """With the default for a file, where no flag gives a constraint."""
    chosen = strengths(options)
    if not chosen and not options.constraint and options.data is not None:
        if all("gap" in rule.takes for rule in rules):
            chosen["gap"] = _FILE_GAP
        elif options.command == "train":
            chosen["nonzeros"] = rules[0].stream_nonzeros if options.stream else AUTO
    return chosen | ({"shared_support": True} if options.shared_support else {})


def default_rule(options: Options, *, is_raw: bool) -> str:
    """`is_raw` says whether the data are a table with categories, text or missing values."""
    given = strengths(options)
    asks_logistic = "nonzeros" in given or options.shared_support or getattr(options, "stream", False) or is_raw
    if options.weight is not None or (asks_logistic and not _needs_perceptron(options)):
        return "logistic"
    return "latent" if options.data or given.keys() & {"sparsity", "nonzeros"} else "paper"


def wants_regression(options: Options) -> bool | None:
    """None where the flags leave it to the labels."""
    if named := [as_rule(name) for name in _named_rules(options)]:
        takes_both = named[0].for_values() != named[0] and options.command == "train"
        return None if takes_both else named[0].is_regression
    return False if _needs_perceptron(options) or options.balance not in (None, "none") else None


def rules(options: Options, *, is_raw: bool, is_regression: bool = False) -> list[Rule]:
    names = _named_rules(options) or ["regression" if is_regression else default_rule(options, is_raw=is_raw)]
    chosen = [rule.for_values() if is_regression else rule for rule in map(as_rule, names)]
    rates = {name: value for name in _RATE_MEANINGS if (value := getattr(options, name)) is not None}
    for name in rates:
        if name in _STREAM_RATES and not getattr(options, "stream", False):
            raise ValueError(f"--{name.replace('_', '-')} goes with train --stream")
        if not any(hasattr(rule, name) for rule in chosen):
            raise ValueError(
                f"--{name.replace('_', '-')} is not a rate of the {names[0]} rule; drop it or change --rule"
            )
    asked = [name for name in strengths(options) if name in _REFUSALS] + ["sample_weight"] * (
        options.weight is not None
    )
    asked += ["pocket"] * (bool(options.pocket) and not any("pocket" in rule.takes for rule in chosen))
    for name, rule in itertools.product(asked, chosen):
        rule.refuse_others([name], _REFUSALS[name])
    return [replace(rule, **{name: rates[name] for name in rates if hasattr(rule, name)}) for rule in chosen]


def _named_rules(options: Options) -> list[str]:
    return [options.rule] if isinstance(options.rule, str) else options.rule or []


def _needs_perceptron(options: Options) -> bool:
    has_own_constraint = bool(strengths(options).keys() & {"gap", "threshold", "margin"})
    return has_own_constraint or options.count != "examples" or options.batch_size != 1


def request(options: Options, *, pocket_by_default: bool = False) -> Request:
    pocket = pocket_by_default if options.pocket is None else options.pocket
    return Request(options.steps, options.balance, options.count, options.batch_size, pocket)


def read_options(options: Options) -> ReadOptions:
    """Also checks that the flags name exactly one source of data."""
    if (options.data is None) == (options.dataset is None and options.data_dir is None):
        raise ValueError("give either --data FILE, or --dataset NAME or --data-dir DIR")
    for name in (*_FILE_FLAGS, *_COLUMN_FLAGS):
        if options.data is None and getattr(options, name, None) is not None:
            raise ValueError(f"--{name} goes with --data, not with a named data set")
    columns: dict[str, Any] = {name: ",".join(getattr(options, name, None) or ()) or None for name in _COLUMN_FLAGS}
    return ReadOptions(
        label=options.label,
        encoding=options.encoding,
        decimal=MARKS.get(options.decimal),
        header=None if options.header is None else options.header == "yes",
        delimiter=options.delimiter,
        sheet=options.sheet,
        transpose=options.transpose,
        weight=getattr(options, "weight", None),
        **columns,
    )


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
