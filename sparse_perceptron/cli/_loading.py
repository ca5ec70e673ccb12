"""From the data flags to arrays, encoders, models and checkpoints."""

import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..common.checks import check_int
from ..preprocessing.encoder import Encoder, unused_columns, with_any_unit
from ..rules import Rule
from ..tables.formats.source import ReadOptions
from ..tables.task import Task, file_task, named_task
from . import _flags
from ._flags import Options

if TYPE_CHECKING:
    from ..model import SparsePerceptron
    from ..trainer import Trainer

_earlier_threads: list[int] = []


def load_task(options: Options, encoder: Encoder | None = None, *, regress: bool | None = None) -> Task:
    """Also loads torch. An `encoder` is that of a run to go on with, and `regress` says what that learns."""
    reading = _flags.read_options(options)
    if options.data is not None:
        start_torch(options)
        from ..common.devices import first_device

        first_device(options.device, options.backend)  # a slip should not wait for a large file
        standardise = not all(rule.takes_any_scale for rule in _flags.rules(options, is_raw=True))
        regress = _flags.wants_regression(options) if regress is None else regress
        return file_task(options.data, options.test, reading, encoder, regress=regress, standardise=standardise)
    if options.dataset in (None, "mnist"):
        with ThreadPoolExecutor(1) as pool:  # unzipping releases the GIL, so it hides behind the import
            loading = pool.submit(named_task, options.dataset or "", options.data_dir)
            start_torch(options)
            return loading.result()
    start_torch(options)
    return named_task(options.dataset, options.data_dir)


def start_torch(options: Options) -> None:
    import torch

    if options.threads is not None:
        _earlier_threads.append(torch.get_num_threads())
        torch.set_num_threads(check_int("--threads", options.threads, 1, 4096))


@contextmanager
def threads_restored() -> Iterator[None]:
    """For a command that runs inside another program."""
    try:
        yield
    finally:
        while _earlier_threads:
            sys.modules["torch"].set_num_threads(_earlier_threads.pop())


def rules_for(task: Task, options: Options) -> list[Rule]:
    is_raw = task.encoder.reading.raw or task.train.weights is not None
    return _flags.rules(options, is_raw=is_raw, is_regression=task.is_regression)


def count_outputs(classes: list[str], y: np.ndarray, rule: Rule) -> int:
    from .. import losses

    return losses.count_outputs(rule.loss_name, len(classes)) if y.ndim == 1 else len(classes)


def file_encoder(model: "SparsePerceptron") -> Encoder:
    """The model's encoder, with names for all classes, to read later files by."""
    from ..model.naming import output_names

    encoder = model.encoder
    reading = replace(encoder.reading, label_sets=encoder.reading.label_sets or model.multilabel)
    if model._loss.is_regression:
        return replace(encoder, class_names=output_names(model._parts()))
    classes = encoder.classes or list(map(str, range(max(2, model.n_outputs))))
    return replace(encoder, class_names=classes, reading=reading)


def load_model(options: Options) -> tuple["SparsePerceptron", Encoder]:
    start_torch(options)
    from ..common.devices import resolve_device
    from ..model.linear import SparsePerceptron, on_device

    model = on_device(SparsePerceptron.load(options.model), resolve_device(options.device, "auto"))
    forced = [name.strip() for names in options.numeric or () for name in names.split(",")]
    return model, with_any_unit(file_encoder(model), forced)


def later_options(options: Options, model: "SparsePerceptron") -> ReadOptions:
    """For a file that the model is to score."""
    return replace(_flags.read_options(options), unused=frozenset(unused_columns(model.encoder, model._used_inputs())))


def saved_trainer(options: Options) -> "Trainer | None":
    """The trainer to go on with. Refuses to overwrite unfinished work."""
    path = options.checkpoint
    if path is None or not path.is_file() or not path.stat().st_size:
        if options.resume:
            warnings.warn(f"there is no checkpoint at {path} yet, so training starts afresh", stacklevel=1)
        return None
    from ..trainer import Trainer

    saved = Trainer.load(path, device=options.device, backend=options.backend)
    fit, is_finished = saved._last_fit()
    is_own_stream = saved.model.encoder.reading.stream is not None
    if is_own_stream != options.stream or (fit is None and not options.stream):
        kind = "a fit" if fit else "a stream"
        raise ValueError(f"{path} holds a trainer from {kind}, not a run of this command; choose another --checkpoint")
    if not options.resume and not is_finished:
        raise ValueError(f"{path} holds an unfinished run; add --resume to go on with it, or delete it")
    return saved if options.resume else None


def settings_of(trainer: "Trainer") -> dict[str, Any]:
    model = trainer.model
    return {
        **{name: getattr(trainer, name) for name in ("constraints", "rule", "seed")},
        "binarize": model.input_cut is not None,
        "data of shape": (model.n_inputs, model.n_outputs),
        "data with the names": (model.input_names, model.class_names),
    }


def require_same(options: Options, then: dict[str, Any], now: dict[str, Any]) -> None:
    for name, value in then.items():
        if now[name] != value:
            problem = f"it has {name} {str(value)[:200]}, not {str(now[name])[:200]}"
            raise ValueError(f"cannot resume {options.checkpoint}: {problem}; use the same data and flags")
