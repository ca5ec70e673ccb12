"""Makes a module's attribute compute its weight, while the parameter keeps its name and its place.

`torch.nn.utils.parametrize` would move the parameter into a child module, which changes the order of `parameters()`.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

_PROJECTIONS = "_sparsifier_projections"


def project(module: nn.Module, attribute: str, projection: Callable[[Tensor], Tensor]) -> None:
    _set_projections(module, {**vars(module).get(_PROJECTIONS, {}), attribute: projection})


def restore(module: nn.Module, attribute: str) -> None:
    others = {name: each for name, each in vars(module).get(_PROJECTIONS, {}).items() if name != attribute}
    _set_projections(module, others)
    setattr(module, attribute, module._parameters[attribute])  # recurrent modules keep a list of their weights


def _set_projections(module: nn.Module, projections: dict[str, Callable[[Tensor], Tensor]]) -> None:
    """Each change makes a new class, since deep copies share the old one."""
    plain: Any = type(module).__base__ if vars(module).pop(_PROJECTIONS, None) else type(module)
    if not projections:
        module.__class__ = plain
        return

    def state_without_graphs(self: nn.Module) -> Any:
        with torch.no_grad():  # that list must be fit for a deep copy
            return plain.__getstate__(self)

    members = {attribute: _projected(attribute) for attribute in projections}
    module.__class__ = type(f"Sparsified{plain.__name__}", (plain,), {**members, "__getstate__": state_without_graphs})
    vars(module)[_PROJECTIONS] = projections


def _projected(attribute: str) -> property:
    return property(lambda module: module._sparsifier_projections[attribute](module._parameters[attribute]))
