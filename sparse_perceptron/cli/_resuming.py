"""Whether a checkpoint belongs to the run that the flags describe."""

import warnings
from typing import Any

from ..online.checkpoints import saved_fit
from ..online.learner import Fit
from ..trainer import Trainer
from ._flags import Options


def saved_trainer(options: Options) -> tuple[Trainer, Fit | None] | None:
    """The trainer to go on with and its fit, which a stream has not. Refuses to overwrite unfinished work."""
    path = options.checkpoint
    if path is None or not path.is_file() or not path.stat().st_size:
        if options.resume:
            warnings.warn(f"there is no checkpoint at {path} yet, so training starts afresh", stacklevel=1)
        return None
    saved = Trainer.load(path, device=options.device, backend=options.backend)
    fit, is_finished = saved_fit(path)
    is_own_stream = saved.model.encoder.reading.stream is not None
    if is_own_stream != options.stream or (fit is None and not options.stream):
        kind = "a fit" if fit else "a stream"
        raise ValueError(f"{path} holds a trainer from {kind}, not a run of this command; choose another --checkpoint")
    if not options.resume and not is_finished:
        raise ValueError(f"{path} holds an unfinished run; add --resume to go on with it, or delete it")
    return (saved, fit) if options.resume else None


def settings_of(trainer: Trainer) -> dict[str, Any]:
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
