"""Dale's law: a unit has one sign, in every weight that reads it."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..common.sampling import draw
from ..constraints import Constraints, input_signs
from .survey import CLASSIC, RECURRENT, Layer, Layers, Weight, listed, matches

_FIRST_OTHER_INDEX = 2**20  # beyond that of any Linear or Conv layer


class _Population(NamedTuple):
    """Units whose signs are drawn together."""

    number: int
    size: int


_Inputs = tuple[_Population, ...]  # what a weight reads, side by side


def weight_signs(
    network: nn.Module, weights: list[Weight], constraints: Constraints, same_units: Iterable[Layers], seed: int
) -> list[Tensor | None]:
    """The sign of each weight's input, shaped to broadcast against it. None where its inputs are no units."""
    groups = [listed(group) for group in same_units]
    if constraints.signs is None and constraints.inhibitory is None:
        if groups:
            raise ValueError("same_units says who shares signs, so it needs inhibitory or signs")
        return [None] * len(weights)
    wiring = _Wiring(network, weights)
    for group in groups:
        wiring.join(group)
    return [_signs(weight, wiring.inputs.get(weight.parameter), constraints, seed) for weight in weights]


class _Wiring:
    """Which units each weight reads. A layer as wide as a recurrent module's output is taken to read that."""

    def __init__(self, network: nn.Module, weights: list[Weight]) -> None:
        self._network = network
        self.inputs: dict[Tensor, _Inputs] = {}
        self._outputs: dict[nn.Module, _Inputs] = {}
        for number, weight in enumerate(weights, _FIRST_OTHER_INDEX):
            if size := _input_count(weight):
                own = number if weight.classic_index is None else weight.classic_index
                self.inputs[weight.parameter] = (_Population(own, size),)
        self._matrices = {weight.parameter: number for number, weight in enumerate(weights, _FIRST_OTHER_INDEX)}
        modules = list(network.modules())
        for module in modules:
            if isinstance(module, RECURRENT):
                self._wire_recurrent(module)
        for place, module in enumerate(modules):
            if self._outputs and (entry := _entry_weight(module)) in self.inputs:
                # A readout may be declared before the module that it reads.
                later = modules[place + 1 :] if isinstance(module, nn.Linear) else []
                self._wire_to_nearest(entry, [*reversed(modules[:place]), *later])

    def join(self, group: Sequence[Layer]) -> None:
        parts = [(part, entry) for entry in group for part in matches(self._network, entry)]
        if len(parts) < 2:
            raise ValueError("same_units is a list of groups, each of several layers, such as [['rnn', 'readout']]")
        units = [self._units_of(part, entry) for part, entry in parts]
        if len(set(map(_count, units))) > 1:
            raise ValueError(f"{list(group)} cannot read the same units: they have {list(map(_count, units))}")
        shared = max(units, key=len)  # two directions are two populations
        for reader, read in self.inputs.items():
            self.inputs[reader] = shared if read in units else read
        for module, output in self._outputs.items():
            self._outputs[module] = shared if output in units else output

    def _units_of(self, part: nn.Module | Tensor, entry: object) -> _Inputs:
        if isinstance(part, nn.Module) and part in self._outputs:
            return self._outputs[part]
        matrix = part._parameters.get("weight") if isinstance(part, nn.Module) else part
        if matrix is None or matrix not in self._matrices:
            raise ValueError(f"same_units takes layers, recurrent modules and names of matrices, but not {entry!r}")
        return self.inputs.setdefault(matrix, (_Population(self._matrices[matrix], matrix.shape[1]),))

    def _wire_to_nearest(self, entry: Tensor, nearest_first: list[nn.Module]) -> None:
        for module in nearest_first:
            if module in self._outputs and _count(self._outputs[module]) == entry.shape[1]:
                self.inputs[entry] = self._outputs[module]
                return

    def _wire_recurrent(self, module: Any) -> None:
        suffixes = [[""]]
        if isinstance(module, nn.RNNBase):
            directions = ("", "_reverse")[: 1 + module.bidirectional]
            suffixes = [[f"_l{layer}{direction}" for direction in directions] for layer in range(module.num_layers)]
        held = module._parameters
        names = [f"weight_{kind}{suffix}" for layer in suffixes for suffix in layer for kind in ("ih", "hh")]
        if not all(held.get(name) in self.inputs for name in names):
            return  # some are parametrised
        below = self.inputs[held[f"weight_ih{suffixes[0][0]}"]]
        for layer in suffixes:
            for suffix in layer:
                self.inputs[held[f"weight_ih{suffix}"]] = below
            below = tuple(self.inputs[held[f"weight_hh{suffix}"]][0] for suffix in layer)
        self._outputs[module] = below


def _entry_weight(module: nn.Module) -> Any:
    """Through which a layer may read a recurrent module."""
    if isinstance(module, nn.Linear):
        return module._parameters.get("weight")
    return module._parameters.get("weight_ih") if isinstance(module, nn.RNNCellBase) else None


def _count(inputs: _Inputs) -> int:
    return sum(population.size for population in inputs)


def _input_count(weight: Weight) -> int | None:
    """None for a table, and for another module's own matrix, whose inputs may be its rows or its columns."""
    module, attribute, _ = weight.owners[0]
    if isinstance(module, CLASSIC) and attribute == "weight":
        return module.in_features if isinstance(module, nn.Linear) else module.in_channels
    return None if weight.input_axis is None or weight.is_table else weight.parameter.shape[weight.input_axis]


def _signs(weight: Weight, inputs: _Inputs | None, constraints: Constraints, seed: int) -> Tensor | None:
    if inputs is None or weight.left_out not in (None, "frozen"):
        return None
    if constraints.signs is None:
        signs = torch.cat([torch.tensor(input_signs(constraints, size, draw(number, seed))) for number, size in inputs])
    elif len(constraints.signs) == _count(inputs):
        signs = torch.tensor(constraints.signs)
    elif weight.classic_index is None:
        return None
    else:
        raise ValueError(
            f"signs has {len(constraints.signs)} entries, but layer {weight.name.rpartition('.')[0]!r} has "
            f"{_count(inputs)} inputs; choose the layers with layers=, or use inhibitory="
        )
    layer, shape, axis = weight.owners[0].module, [1] * weight.parameter.ndim, weight.input_axis
    shape[1 if axis is None else axis] = -1
    if isinstance(layer, CLASSIC) and axis == 1 and (groups := getattr(layer, "groups", 1)) > 1:
        shape[0] = len(weight.parameter)
        signs = signs.view(groups, -1).repeat_interleave(shape[0] // groups, dim=0)
    return signs.view(shape).to(weight.parameter.device, weight.parameter.dtype)
