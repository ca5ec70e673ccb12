"""The states of format version 1. They constrained Linear and Conv layers only, through torch's `parametrize`."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

_PARTS = ("gap", "low", "high", "_extra_state")


class Weight(Protocol):
    """What is needed here of `deep.survey.Weight`."""

    @property
    def owners(self) -> Sequence[tuple[object, str, str]]: ...

    @property
    def classic_index(self) -> int | None: ...

    @property
    def left_out(self) -> str | None: ...


def constrained(weights: Sequence[Weight]) -> list[int]:
    """In the order of its own state."""
    ranks = {
        index: weight.classic_index
        for index, weight in enumerate(weights)
        if weight.classic_index is not None and weight.left_out in (None, "frozen")
    }
    return sorted(ranks, key=ranks.__getitem__)


def take_projections(state: dict[str, Any], prefix: str, weights: Sequence[Weight]) -> dict[str, Tensor]:
    """Gives a network's state today's keys, and returns what its sparsifier's own `state_dict` was, if anything."""
    projections: dict[str, Tensor] = {}
    for rank, index in enumerate(constrained(weights)):
        for _, attribute, name in weights[index].owners:
            old = f"{prefix}{name.removesuffix(attribute)}parametrizations.{attribute}."
            if f"{old}original" in state:
                state[prefix + name] = state.pop(f"{old}original")
                projections |= {
                    f"{rank}.{part}": state.pop(f"{old}0.{part}") for part in _PARTS if f"{old}0.{part}" in state
                }
    return projections


def converted(projections: Mapping[str, Tensor], weights: Sequence[Weight]) -> dict[str, Tensor]:
    """As a state of version 2."""
    gaps = torch.zeros(len(weights), dtype=projections["0.gap"].dtype)
    state = {"schedule": torch.tensor([int(projections["0._extra_state"]), 1]), "gaps": gaps}
    for rank, index in enumerate(constrained(weights)):
        if f"{rank}.gap" not in projections:
            _, _, name = weights[index].owners[0]
            raise ValueError(f"this state of format version 1 did not constrain {name}; give the same layers=")
        gaps[index] = projections[f"{rank}.gap"]
        if f"{rank}.low" in projections:
            is_excitatory, is_inhibitory = (projections[f"{rank}.{bound}"] == 0 for bound in ("low", "high"))
            state[f"signs_{index}"] = is_excitatory.float() - is_inhibitory.float()
    return state
