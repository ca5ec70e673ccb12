"""A Sparsifier that was pickled in format version 2, as it could be only after `finish()`."""

from types import SimpleNamespace
from typing import Any

from ..constraints import Constraints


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
