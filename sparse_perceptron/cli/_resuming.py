"""Whether a checkpoint belongs to the run that the flags describe."""

import warnings
from dataclasses import asdict
from typing import Any

from ..engine.checkpoints import saved_fit
from ..trainer import Trainer
from . import _flags
from ._flags import Options


def saved_trainer(fresh: Trainer, options: Options) -> Trainer | None:
    """The trainer to resume, if there is one and the flags describe its run."""
    path = options.checkpoint
    if path is None or not path.is_file() or not path.stat().st_size:
        if options.resume:
            warnings.warn(f"there is no checkpoint at {path} yet, so training starts afresh", stacklevel=1)
        return None
    saved = Trainer.load(path, device=options.device, backend=options.backend)
    fit, is_finished = saved_fit(path)
    if fit is None:
        raise ValueError(
            f"{path} holds a trainer from a stream, not a run of this command; choose another --checkpoint"
        )
    if not options.resume:
        if not is_finished:
            raise ValueError(f"{path} holds an unfinished run; add --resume to go on with it, or delete it")
        return None
    then, now = _settings(saved) | asdict(fit.schedule), _settings(fresh) | asdict(_flags.schedule(options))
    if options.batch_size == 1 and fresh.device.type == "cpu":  # elsewhere the back end is known only once it runs
        then["backend"], now["backend"] = fit.backend, fresh.backend
    for name, value in then.items():
        if now[name] != value:
            raise ValueError(
                f"cannot resume {path}: it has {name} {value}, not {now[name]}; use the same data and flags"
            )
    return saved


def _settings(trainer: Trainer) -> dict[str, Any]:
    model = trainer.model
    return {
        **{name: getattr(trainer, name) for name in ("constraints", "rule", "seed")},
        "binarize": model.input_cut is not None,
        "data of shape": (model.n_inputs, model.n_outputs),
        "data with the names": (model.input_names, model.class_names),
    }
