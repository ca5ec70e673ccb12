"""An attachment's state as a dict of tensors, and its place in the `state_dict` of the network.

There it travels in `_metadata`, which `torch.save` and `deepcopy` keep, and a plain network ignores.
"""

from collections.abc import Mapping
from functools import partial
from itertools import count
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from ..common.storage import check_version
from ..compat import sparsifiers
from .matrix import Matrix
from .survey import Weight

_FORMAT_VERSION = 3  # before it, the network's own parameters held the hidden values


class Stored(Protocol):
    """An `Attachment`."""

    network: nn.Module
    weights: list[Weight]
    signs: list[Tensor | None]
    matrices: dict[int, Matrix]
    is_version_1: bool
    is_average: bool
    steps: int

    def become(self, *, is_version_1: bool) -> None: ...

    def follow_network(self) -> None: ...

    def conceal(self) -> None: ...


def state_of(attachment: Stored) -> dict[str, Tensor]:
    attachment.conceal()
    attachment.follow_network()
    places, gaps = _places(attachment), {}
    state = {
        "format_version": torch.tensor(_FORMAT_VERSION),
        "schedule": torch.tensor([attachment.steps, attachment.is_version_1]),
    }
    for number, place in enumerate(places):
        if (signs := attachment.signs[place]) is not None:
            state[f"signs_{number}"] = signs
        if place in attachment.matrices:
            tensors = attachment.matrices[place].tensors()
            gaps[number] = tensors.pop("gap").item()
            state |= {f"{name}_{number}": tensor for name, tensor in tensors.items()}
    listed = [gaps.get(number, 0.0) for number in range(len(places))]
    has_doubles = any(matrix.gap.dtype == torch.float64 for matrix in attachment.matrices.values())
    return state | {"gaps": torch.tensor(listed, dtype=torch.float64 if has_doubles else torch.float32)}


def load_state(attachment: Stored, state: Mapping[str, Tensor]) -> None:
    """Of any version. The parameters stay as they are."""
    attachment.follow_network()
    places = _places(attachment)
    if "0._extra_state" in state:
        state = sparsifiers.converted(state, [attachment.weights[place] for place in places])
    _require_fit(attachment, state)
    attachment.steps, is_version_1 = state["schedule"].tolist()
    attachment.become(is_version_1=bool(is_version_1))
    for number, place in enumerate(places):
        attachment.signs[place] = state.get(f"signs_{number}")
        if (matrix := attachment.matrices.get(place)) is not None:
            own = {name: state[key] for name in ("hidden", "mask", "held") if (key := f"{name}_{number}") in state}
            matrix.take(own | {"gap": state["gaps"][number]})
            matrix.set_signs(attachment.signs[place])


class StateHooks:
    def __init__(self, attachment: Stored) -> None:
        self._attachment = attachment
        self._handles: list[RemovableHandle] = []
        self._loaded = set[str]()
        self._loads_hidden_values = False

    def register(self) -> None:
        network = self._attachment.network
        owners = (getattr(hook, "__self__", None) for hook in network._load_state_dict_post_hooks.values())
        taken = {each._key for each in owners if isinstance(each, StateHooks)}
        self._key: str = next(key for number in count() if (key := f"sparsifier{number or ''}") not in taken)
        self._handles = [
            network.register_state_dict_post_hook(partial(StateHooks._after_saving, self)),
            network.register_load_state_dict_pre_hook(self._before_loading),
            network.register_load_state_dict_post_hook(self._after_loading),
        ]

    def remove(self) -> None:
        while self._handles:
            self._handles.pop().remove()

    def _after_saving(self, network: nn.Module, state: dict[str, Any], prefix: str, metadata: dict[str, Any]) -> None:
        """The schedule of an average would be as old as the copy."""
        attachment = self._attachment
        for matrix in attachment.matrices.values():
            if matrix.exposed_for is not None and not matrix.is_exposed_here:  # another thread is in its step
                names = state.keys() & {prefix + owner.name for owner in matrix.weight.owners}
                state.update(dict.fromkeys(names, matrix.shard.as_whole(matrix.allowed())))
        metadata[self._key] = {"is_average": torch.tensor(True)} if attachment.is_average else state_of(attachment)

    def _before_loading(
        self, network: nn.Module, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *_: object
    ) -> None:
        attachment, start = self._attachment, f"{prefix}{self._key}."
        attachment.conceal()
        attachment.follow_network()
        older = sparsifiers.take_projections(state, prefix, [attachment.weights[i] for i in _places(attachment)])
        older = older or {key.removeprefix(start): state.pop(key) for key in list(state) if key.startswith(start)}
        if older:
            load_state(attachment, older)
        elif self._key in metadata and _fits(attachment, metadata[self._key]):  # else its weights are still of use
            load_state(attachment, metadata[self._key])
        attachment.is_average = "is_average" in metadata.get(self._key, ())
        self._loads_hidden_values = bool(older)
        self._loaded = {name.removeprefix(prefix) for name in state}

    def _after_loading(self, *_: object) -> None:
        names, self._loaded = self._loaded, set()
        self._attachment.follow_network()  # assign=True replaces the parameters
        for matrix in self._attachment.matrices.values():
            if names.isdisjoint(owner.name for owner in matrix.weight.owners):
                continue
            if self._loads_hidden_values:
                matrix.conceal()
            elif matrix.holds_other_values():
                matrix.restart()
            else:
                matrix.is_fresh = True


def _places(attachment: Stored) -> list[int]:
    """Of the weights that a state numbers. Version 1 constrained frozen layers too."""
    return [
        place
        for place, weight in enumerate(attachment.weights)
        if not weight.left_out or (weight.left_out == "frozen" and weight.classic_index is not None)
    ]


def _require_fit(attachment: Stored, state: Mapping[str, Tensor]) -> None:
    if "format_version" in state:
        check_version("this state", str(int(state["format_version"])), _FORMAT_VERSION)
    if not _fits(attachment, state):
        raise RuntimeError("this state is that of a Sparsifier with other layers or constraints")


def _fits(attachment: Stored, state: Mapping[str, Tensor]) -> bool:
    own = state_of(attachment)
    if not {"gaps", "schedule"} <= state.keys():
        return False
    if any(own[name].shape != state[name].shape for name in own.keys() & state.keys()):
        return False
    if bool(state["schedule"][1]) or attachment.is_version_1:
        return True
    weights = [attachment.weights[place] for place in _places(attachment)]
    # Before version 3, a state had no hidden values, and took the outputs of a transposed matrix for its inputs.
    is_older = "format_version" not in state
    return all(
        is_older and (name.startswith(("hidden", "format")) or weights[int(name.partition("_")[2])].input_axis == 0)
        for name in own.keys() ^ state.keys()
    )
