"""Keeps the caller's modes out of our work: autograd, inference mode, autocast, TF32 and the compiler."""

import functools
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import ParamSpec, TypeVar

import torch

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def outside_compiler(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """As `torch.compiler.disable`, but whoever has not imported the compiler does not pay for that."""
    hidden = torch._disable_dynamo(function)

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        return (hidden if "torch._dynamo" in sys.modules else function)(*arguments, **options)

    return call


def ordinary_tensors() -> AbstractContextManager[object]:
    """Those made within it can be changed and differentiated later, even if the caller is in inference mode."""
    return torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()


@contextmanager
def own_precision(device: torch.device) -> Iterator[None]:
    """Without autocast or TF32."""
    with _without_autocast("cpu"), _without_autocast(device.type), _FULL_PRECISION:
        yield


@contextmanager
def plain_arithmetic(device: torch.device) -> Iterator[None]:
    """Both, and without gradients."""
    with ordinary_tensors(), torch.no_grad(), own_precision(device):
        yield


def _without_autocast(kind: str) -> AbstractContextManager[object]:
    is_on = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if is_on else nullcontext()


class _FullPrecision:
    """Of float32 products. The setting is the whole process's, so the last thread to leave puts it back."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.RLock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            backends = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
            for backend in backends if _HAS_PRECISION_BY_BACKEND else ():
                if (before := backend.fp32_precision) not in ("none", "ieee"):  # type: ignore[union-attr]
                    self._undo.callback(setattr, backend, "fp32_precision", before)
                    backend.fp32_precision = "ieee"  # type: ignore[union-attr]
            if not _HAS_PRECISION_BY_BACKEND and (before := torch.get_float32_matmul_precision()) != "highest":
                self._undo.callback(torch.set_float32_matmul_precision, before)
                torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


_HAS_PRECISION_BY_BACKEND = hasattr(torch.backends, "fp32_precision")  # from torch 2.9 on
_FULL_PRECISION = _FullPrecision()
