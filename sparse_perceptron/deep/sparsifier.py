"""Gap, sparsity and sign constraints for the Linear and Conv layers of any PyTorch network."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..common.checks import real, whole
from ..common.sampling import MAX_SEED, draw
from ..constraints import Constraints, as_constraints, given, input_signs, live_quota

_TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
_SUPPORTED = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, *_TRANSPOSED)
# Finding the gaps costs a few training steps, and they move slowly.
_RESIZE_EVERY = 32
_MIN_RESIZES = 25
_BISECTIONS = 24


class Sparsifier:
    """Trains a network through a projection: the forward pass sees allowed weights, the optimiser hidden ones.

    Call `step()` after each `optimizer.step()`, and `finish()` at the end. Until then, the network's `state_dict`
    holds the hidden weights and the sparsifier's progress, so an ordinary checkpoint resumes the run.

    Args:
        network: changed in place. The optimiser may be made before or after.
        constraints: `gap` is in units of each layer's mean weight magnitude, and `sparsity` counts over all
            constrained layers together. `signs` and `inhibitory` fix a sign for each input feature or channel.
        total_steps: how often `step()` will be called.
        layers: the modules to constrain, or their names; a container stands for the layers in it. Default: all.
        ramp: the share of `total_steps` over which gap and sparsity rise to their full strength.
        seed: draws the signs for `inhibitory`.
    """

    def __init__(
        self,
        network: nn.Module,
        constraints: Constraints,
        total_steps: int,
        *,
        layers: Iterable[nn.Module | str] | None = None,
        ramp: float = 0.6,
        seed: int = 0,
    ) -> None:
        self._constraints = _meaningful(as_constraints(constraints))
        total_steps = whole("total_steps", total_steps)
        self._ramp_steps = real("ramp", ramp, "[0, 1]") * total_steps
        self._resize_every = min(_RESIZE_EVERY, max(1, total_steps // _MIN_RESIZES))
        seed = whole("seed", seed, 0, MAX_SEED)
        # Everything is checked before the first module is changed.
        self._weights = [
            _Weight(_owners(network, layer.weight), _Projection(layer, self._constraints, draw(index, seed), name))
            for index, (name, layer) in enumerate(_chosen_layers(network, layers))
        ]
        for weight in self._weights:
            for owner in weight.owners:
                parametrize.register_parametrization(owner.module, owner.name, weight.projection)
        self._project(self._strength(0))

    def step(self) -> None:
        """Advance the schedule and keep the hidden weights on their side of zero."""
        self._require_unfinished()
        steps = self._weights[0].projection.steps + 1
        for weight in self._weights:
            weight.projection.steps = steps
        self._project(self._strength(steps) if steps % self._resize_every == 0 else None)

    def finish(self) -> None:
        """Apply the constraints at full strength, and give the network back its plain modules."""
        self._require_unfinished()
        self._project(1.0)
        for weight in self._weights:
            with torch.no_grad():
                weight.hidden.copy_(weight.projection(weight.hidden) + 0.0)  # the sum turns -0.0 into 0.0
            for owner in weight.owners:
                owner.restore()
        self._weights = []

    def state_dict(self) -> dict[str, Any]:
        """The schedule's state. The network's own `state_dict` has it too."""
        self._require_unfinished()
        return nn.ModuleList(weight.projection for weight in self._weights).state_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._require_unfinished()
        nn.ModuleList(weight.projection for weight in self._weights).load_state_dict(state)

    def _require_unfinished(self) -> None:
        if not self._weights:
            raise RuntimeError("this Sparsifier has finished; make a new one to train on under constraints")

    def _strength(self, steps: int) -> float:
        return 1.0 if steps >= self._ramp_steps else 1 - (1 - steps / self._ramp_steps) ** 3

    @torch.no_grad()
    def _project(self, strength: float | None) -> None:
        """Clip the signs and, given a strength, size the gaps anew."""
        for weight in self._weights:
            if weight.projection.low is not None:
                weight.hidden.clamp_(weight.projection.low, weight.projection.high)
        if strength is None:
            return
        sizes = [weight.hidden.abs().flatten() for weight in self._weights]
        common = 2 * _largest_silenced(sizes, strength * (self._constraints.sparsity or 0.0))
        relative = strength * given(self._constraints).get("gap", 0.0)
        for weight, size in zip(self._weights, sizes, strict=True):
            weight.projection.gap.copy_(torch.maximum(common.to(size.device), _own_gap(size, relative)))


def _snapped_size(hidden: Tensor, gap: Tensor) -> Tensor:
    size = hidden.abs()
    outside = torch.maximum(size, gap)
    return size.gt_(gap / 2).mul_(outside)  # in place, the mask is made of floats, which is much faster on a CPU


class _StraightThrough(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, hidden: Tensor, gap: Tensor) -> Tensor:
        return _snapped_size(hidden, gap).copysign_(hidden)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient, None


class _Projection(nn.Module):
    """Maps hidden weights to the nearest point outside the gap."""

    gap: Tensor
    low: Tensor | None
    high: Tensor | None

    def __init__(self, layer: Any, constraints: Constraints, seed: int, name: str) -> None:
        super().__init__()
        self.steps = 0
        self.register_buffer("gap", layer.weight.new_zeros(()))
        signs = _weight_signs(layer, constraints, seed, name)
        for bound, sign in (("low", 1), ("high", -1)):
            limit = None if signs is None else torch.where(signs == sign, 0.0, -sign * torch.inf).to(layer.weight)
            self.register_buffer(bound, limit)

    def forward(self, hidden: Tensor) -> Tensor:
        return _StraightThrough.apply(hidden, self.gap)

    # The count is a Python int, so that reading it never waits for the device.
    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.steps)

    def set_extra_state(self, state: Tensor) -> None:
        self.steps = int(state)


class _Owner(NamedTuple):
    """A module that holds a constrained weight."""

    module: Any
    name: str
    parameter_order: list[str]

    def restore(self) -> None:
        # Deep copies share the generated class, which the removal would strip of its weight property.
        generated = type(self.module)
        self.module.__class__ = type(generated.__name__, generated.__bases__, dict(vars(generated)))
        parametrize.remove_parametrizations(self.module, self.name, leave_parametrized=False)
        parameters = dict(self.module.named_parameters(recurse=False))
        for name in filter(parameters.__contains__, self.parameter_order):
            delattr(self.module, name)
            self.module.register_parameter(name, parameters[name])


class _Weight(NamedTuple):
    owners: list[_Owner]
    projection: _Projection

    @property
    def hidden(self) -> Tensor:
        return self.owners[0].module.parametrizations[self.owners[0].name].original


def _largest_silenced(sizes: list[Tensor], sparsity: float) -> Tensor:
    total = sum(len(size) for size in sizes)
    silenced = total - live_quota(sparsity, total)
    if not silenced:
        return sizes[0].new_zeros(())
    return torch.cat([size.to(sizes[0].device) for size in sizes]).kthvalue(silenced).values


def _own_gap(size: Tensor, relative: float) -> Tensor:
    """The smallest gap that is at least `relative` times the mean magnitude that it leaves."""
    low = size.new_zeros(())
    if not relative:
        return low
    high = 2 * size.max()
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        mean = _snapped_size(size, middle).mean(dtype=torch.promote_types(size.dtype, torch.float32))
        wide_enough = middle >= relative * (1 + 1e-5) * mean  # the slack covers any order of summation
        low, high = torch.where(wide_enough, low, middle), torch.where(wide_enough, middle, high)
    return high


def _weight_signs(layer: Any, constraints: Constraints, seed: int, name: str) -> Tensor | None:
    """The sign of each weight's input, shaped to broadcast against the weights."""
    if constraints.signs is None and constraints.inhibitory is None:
        return None
    n_inputs = layer.in_features if isinstance(layer, nn.Linear) else layer.in_channels
    if constraints.signs is not None and len(constraints.signs) != n_inputs:
        raise ValueError(
            f"signs has {len(constraints.signs)} entries, but layer {name!r} has {n_inputs} inputs; "
            "choose the layers with layers=, or use inhibitory="
        )
    signs = torch.tensor(input_signs(constraints, n_inputs, seed))
    if isinstance(layer, _TRANSPOSED):
        signs = signs[:, None]
    elif (groups := getattr(layer, "groups", 1)) > 1:
        signs = signs.view(groups, -1).repeat_interleave(layer.out_channels // groups, dim=0)
    else:
        signs = signs[None, :]
    return signs.view(*signs.shape, *[1] * (layer.weight.ndim - 2))


def _meaningful(constraints: Constraints) -> Constraints:
    names = given(constraints)
    if refused := [name for name in names if name not in ("gap", "sparsity", "signs", "inhibitory")]:
        raise ValueError(f"{', '.join(refused)}: no meaning in a Sparsifier; use gap, sparsity, signs or inhibitory")
    if isinstance(constraints.gap, tuple):
        raise ValueError("a Sparsifier takes one gap for all weights, not one per input")
    if not names:
        raise ValueError("the constraints are empty; give gap, sparsity, signs or inhibitory")
    return constraints


def _chosen_layers(network: nn.Module, layers: Iterable[nn.Module | str] | None) -> list[tuple[str, Any]]:
    """The layers to constrain, by name, with one of each set that shares a weight."""
    modules = dict(network.named_modules(remove_duplicate=False))
    wanted: set[nn.Module] = set()
    for entry in [network] if layers is None else [layers] if isinstance(layers, str | nn.Module) else layers:
        module = modules.get(entry) if isinstance(entry, str) else entry
        if module is None or module not in modules.values():
            raise ValueError(f"layer {entry!r} is not part of the network")
        inside = {layer for layer in module.modules() if isinstance(layer, _SUPPORTED)}
        if not inside:
            raise ValueError(f"{type(module).__name__} has no Linear or Conv layer to constrain")
        wanted |= inside
    if not wanted:
        raise ValueError("layers is empty; leave it out to constrain every Linear and Conv layer")
    chosen: dict[int, tuple[str, Any]] = {}
    for name, layer in modules.items():
        if layer in wanted:
            if not isinstance(layer.weight, nn.Parameter):
                raise ValueError(f"the weight of layer {name!r} is already parametrised or pruned; remove that first")
            if nn.parameter.is_lazy(layer.weight):
                raise ValueError(f"layer {name!r} is lazy; run one forward pass first")
            chosen.setdefault(id(layer.weight), (name, layer))
    return list(chosen.values())


def _owners(network: nn.Module, weight: Tensor) -> list[_Owner]:
    """Every module that holds `weight`: a tied embedding must see the same projection as its Linear."""
    owners = []
    for module in network.modules():
        parameters = dict(module.named_parameters(recurse=False, remove_duplicate=False))
        owners += [_Owner(module, name, list(parameters)) for name, value in parameters.items() if value is weight]
    return owners
