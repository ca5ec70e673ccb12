"""Where a trainer stands, and its form in a file."""

from dataclasses import asdict
from typing import Any, NamedTuple

import torch

from ..backends.contract import State
from ..common import storage
from .schedule import Schedule


class Fit(NamedTuple):
    """The latest call of `fit`."""

    schedule: Schedule
    backend: str
    data: str | None  # a fingerprint, taken only where the fit may have to be resumed


class Standing(NamedTuple):
    """All that training changes. It is replaced in one assignment, so an interrupt cannot tear it."""

    state: State
    input_scale: float | None
    multilabel: bool = False
    earlier_steps: int = 0  # before the fit or stream batch that `state.counters.done` counts
    fit: Fit | None = None


def with_standing(model: storage.Contents, standing: Standing, trainer: dict[str, Any]) -> storage.Contents:
    """A checkpoint is a model file with more in it."""
    arrays = {
        f"{group}.{name}": tensor.cpu().numpy()
        for group, parts in standing.state._asdict().items()
        for name, tensor in parts._asdict().items()
    }
    fit = standing.fit and {**standing.fit._asdict(), "schedule": asdict(standing.fit.schedule)}
    settings = {"input_scale": standing.input_scale, "earlier_steps": standing.earlier_steps, "fit": fit}
    return storage.Contents(model.arrays | arrays, {**model.settings, "trainer": trainer | settings})


def read_standing(contents: storage.Contents, blank: State) -> Standing:
    """`blank` tells the names, shapes, types and device of the state."""

    def tensor(name: str, like: torch.Tensor) -> torch.Tensor:
        stored = torch.from_numpy(contents.arrays[name])
        if (stored.shape, stored.dtype) != (like.shape, like.dtype):
            raise KeyError(name)
        return stored.to(like.device)

    state = State._make(
        parts._make(tensor(f"{group}.{name}", like) for name, like in parts._asdict().items())
        for group, parts in blank._asdict().items()
    )
    settings = contents.settings["trainer"]
    fit = settings["fit"] and Fit(**{**settings["fit"], "schedule": Schedule(**settings["fit"]["schedule"])})
    multilabel = contents.settings["model"]["multilabel"]
    return Standing(state, settings["input_scale"], multilabel, settings["earlier_steps"], fit)
