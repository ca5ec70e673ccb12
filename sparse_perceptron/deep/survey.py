"""Which of a network's weights are to be constrained, and why the others are not."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.nn.utils import parametrize

TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
CLASSIC = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, *TRANSPOSED)  # all that release 1 constrained
RECURRENT = (nn.RNNBase, nn.RNNCellBase)
TABLES = (nn.Embedding, nn.EmbeddingBag)
_NORMS = (nn.LayerNorm, nn.RMSNorm)

Layers = nn.Module | str | Iterable[nn.Module | str]


class Owner(NamedTuple):
    module: Any
    attribute: str
    name: str  # in the network


class Weight(NamedTuple):
    """`owners` has every module that holds it, with a Linear or Conv layer first if there is one."""

    owners: list[Owner]
    classic_index: int | None  # its place among the chosen Linear and Conv layers, which seeds its signs
    left_out: str | None

    @property
    def name(self) -> str:
        return self.owners[0].name

    @property
    def hidden(self) -> Tensor:
        return self.owners[0].module._parameters[self.owners[0].attribute]

    @property
    def is_table(self) -> bool:
        return any(isinstance(owner.module, TABLES) for owner in self.owners)


def survey(network: nn.Module, layers: Layers | None, exclude: Layers | None) -> list[Weight]:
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
    weights = []
    for parameter, holders in owners.items():
        if not nn.parameter.is_lazy(parameter) and parameter.ndim > 1:
            reason = _obstacle(parameter, holders) if parameter in chosen else "not in layers"
            weights.append(Weight(holders, classic.get(parameter), "excluded" if parameter in excluded else reason))
    return weights


def named_parameters(network: nn.Module, layers: Layers) -> set[Tensor]:
    """Of modules, of their names, or by their own names. A container stands for all that is in it."""
    found: set[Tensor] = set()
    for entry in listed(layers):
        part = resolved(network, entry)
        found |= set(part.parameters()) if isinstance(part, nn.Module) else {part}
    return found


def listed(layers: Layers) -> list[nn.Module | str]:
    return [layers] if isinstance(layers, str | nn.Module) else list(layers)


def resolved(network: nn.Module, entry: nn.Module | str) -> nn.Module | Tensor:
    parts: dict[str, nn.Module | Tensor] = dict(network.named_modules(remove_duplicate=False))
    parts |= dict(network.named_parameters(remove_duplicate=False))
    part = parts.get(entry) if isinstance(entry, str) else entry
    if part is None or not any(part is each for each in parts.values()):
        raise ValueError(f"layer {entry!r} is not part of the network")
    return part


def require_matrices(network: nn.Module, layers: Layers | None, weights: list[Weight]) -> None:
    if layers is not None and not listed(layers):
        raise ValueError("layers is empty; leave it out to constrain every weight matrix")
    matrices = {weight.hidden for weight in weights}
    for entry in [network] if layers is None else listed(layers):
        if matrices.isdisjoint(named_parameters(network, entry)):
            kind = type(resolved(network, entry)).__name__
            raise ValueError(f"{kind} has no Linear or Conv layer, and no other weight matrix, to constrain")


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
