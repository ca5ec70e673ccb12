"""Runs the PTX that Triton emits on the CPU, with real warps, shuffles, shared memory and barriers. Needs gcc.

    with simulated_gpu(order="random", seed=1) as counts:
        kernel[grid](cpu_tensor, ...)
    print(counts["instructions"], counts["barriers"])

Each distinct instruction becomes a small C function over the 32 lanes of a warp, and the kernel a table of calls.
Blocks run one after another, and each warp runs alone from one barrier to the next, in the chosen order.

`UnsupportedError` is raised before anything runs, for an unknown instruction or modifier. `FaultError` is raised for
a global access that is misaligned or outside the tensor that its pointer came from, a shared access out of bounds,
two warps that use a shared byte with no barrier between them, a shuffle or barrier that only part of a warp reaches,
and an endless loop. A race in global memory shows as a result that depends on the order. Whatever was never written
reads as all ones, which is a NaN, and so does the target of a `cp.async` until it is waited for.

Not modelled: time, races within a warp, and what ptxas does later. Approximate instructions are rounded correctly.
"""

from .instructions import UnsupportedError
from .launching import ORDERS, FaultError, launch, simulated_gpu

__all__ = ["ORDERS", "FaultError", "UnsupportedError", "launch", "simulated_gpu"]
