"""What a Sparsifier stored in format versions 1 and 2.

Version 1 constrained Linear and Conv layers only, through torch's `parametrize`. Version 2 could be pickled only after
`finish()`.
"""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, Protocol

import torch
from torch import Tensor

from ..constraints import Constraints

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


def finished(state: dict[str, Any]) -> dict[str, Any]:
    """Today's attributes, as far as `report` and `finish(copy)` need them."""
    attachment = state["_attachment"]
    old = SimpleNamespace(**vars(attachment))
    signs = {weight.name: own for weight, own in zip(old.weights, state["_final_signs"], strict=True)}
    weights = [
        weight._replace(parameter=weight.owners[0].module._parameters[weight.owners[0].attribute])
        for weight in state["_weights"]
    ]
    vars(attachment).update(
        network=old._network,
        weights=weights,
        signs=[signs.get(weight.name) for weight in weights],
        dale=(Constraints(), 0),
        matrices={},
        is_attached=False,
        is_version_1=old.is_release_1,
        _steps=[old.steps],
    )
    return {"_attachment": attachment, "_finished_names": state["_finished_names"]}
