"""This rank's part of a weight that `fully_shard` has spread over several. A plain weight is one whole part."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, distributed, nn

from .survey import Weight


class Shard:
    """`mesh` is that of all sharded weights, or None.

    Attributes:
        shape, size: of the whole weight.
        region: where this part lies in it.
    """

    def __init__(self, parameter: Tensor, mesh: Any) -> None:
        self.shape, self.size, self.mesh = parameter.shape, parameter.numel(), mesh
        self._placements, self._stride = getattr(parameter, "placements", None), parameter.stride()
        self.is_part = self._placements is not None
        self._is_counted = True  # one of several replicas is
        spans = [range(length) for length in self.shape]
        for mesh_axis, place in enumerate([] if mesh is None else mesh.get_coordinate()):
            if self._placements is not None and self._placements[mesh_axis].is_shard():
                axis = self._placements[mesh_axis].dim
                length = math.ceil(len(spans[axis]) / mesh.size(mesh_axis))
                spans[axis] = spans[axis][place * length : (place + 1) * length]
            else:
                self._is_counted &= place == 0
        self.region = tuple(slice(span.start, span.stop) for span in spans)

    def part_of(self, whole: Tensor) -> Tensor:
        """`whole` may be sharded alike, or broadcast against the weight."""
        return local(whole) if hasattr(whole, "placements") else whole.expand(self.shape)[self.region]

    def as_whole(self, part: Tensor) -> Tensor:
        """A view that distributed checkpoints understand."""
        if self._placements is None or not part.ndim:
            return part
        from torch.distributed.tensor import DTensor

        if part.device.type == self.mesh.device_type:
            return DTensor.from_local(part, self.mesh, self._placements, shape=self.shape, stride=self._stride)
        # Under CPU offload, which `from_local` would undo.
        from torch.distributed.tensor._dtensor_spec import DTensorSpec, TensorMeta

        spec = DTensorSpec(self.mesh, tuple(self._placements), TensorMeta(self.shape, self._stride, part.dtype))
        return DTensor(part, spec, requires_grad=False)

    def flat_indices(self, is_chosen: Tensor) -> Tensor:
        """In the whole weight, on the CPU."""
        places = is_chosen.nonzero().cpu() + torch.tensor([span.start for span in self.region], device="cpu")
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        return (places * places.new_tensor(strides)).sum(1)

    def summed(self, own: Tensor) -> Tensor:
        """Over all parts, as are the next two."""
        return self._reduced(own if self._is_counted else torch.zeros_like(own), "SUM")

    def count(self, is_chosen: Tensor) -> int:
        return int(self.summed(is_chosen.count_nonzero()))

    def largest(self, sizes: Tensor) -> Tensor:
        return self._reduced(sizes.max() if sizes.numel() else sizes.new_zeros(()), "MAX")

    def _reduced(self, own: Tensor, operation: str) -> Tensor:
        if self.mesh is None:
            return own
        result = own.to(self.mesh.device_type, copy=True)
        for group in self.mesh.get_all_groups():
            distributed.all_reduce(result, getattr(distributed.ReduceOp, operation), group)
        return result.to(own.device)


def local(tensor: Any) -> Tensor:
    """The values on this rank. Writing to them goes unnoticed by autograd."""
    return (tensor.detach().to_local() if hasattr(tensor, "placements") else tensor).data


def common_mesh(weights: Iterable[Weight]) -> Any:
    mesh = None
    for weight in weights:
        if weight.parameter.is_meta:
            raise ValueError(f"{weight.name} is on the meta device; give the network its weights first")
        for placement in getattr(weight.parameter, "placements", ()):
            if type(placement).__name__ not in ("Shard", "Replicate"):
                raise ValueError(f"{weight.name} has the placement {placement!r}; only Shard and Replicate can work")
            own = weight.parameter.device_mesh  # type: ignore[attr-defined]
            if mesh not in (None, own):
                raise ValueError(f"{weight.name} is on another device mesh; give each mesh a Sparsifier of its own")
            mesh = own
    return mesh


def refuse_other_sharding(network: nn.Module) -> None:
    """These hide the matrices in flat buffers."""
    for name, parameter in network.named_parameters():
        if hasattr(parameter, "ds_id"):
            kind = "DeepSpeed's ZeRO stage 3"
        elif hasattr(parameter, "_fsdp_flattened") or hasattr(parameter, "_is_flat_param"):
            kind = "FullyShardedDataParallel"
        elif hasattr(parameter, "local_shards"):
            kind = "ShardedTensor"
        else:
            continue
        raise ValueError(f"{name} is sharded by {kind}, which a Sparsifier cannot follow; use fully_shard")


def reshard(network: nn.Module) -> None:
    """After a forward pass alone, a module may still hold gathered copies in place of its parameters."""
    for module in network.modules():
        if hasattr(module, "_get_fsdp_state"):
            module.reshard()  # type: ignore[operator]
