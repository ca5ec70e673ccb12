"""The design matrix: this rank's rows of x, standardised a block at a time on the device that works."""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..common.devices import free_bytes, is_out_of_memory
from ..constraints import Allowed

BLOCK_VALUES = 2**22
_LEAST_SINGLE_SCALE = 1e-30  # the inverse of a smaller one may overflow float32
_ALWAYS_CACHED_BYTES = 2**29
_CACHED_SHARE = 0.25  # of the free memory


class Scaling(NamedTuple):
    """[columns], in float64 where the device has it. A constant column has the scale 1."""

    centres: Tensor
    scales: Tensor
    varies: Tensor


class Columns(NamedTuple):
    """Some standardised columns, for some rows."""

    rows: slice
    values: Tensor  # [columns, rows]
    places: Tensor  # where in `values` each of the columns that were asked for stands


def row_blocks(n_rows: int, values_per_row: int) -> Iterator[slice]:
    size = max(1, BLOCK_VALUES // values_per_row)
    return (slice(top, min(top + size, n_rows)) for top in range(0, n_rows, size))


class Design:
    """Two more columns follow those of x: `bias` holds ones, and `vacant` zeros, for a place without an input.

    Attributes:
        scaling: what it standardises by. Its device may be that of x, where the one that works has no float64.
    """

    def __init__(self, x: Tensor, scaling: Scaling, dtype: torch.dtype, device: torch.device) -> None:
        self._x, self.dtype, self.device = x, dtype, device
        self.n_rows, self.bias = x.shape
        self.vacant, self.width = self.bias + 1, self.bias + 2
        is_wide = x.element_size() == 8 or dtype == torch.float64 or bool(scaling.scales.min() < _LEAST_SINGLE_SCALE)
        exact_type = scaling.centres.dtype if is_wide else dtype
        self._centres = scaling.centres.to(exact_type)
        self._factors = (scaling.varies / scaling.scales).to(exact_type)
        self.scaling = scaling._replace(centres=self._centres.to(scaling.centres.dtype))  # as they are rounded
        self._cache: Tensor | None = None

    def cached(self, *, is_mostly_used: bool) -> "Design":
        """With a standardised copy of x on the device, unless that would be large and little used, or not fit."""
        size, free = self.width * self.n_rows * self.dtype.itemsize, free_bytes(self.device)
        if size > _CACHED_SHARE * free or (size > _ALWAYS_CACHED_BYTES and not is_mostly_used):
            return self
        try:
            cache = torch.empty(self.width, self.n_rows, dtype=self.dtype, device=self.device)
        except RuntimeError as error:
            if is_out_of_memory(error):
                return self
            raise
        for rows, block in self.blocks():
            cache[:, rows] = block.T
        cached = copy.copy(self)
        cached._cache = cache
        return cached

    def allowed(self, allowed: Allowed) -> Allowed:
        """As tensors over all its columns. A constant one is not connected, and the signs are flat."""
        connected = torch.tensor(allowed.connected, device=self.device) & self.scaling.varies.to(self.device)
        signs = torch.tensor(allowed.signs[0], dtype=torch.float32, device=self.device)
        return allowed._replace(connected=pad(connected, (0, 2)), signs=pad(signs, (0, 2)))

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """All columns, as [rows, width]."""
        if self._cache is not None:
            yield slice(0, self.n_rows), self._cache.T
            return
        for rows in row_blocks(self.n_rows, self.width):
            block = torch.empty(rows.stop - rows.start, self.width, dtype=self.dtype, device=self.device)
            block[:, : self.bias] = self._standardised(self._x[rows], self._centres, self._factors)
            block[:, self.bias], block[:, self.vacant] = 1, 0
            yield rows, block

    def gathered(self, columns: Tensor) -> Iterator[Columns]:
        """With at least these columns, which are [outputs, some]."""
        if self._cache is not None or columns.numel() >= self.bias or self._x.device != self.device:
            yield from (Columns(rows, block.T.contiguous(), columns) for rows, block in self.blocks())
            return
        listed, places = columns.flatten(), torch.arange(columns.numel(), device=self.device).view(columns.shape)
        inputs = listed.clamp(max=self.bias - 1)
        for rows in row_blocks(self.n_rows, len(listed)):
            values = self._standardised(self._x[rows][:, inputs], self._centres[inputs], self._factors[inputs])
            values = torch.where(listed < self.bias, values, (listed == self.bias).to(self.dtype))
            yield Columns(rows, values.T.contiguous(), places)

    def _standardised(self, raw: Tensor, centres: Tensor, factors: Tensor) -> Tensor:
        values = raw.to(centres.device).to(centres.dtype, copy=True).sub_(centres).mul_(factors)
        # Only a row without weight can lie so far out, and times its weight it must give 0.
        return values.clamp_(-1e12, 1e12).to(self.dtype).to(self.device)
