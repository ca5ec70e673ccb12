"""Which of a network's weights are to be constrained, and why the others are not."""

from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.nn.utils import parametrize

TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
CLASSIC = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, *TRANSPOSED)  # all that format version 1 constrained
RECURRENT = (nn.RNNBase, nn.RNNCellBase)
TABLES = (nn.Embedding, nn.EmbeddingBag)
_NORMS = (nn.LayerNorm, nn.RMSNorm)

Layer = nn.Module | type[nn.Module] | str
Layers = Layer | Iterable[Layer]


class Owner(NamedTuple):
    module: Any
    attribute: str
    name: str  # in the network


class Weight(NamedTuple):
    """`owners` has every module that holds it, with a Linear or Conv layer first if there is one."""

    owners: list[Owner]
    classic_index: int | None  # its place among the chosen Linear and Conv layers, which seeds its signs
    left_out: str | None
    parameter: Tensor = None  # type: ignore[assignment]  # the defaults are for older pickles
    input_axis: int | None = None  # None where it cannot be known

    @property
    def name(self) -> str:
        return self.owners[0].name

    @property
    def is_table(self) -> bool:
        return any(isinstance(owner.module, TABLES) for owner in self.owners)


def survey(
    network: nn.Module, layers: Layers | None, exclude: Layers | None, input_axes: Mapping[Layer, int]
) -> list[Weight]:
    """Every parameter with more than one dimension, and tied ones once."""
    owners = _owners(network)
    chosen = set(owners) if layers is None else named_parameters(network, layers)
    excluded = set() if exclude is None else named_parameters(network, exclude)
    classic: dict[Tensor, int] = {}
    for name, module in network.named_modules():
        if isinstance(module, CLASSIC):
            held = [each for each in module.parameters() if nn.parameter.is_lazy(each) or each.ndim > 1]
            if not chosen.isdisjoint(held):
                if excluded.isdisjoint(held):
                    _require_plain(module, name)
                classic.setdefault(module._parameters.get("weight", held[0]), len(classic))  # type: ignore[arg-type]
    axes = {each: axis for layer, axis in input_axes.items() for each in named_parameters(network, layer)}
    weights = []
    for parameter, holders in _matrices(owners):
        reason = _obstacle(parameter, holders) if parameter in chosen else "not in layers"
        reason = "excluded" if parameter in excluded else reason
        axis = _given_axis(axes[parameter], parameter, holders[0]) if parameter in axes else _known_axis(holders[0])
        weights.append(Weight(holders, classic.get(parameter), reason, parameter, axis))
    return weights


def survey_again(network: nn.Module, earlier: list[Weight]) -> list[Weight]:
    """After the network has changed. What stands in the place of a chosen weight is chosen, and nothing else new."""
    weights = [
        Weight(holders, None, "added later", parameter, _known_axis(holders[0]))
        for parameter, holders in _matrices(_owners(network))
    ]
    for index, place in enumerate(earlier_forms(weights, earlier)):
        if place is not None:
            new, old = weights[index], earlier[place]
            obstacle, is_same = _obstacle(new.parameter, new.owners), new.parameter is old.parameter
            keeps_axis = is_same or (new.input_axis is None and new.parameter.ndim > (old.input_axis or 0))
            weights[index] = new._replace(
                classic_index=old.classic_index,
                left_out=old.left_out or (None if obstacle == "frozen" else obstacle),
                input_axis=old.input_axis if keeps_axis else new.input_axis,
            )
    return weights


def earlier_forms(weights: list[Weight], earlier: list[Weight]) -> list[int | None]:
    """For each, its place among those: that of the same parameter, or else of the same name."""
    by_parameter = {weight.parameter: place for place, weight in enumerate(earlier)}
    by_name = {owner.name: place for place, weight in enumerate(earlier) for owner in weight.owners}
    return [by_parameter.get(weight.parameter, by_name.get(weight.name)) for weight in weights]


def named_parameters(network: nn.Module, layers: Layers) -> set[Tensor]:
    """A container stands for all that is in it."""
    found: set[Tensor] = set()
    for entry in listed(layers):
        for part in matches(network, entry):
            found |= set(part.parameters()) if isinstance(part, nn.Module) else {part}
    return found


def listed(layers: Layers) -> list[Layer]:
    return [layers] if isinstance(layers, str | nn.Module | type) else list(layers)


def matches(network: nn.Module, entry: Layer) -> list[nn.Module | Tensor]:
    """Of a module, a type of module, or the name of a module or a parameter, which may have wildcards."""
    parts: dict[str, nn.Module | Tensor] = dict(network.named_modules(remove_duplicate=False))
    parts |= dict(network.named_parameters(remove_duplicate=False))
    if isinstance(entry, type):
        return [part for part in parts.values() if isinstance(part, entry)]
    found: list[nn.Module | Tensor]
    if not isinstance(entry, str):
        found = [entry] if any(part is entry for part in parts.values()) else []
    elif entry in parts:
        found = [parts[entry]]
    else:
        found = [part for name, part in parts.items() if fnmatchcase(name, entry)]
    if not found:
        raise ValueError(f"layer {entry!r} is not part of the network")
    return found


def require_matrices(network: nn.Module, layers: Layers | None, weights: list[Weight]) -> None:
    if layers is not None and not listed(layers):
        raise ValueError("layers is empty; leave it out to constrain every weight matrix")
    matrices = {weight.parameter for weight in weights}
    for entry in [network] if layers is None else listed(layers):
        if (found := matches(network, entry)) and matrices.isdisjoint(named_parameters(network, entry)):
            kind = type(found[0]).__name__
            raise ValueError(f"{kind} has no Linear or Conv layer, and no other weight matrix, to constrain")


def _matrices(owners: dict[Tensor, list[Owner]]) -> list[tuple[Tensor, list[Owner]]]:
    return [(each, holders) for each, holders in owners.items() if not nn.parameter.is_lazy(each) and each.ndim > 1]


def _known_axis(owner: Owner) -> int | None:
    is_gpt_style = any(kind.__name__ == "Conv1D" for kind in type(owner.module).__mro__) and hasattr(owner.module, "nf")
    if (isinstance(owner.module, TRANSPOSED) or is_gpt_style) and owner.attribute == "weight":
        return 0
    if isinstance(owner.module, CLASSIC + TABLES):
        return 1 if owner.attribute == "weight" else None
    return 1 if isinstance(owner.module, (*RECURRENT, nn.MultiheadAttention)) else None


def _given_axis(axis: object, parameter: Tensor, owner: Owner) -> int:
    if not isinstance(axis, int) or not -parameter.ndim <= axis < parameter.ndim:
        raise ValueError(f"input_axes gives {owner.name} the axis {axis!r}, but it has {parameter.ndim} dimensions")
    return axis % parameter.ndim


def _owners(network: nn.Module) -> dict[Tensor, list[Owner]]:
    owners: dict[Tensor, list[Owner]] = {}
    for prefix, module in network.named_modules():
        for attribute, parameter in module.named_parameters(recurse=False, remove_duplicate=False):
            owners.setdefault(parameter, []).append(Owner(module, attribute, f"{prefix}.{attribute}".lstrip(".")))
    for holders in owners.values():
        holders.sort(key=lambda owner: not isinstance(owner.module, CLASSIC))
    return owners


def _require_plain(layer: nn.Module, name: str) -> None:
    if not isinstance(layer.weight, nn.Parameter):
        raise ValueError(
            f"the weight of layer {name!r} is already parametrised or pruned; remove that first, or give it to exclude="
        )
    if nn.parameter.is_lazy(layer.weight):
        raise ValueError(f"layer {name!r} is lazy; run one forward pass first")


def _obstacle(parameter: Tensor, holders: list[Owner]) -> str | None:
    module, attribute, _ = holders[0]
    is_wrapped = isinstance(module, parametrize.ParametrizationList) or getattr(module, attribute) is not parameter
    if is_wrapped or attribute.endswith(("_orig", "weight_g", "weight_v")):
        return "already parametrised or pruned"
    if not parameter.requires_grad:
        return "frozen"
    is_layer_weight = isinstance(module, CLASSIC + RECURRENT + TABLES) and attribute.startswith("weight")
    is_vector = sum(size > 1 for size in parameter.shape) < 2 or "bias" in attribute or isinstance(module, _NORMS)
    if parameter.is_complex() or not parameter.numel() or (is_vector and not is_layer_weight):
        return "not a real weight matrix"
    return None
