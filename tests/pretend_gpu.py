"""A pretend GPU: CPU tensors whose storage carries a device, under torch's rules for devices.

It counts the bytes that go up and come down, the values that the host reads and so would wait for, and the calls that
would start CUDA.
"""

import contextlib
import threading
from collections import Counter
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CPU = torch.device("cpu")
PASSED = ("__set__", "_has_compatible_shallow_copy_type", "untyped_storage", "_parse_to", "device", "data_ptr", "copy_")
READS = ("item", "tolist", "__int__", "__float__", "__bool__", "nonzero", "bincount", "unique")


def device_of(tensor):
    return getattr(tensor.untyped_storage(), "pretended", CPU) if tensor.layout == torch.strided else CPU


def tagged(tensor, device):
    if device.type == "mps" and tensor.dtype == torch.float64:
        raise TypeError("MPS has no float64")
    if device != CPU:
        tensor.untyped_storage().pretended = device
    return tensor


def indexed(device):
    device = torch.device(device)
    return device if device.type in ("cpu", "meta") else torch.device(device.type, device.index or 0)


class PretendGpu(TorchFunctionMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function, types, arguments=(), options=None):
        name, options = getattr(function, "__name__", ""), dict(options or {})
        if name == "__get__":
            attribute = getattr(function.__self__, "__name__", "")
            if attribute in ("device", "is_cuda", "is_cpu", "is_mps"):
                device = device_of(arguments[0])
                return device if attribute == "device" else device.type == attribute[3:]
            if attribute == "grad" and (gradient := function(*arguments)) is not None:  # autograd works out of sight
                return tagged(gradient, device_of(arguments[0]))
        if name == "__get__" or name in PASSED:
            return function(*arguments, **options)
        if name in ("cpu", "to"):
            return self.moved(*arguments, **options) if name == "to" else self.moved(arguments[0], CPU)
        if name in ("numpy", "__array__") and device_of(arguments[0]) != CPU:
            if not options.get("force"):
                raise TypeError("a tensor on a GPU is no NumPy array")
            return self.moved(arguments[0].detach(), CPU).numpy()
        tensors = [leaf for leaf in tree_leaves((arguments, options)) if isinstance(leaf, Tensor)]
        device = self.result_device(name, tensors, options)
        if device.type not in ("cpu", "meta"):
            self.counts["reads"] += name in READS
            self.counts["largest"] = max([self.counts["largest"], *(each.numel() for each in tensors)])
        result = function(*arguments, **options)
        given = {tensor.untyped_storage()._cdata for tensor in tensors}
        for leaf in tree_leaves(result):
            if isinstance(leaf, Tensor) and device.type != "meta" and leaf.untyped_storage()._cdata not in given:
                tagged(leaf, device)
        return result

    def result_device(self, name, tensors, options):
        if options.get("device") is not None:
            device = indexed(options["device"])
            options["device"] = device if device.type == "meta" else CPU
            return device
        devices = {device_of(tensor) for tensor in tensors if tensor.ndim or device_of(tensor) != CPU}
        if name in ("__getitem__", "__setitem__") and device_of(tensors[0]) != CPU:  # indices may come from the host
            devices.discard(CPU)
        if len(devices) > 1:
            raise RuntimeError(f"{name} got tensors on {devices}")
        return next(iter(devices), CPU)

    def moved(self, tensor, *arguments, copy=False, **options):
        here = device_of(tensor)
        if arguments and isinstance(arguments[0], Tensor):
            device, dtype = device_of(arguments[0]), arguments[0].dtype
        else:
            device, dtype, *_ = torch._C._nn._parse_to(*arguments, **options)
        device = indexed(device) if device else here
        if device == CPU != here:
            self.counts["bytes down"] += tensor.nbytes
        if here == CPU != device:
            self.counts["bytes up"] += tensor.nbytes
        return tagged(tensor.to(dtype or tensor.dtype, copy=copy or device != here), device)


@contextlib.contextmanager
def pretend_gpu(free_bytes=2**34):
    """Within it, "cuda" and "mps" exist. Yields the counts."""
    import torch._dynamo  # an optimiser would import it later, and it looks into what is patched here

    counts, run = Counter(), threading.Thread.run

    def started(result):
        counts["starts"] += 1
        return result

    def run_in_mode(thread):
        with PretendGpu(counts):
            run(thread)

    with (
        mock.patch.multiple(
            torch.cuda,
            is_available=lambda: started(True),
            current_device=lambda: started(0),
            device=lambda device: contextlib.nullcontext(),
            device_count=lambda: 1,
            mem_get_info=lambda device: (free_bytes, free_bytes),
            _lazy_init=lambda: None,
        ),
        mock.patch.object(torch.backends.mps, "is_available", lambda: True),
        mock.patch.object(threading.Thread, "run", run_in_mode),
        PretendGpu(counts),
    ):
        yield counts
