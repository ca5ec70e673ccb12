"""One constrained weight: the parameter holds the allowed values, and the hidden ones stay here.

Only while an optimiser steps does the parameter hold the hidden values, so that any optimiser moves those.
"""

import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .cuts import Sizes, project
from .recipe import Recipe
from .shards import Shard, local
from .survey import Weight

_BLOCK_VALUES = 2**17  # on a CPU, so that all passes of a projection stay in the cache
_SILENT_SHARE = 0.5
_ROUNDING = 2**-6  # of weights that were saved in bfloat16


class Matrix:
    """All its tensors are this rank's parts. Loading makes new ones, since an optimiser's state may hold the old.

    Attributes:
        mask: 0 where the pattern silences. held: 0 where `fixed` does. Either may be None.
        needs_cut: whether its gap has yet to be found for its present values.
        is_fresh: whether it has been made or loaded since its last step, so that a loaded optimiser may know better.
        exposed_for: the id of the optimiser that has the hidden values in the parameter, or None.
    """

    hidden: Tensor
    gap: Tensor
    mask: Tensor | None
    held: Tensor | None
    needs_cut: bool
    is_fresh: bool
    _thread: int | None = None  # that exposed it

    def __init__(self, weight: Weight, signs: Tensor | None, recipe: Recipe, mesh: Any) -> None:
        self.weight, self.shard, self._shape = weight, Shard(weight.parameter, mesh), recipe.shape
        self.axis, self._is_fixed = recipe.pattern_axis(weight), recipe.is_fixed
        self.restart()
        self.set_signs(signs)

    @property
    def values(self) -> Tensor:
        return local(self.weight.parameter)

    def is_for(self, weight: Weight, mesh: Any) -> bool:
        is_same = weight.parameter is self.weight.parameter and weight.parameter.shape == self.shard.shape
        return is_same and mesh == self.shard.mesh

    def succeed(self, earlier: "Matrix") -> None:
        """Go on from a matrix whose parameter has been swapped for one with the same values, as in sharding."""
        if earlier.shard.shape == self.shard.shape and not earlier.shard.is_part:
            self.take(earlier.tensors())
            self.needs_cut, self.is_fresh = earlier.needs_cut, earlier.is_fresh
            if self.holds_other_values():
                self.restart()

    def set_signs(self, signs: Tensor | None) -> None:
        self._bounds: tuple[Tensor, ...] = ()
        if signs is not None:
            low, high = torch.where(signs > 0, 0, -torch.inf), torch.where(signs < 0, 0, torch.inf)
            self._bounds = (low.to(self.hidden), high.to(self.hidden))

    def tensors(self) -> dict[str, Tensor]:
        """Views of all that a resumed run needs."""
        named = {"hidden": self.hidden, "gap": self.gap, "mask": self.mask, "held": self.held}
        return {name: self.shard.as_whole(tensor) for name, tensor in named.items() if tensor is not None}

    @torch.inference_mode(False)  # here and below: its tensors must outlive such a block
    def take(self, tensors: Mapping[str, Tensor]) -> None:
        """Some or all of those. The parameter stays as it is."""
        self._follow_parameter()
        for name, tensor in tensors.items():
            if (own := getattr(self, name)) is not None:
                setattr(self, name, torch.empty_like(own).copy_(self.shard.part_of(tensor) if tensor.ndim else tensor))
        self.needs_cut = self.is_fresh = False
        self._checksum: Tensor | None = None

    def take_if_current(self, tensors: Mapping[str, Tensor]) -> bool:
        """If they give the parameter's values, or those that it had when this was made, but for rounding."""
        before, made_from = dict(vars(self)), self.hidden
        self.take(tensors)
        allowed = self.allowed()
        for values in (self.values, made_from.to(allowed)):
            if not self.shard.count(~torch.isclose(values, allowed, rtol=_ROUNDING, atol=1e-7, equal_nan=True)):
                return True
        vars(self).update(before)
        return False

    @torch.inference_mode(False)
    def restart(self) -> None:
        """From the parameter's values, which stay as they are."""
        values = self.values
        self.hidden, self.gap = values.clone(), values.new_zeros(())
        self.mask = None if self.axis is None else torch.ones_like(values)
        self.held = (values != 0).to(values) if self._is_fixed else None
        self.exposed_for: int | None = None
        self.needs_cut = self.is_fresh = True
        self._note_values()

    def sizes(self) -> Sizes:
        """A NaN stays in the weights, and must not spread through the gap."""
        return Sizes(self.hidden.abs().nan_to_num_(0), self.shard)

    def expose(self, optimizer: int, *, damps: bool) -> None:
        gradient = self.weight.parameter.grad
        if damps and gradient is not None and not gradient.is_sparse:
            local(gradient).mul_(self.values.sign().abs_().clamp_min_(_SILENT_SHARE))
        self._thread, values = threading.get_ident(), self.values
        try:
            values.copy_(self.hidden)
        finally:  # Ctrl-C arrives just after a long operation
            self.exposed_for = optimizer

    @property
    def is_exposed_here(self) -> bool:
        return self.exposed_for is not None and self._thread == threading.get_ident()

    def conceal(self) -> None:
        """The parameter holds hidden values. Keep them, and give it the allowed ones."""
        values = self.values
        try:
            self.hidden.copy_(values)
            self.write()
        except KeyboardInterrupt:  # half written, the parameter would pass for hidden values
            self.write()
            raise

    def clip(self) -> None:
        for block in self._blocks():
            self._clip(block)

    def write(self) -> None:
        values = self.values
        for block in self._blocks():
            self._clip(block)
            project(self.hidden[block], self._shape, self.gap, _part(self.mask, block), out=values[block])
        self.exposed_for = None
        self._note_values()

    def holds_other_values(self) -> bool:
        """Whether the parameter differs from what the hidden values give, on any rank."""
        self._follow_parameter()
        return self.shard.count(self.values != self.allowed()) > 0

    def count_revived(self) -> int:
        """The zeros that an edit has filled."""
        self._follow_parameter()
        return self.shard.count((self.values != 0) & (self.allowed() == 0))

    def flush(self, original: "Matrix") -> None:
        """Of a moving average, which would only ever approach the zeros of the original."""
        values = self.values
        if values.shape == original.hidden.shape:
            half = original.hidden.abs().clamp_(min=original.gap).mul_(original.values == 0).div_(2)
            values.masked_fill_(values.abs() <= half.to(values), 0)

    def absorb_edit(self) -> None:
        """Someone else has changed the parameter.

        A small change, such as a hand-written step or a merged adapter, moves the hidden values too. A large one, such
        as a new initialisation, replaces them; and so does one that comes from an optimiser's own copy of them.
        """
        self._follow_parameter()
        values, written = self.values, self.allowed()
        change = values - written
        if _norm(change) < min(_norm(values - self.hidden), _norm(written) / 2):
            self.hidden.add_(change)
        elif change.any():
            self.hidden.copy_(values)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stamp": None}  # a copy has another address

    def allowed(self) -> Tensor:
        return project(self.hidden, self._shape, self.gap, self.mask, out=torch.empty_like(self.hidden))

    def _blocks(self) -> Iterator[slice]:
        n_rows = len(self.hidden)
        size = _BLOCK_VALUES * n_rows // max(1, self.hidden.numel()) if self.hidden.is_cpu else n_rows
        return (slice(top, top + max(1, size)) for top in range(0, n_rows, max(1, size)))

    def _clip(self, block: slice) -> None:
        if self._bounds:
            self.hidden[block].clamp_(*(self.shard.part_of(bound)[block] for bound in self._bounds))
        if self.held is not None:
            self.hidden[block].mul_(self.held[block])

    @torch.inference_mode(False)
    def _follow_parameter(self) -> None:
        """The network may have moved, or changed its type."""
        values = self.values
        self.hidden, self.gap = self.hidden.to(values), self.gap.to(values)
        self.mask, self.held = (None if each is None else each.to(values) for each in (self.mask, self.held))
        self._bounds = tuple(bound.to(values) for bound in self._bounds)

    def _note_values(self) -> None:
        self._stamp: tuple[int, int] | None = self._present_stamp()
        self._checksum = self._present_checksum()

    def _present_stamp(self) -> tuple[int, int]:
        return self.weight.parameter._version, self.values.data_ptr()

    def _present_checksum(self) -> Tensor:
        """Of each row. It shows an edit through `.data`, which the version does not."""
        values = self.values
        return values.sum(tuple(range(1, values.ndim)), dtype=torch.promote_types(values.dtype, torch.float32))


def edited(matrices: Sequence[Matrix]) -> list[Matrix]:
    """Those whose parameter may have changed since they wrote it. The host waits for a GPU once."""
    found, flags = [], {}
    for matrix in matrices:
        checksum, values = matrix._checksum, matrix.values
        is_in_place = (values.device, values.dtype) == (matrix.hidden.device, matrix.hidden.dtype)
        if checksum is None or not is_in_place or matrix._stamp not in (None, matrix._present_stamp()):
            found.append(matrix)
        else:
            flags[matrix] = (matrix._present_checksum() != checksum).any()
    if not flags:
        return found
    device = next(iter(flags.values())).device
    differs = torch.stack([flag.to(device) for flag in flags.values()]).tolist()
    return found + [matrix for matrix, flag in zip(flags, differs, strict=True) if flag]


def _part(tensor: Tensor | None, block: slice) -> Tensor | None:
    return None if tensor is None else tensor[block]


def _norm(tensor: Tensor) -> float:
    return float(torch.linalg.vector_norm(tensor, dtype=torch.promote_types(tensor.dtype, torch.float32)))
