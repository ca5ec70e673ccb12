"""What is given for each weight of a network: whether it exists, where it starts, and whether it may change."""

import hashlib
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from .constraints import Allowed
from .data.arrays import as_tensor
from .model import SparsePerceptron

Start = ArrayLike | SparsePerceptron


class Wiring(NamedTuple):
    """Checked copies, each [outputs, inputs] or None. A weight outside the mask starts at 0, frozen or not."""

    mask: np.ndarray | None = None
    start: np.ndarray | None = None  # float32
    frozen: np.ndarray | None = None
    bias: np.ndarray | None = None  # [outputs], where the start is a model

    @classmethod
    def of(
        cls, shape: tuple[int, int], mask: ArrayLike | None, start: Start | None = None, frozen: ArrayLike | None = None
    ) -> "Wiring":
        if frozen is not None and start is None:
            raise ValueError("frozen needs start, which gives the values to hold")
        connected = None if mask is None else _booleans("mask", mask, shape)
        if connected is not None and not connected.any():
            raise ValueError("the mask is off everywhere, which leaves no weight to learn; True marks a connection")
        bias = None
        if isinstance(start, SparsePerceptron):
            bias, start = _numbers("the bias of start", start.bias, (start.n_outputs,)), start.weight
        weights = None if start is None else _numbers("start", start, shape)
        if weights is not None and connected is not None:
            weights[~connected] = 0
        return cls(connected, weights, None if frozen is None else _booleans("frozen", frozen, shape), bias)

    def given(self) -> list[str]:
        return [name for name in ("mask", "start", "frozen") if getattr(self, name) is not None]

    def fingerprint(self) -> str:
        """So that ranks can compare theirs."""
        return hashlib.sha256(b"".join(part.tobytes() for part in self if part is not None)).hexdigest()[:16]

    def frozen_values(self, allowed: Allowed) -> np.ndarray:
        """With 0 for all other weights. Those that contradict a constraint are refused."""
        if self.frozen is None or self.start is None:
            return np.zeros(allowed.connected.shape, np.float32)
        values = np.where(self.frozen & allowed.connected, self.start, np.float32(0))
        faults = {
            "has a sign that is not allowed": values * allowed.signs < 0,
            "lies inside the gap": (values != 0) & (abs(values) < allowed.gap.astype(np.float32)),
            f"is beyond the budget of {allowed.budget:,}": (values != 0).cumsum(1) > allowed.budget,
        }
        for fault, is_faulty in faults.items():
            if is_faulty.any():
                output, column = np.argwhere(is_faulty)[0]
                place = f"{values[output, column]:g} of output {output} and input {column}"
                raise ValueError(f"the frozen weight {place} {fault}; change its start, or do not freeze it")
        return values

    def free(self, allowed: Allowed) -> np.ndarray:
        """The weights that are left to learn."""
        return allowed.connected if self.frozen is None else allowed.connected & ~self.frozen


def _array(name: str, value: object, shape: tuple[int, ...]) -> np.ndarray:
    tensor = as_tensor(name, value.toarray() if hasattr(value, "toarray") else value)
    if tensor.shape != shape:
        raise ValueError(f"{name} must have the shape [outputs, inputs], here {list(shape)}, not {list(tensor.shape)}")
    return tensor.cpu().to_dense().to(torch.float32, copy=True, memory_format=torch.contiguous_format).numpy()


def _booleans(name: str, value: object, shape: tuple[int, ...]) -> np.ndarray:
    array = _array(name, value, shape)
    if not ((array == 0) | (array == 1)).all():
        raise ValueError(f"{name} must hold booleans, or 0 and 1")
    return array != 0


def _numbers(name: str, value: object, shape: tuple[int, ...]) -> np.ndarray:
    array = _array(name, value, shape)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity, at {np.argwhere(~np.isfinite(array))[0].tolist()}")
    return array
