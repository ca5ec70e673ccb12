"""What a Sparsifier leaves on a network while it trains: projections, and hooks for its `state_dict`.

It hangs on the network, so a deep copy of that has its own. It adds no module, parameter or buffer, so that an
optimiser or an average that was made earlier still lines up.
"""

import copy
import uuid
from collections.abc import Mapping
from functools import partial, reduce
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..compat import sparsifier_1
from . import access, cuts
from .shapes import projected
from .survey import TRANSPOSED, Weight

# With so few live weights, silent ones that move at full speed keep displacing them.
_DAMPED_FROM, _SILENT_SHARE = 0.95, 0.5


class Recipe(NamedTuple):
    sparsity: float
    relative_gap: float
    shape: str
    pattern: cuts.Pattern | None

    def pattern_axis(self, weight: Weight) -> int | None:
        """The axis of the weight's inputs, if the pattern fits it."""
        module, hidden = weight.owners[0].module, weight.hidden
        axis = hidden.ndim - 1 if weight.classic_index is None else 1
        if isinstance(module, TRANSPOSED):
            axis = 0
        return axis if self.pattern and hidden.shape[axis] % self.pattern.group == 0 else None


class _Leader(NamedTuple):
    """The original of a copy. A copy whose weights change without any `step()` is an average, and takes its gaps."""

    tensors: dict[str, Tensor]
    versions: list[int]  # of the copy's weights when it was made

    def is_followed(self, index: int, hidden: Tensor) -> bool:
        return hidden._version != self.versions[index]


class Attachment:
    def __init__(self, network: nn.Module, weights: list[Weight], signs: list[Tensor | None], recipe: Recipe) -> None:
        """`weights` includes the frozen Linear and Conv layers, which a state of release 1 may bring in."""
        self.weights, self.recipe = weights, recipe
        self.token = uuid.uuid4()  # which its copies share
        self.steps, self.is_release_1 = 0, False
        self.active: list[int] = []
        self._leader: _Leader | None = None
        self._network = network
        taken = {each._key for each in vars(network).values() if isinstance(each, Attachment)}
        self._key: str = next(key for number in count() if (key := f"sparsifier{number or ''}.") not in taken)

        dtype = reduce(torch.promote_types, (weight.hidden.dtype for weight in weights), torch.float32)
        self._tensors = {"gaps": torch.zeros(len(weights), dtype=dtype, device=weights[0].hidden.device)}
        for index, (weight, own_signs) in enumerate(zip(weights, signs, strict=True)):
            if own_signs is not None:
                self._tensors[f"signs_{index}"] = own_signs.clone()
            if not weight.left_out and recipe.pattern_axis(weight) is not None:
                self._tensors[f"mask_{index}"] = torch.ones_like(weight.hidden)
        self._hooks = [
            network.register_state_dict_post_hook(partial(Attachment._add_to_state, self)),
            network.register_load_state_dict_pre_hook(self._take_from_state),
        ]
        vars(network)[attribute_for(self.token)] = self
        self.become(is_release_1=False)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Attachment":
        twin = memo[id(self)] = object.__new__(Attachment)
        vars(twin).update(copy.deepcopy({**vars(self), "_leader": None}, memo))
        versions = [copy.deepcopy(weight.hidden, memo)._version for weight in self.weights]
        twin._leader = _Leader(self._tensors, versions)
        if self._leader and self._leader.is_followed(0, self.weights[0].hidden):
            twin._tensors = copy.deepcopy(self._leader.tensors)
        return twin

    def state(self) -> dict[str, Tensor]:
        return {"schedule": torch.tensor([self.steps, self.is_release_1]), **self._tensors}

    def load(self, state: Mapping[str, Tensor]) -> None:
        if _shapes(state) != _shapes(self.state()):
            raise RuntimeError("this state is that of a Sparsifier with other layers or constraints")
        for name, tensor in self._tensors.items():
            tensor.copy_(state[name])
        self.steps, is_release_1 = state["schedule"].tolist()
        self._leader = None
        self.become(is_release_1=bool(is_release_1))

    def become(self, *, is_release_1: bool) -> None:
        self.is_release_1 = is_release_1
        if is_release_1:
            self._project_only(sparsifier_1.constrained(self.weights))
        else:
            self._project_only([index for index, weight in enumerate(self.weights) if not weight.left_out])

    def signs(self) -> list[Tensor | None]:
        return [self._tensors.get(f"signs_{index}") for index in range(len(self.weights))]

    def count_step(self) -> None:
        self.steps += 1
        self._leader = None

    def allowed(self, index: int, hidden: Tensor) -> Tensor:
        leader, module = self._leader, self.weights[index].owners[0].module
        tensors = leader.tensors if leader is not None and leader.is_followed(index, hidden) else self._tensors
        is_damped = self.recipe.sparsity >= _DAMPED_FROM and not self.is_release_1
        share = _SILENT_SHARE if is_damped and not getattr(module, "sparse", False) else 1.0
        return projected(hidden, self.recipe.shape, tensors["gaps"][index], tensors.get(f"mask_{index}"), share)

    @torch.no_grad()
    def clip_signs(self) -> None:
        for index in self.active:
            if (signs := self._tensors.get(f"signs_{index}")) is not None:
                hidden = self.weights[index].hidden
                low = torch.where(signs > 0, 0, -torch.inf)
                high = torch.where(signs < 0, 0, torch.inf)
                hidden.clamp_(low.to(hidden), high.to(hidden))

    @torch.no_grad()
    def resize(self, strength: float) -> None:
        """Tables are ranked apart from the rest, since their weights are usually far larger."""
        self._leader = None
        self._follow_devices()
        tables = [index for index in self.active if self.weights[index].is_table and not self.is_release_1]
        for pool in (tables, [index for index in self.active if index not in tables]):
            if pool:
                self._resize_pool(pool, strength)

    def remove(self) -> None:
        self._project_only([])
        for hook in self._hooks:
            hook.remove()
        del vars(self._network)[attribute_for(self.token)]

    def _follow_devices(self) -> None:
        """The network may have moved."""
        for name, tensor in self._tensors.items():
            index = int(name.partition("_")[2] or 0)
            self._tensors[name] = tensor.to(self.weights[index].hidden.device)

    def _add_to_state(self, network: nn.Module, state: dict[str, Any], prefix: str, metadata: object) -> None:
        state.update({prefix + self._key + name: tensor for name, tensor in self.state().items()})

    def _take_from_state(
        self,
        network: nn.Module,
        state: dict[str, Any],
        prefix: str,
        metadata: object,
        strict: bool,
        missing: list[str],
        *_: object,
    ) -> None:
        start = prefix + self._key
        if projections := sparsifier_1.take_projections(state, prefix, self.weights):
            self.load(sparsifier_1.converted(projections, self.weights, self.state()))
        elif own := {key.removeprefix(start): state.pop(key) for key in list(state) if key.startswith(start)}:
            self.load(own)
        else:
            missing += [start + name for name in self.state()]

    def _project_only(self, indices: list[int]) -> None:
        for index in set(self.active) ^ set(indices):
            for module, attribute, _ in self.weights[index].owners:
                if index in indices:
                    access.project(module, attribute, partial(Attachment.allowed, self, index))
                else:
                    access.restore(module, attribute)
        self.active = indices

    def _resize_pool(self, pool: list[int], strength: float) -> None:
        sizes = [self._sizes(index, strength) for index in pool]
        sparsity = strength * self.recipe.sparsity
        common = cuts.common_cuts(sizes, sparsity, 0 if self.is_release_1 else cuts.FLOOR)
        spares = cuts.spare_ties(sizes, common, sparsity)
        for index, size, cut, spare in zip(pool, sizes, common, spares, strict=True):
            if spare:
                hidden = self.weights[index].hidden
                new_size, cut = cuts.break_ties(size, cut, spare)
                has_sunk = (new_size != size).view(hidden.shape)
                hidden.copy_(torch.where(has_sunk, cut * hidden.sign(), hidden))
                size = new_size
            own_gap = cuts.own_gap(size, strength * self.recipe.relative_gap)
            self._tensors["gaps"][index] = torch.maximum(2 * cut, own_gap)

    def _sizes(self, index: int, strength: float) -> Tensor:
        """Flat, and 0 where the pattern silences. A NaN stays in the weights, and must not spread through the gap."""
        weight, mask = self.weights[index], self._tensors.get(f"mask_{index}")
        size, axis = weight.hidden.abs().nan_to_num_(0), self.recipe.pattern_axis(weight)
        if mask is not None and axis is not None and self.recipe.pattern:
            size *= mask.copy_(self.recipe.pattern.mask(size, axis, strength)).to(size)
        return size.flatten()


def _shapes(state: Mapping[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in state.items()}


def attribute_for(token: uuid.UUID) -> str:
    return f"_sparsifier_{token.hex}"
