"""Compiles the Triton kernel for GPUs that are not here, from the launcher's own arguments, and prints a report.

A program of its own, since it replaces the driver.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget

from sparse_perceptron import Constraints
from sparse_perceptron.data.batch import checked, for_kernels
from sparse_perceptron.online.perceptron.bank import Bank, Run
from sparse_perceptron.online.perceptron.triton import TritonBackend, loop
from sparse_perceptron.online.schedule import Schedule
from sparse_perceptron.rules import as_rule


class AbsentGpu:
    def __init__(self, architecture):
        self.architecture = architecture

    def get_current_device(self):
        return self.architecture

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", self.architecture, 32)


def compiled(
    architecture, rule, inputs=784, outputs=10, dtype="uint8", stream=False, rows=None, steps=1, runs=1, **schedule
):
    cpu = torch.device("cpu")
    bank = Bank(as_rule(rule), [Run(Constraints(gap=1, inhibitory=0.2), 0)] * runs, inputs, outputs, cpu)
    x, y = torch.ones(20, inputs, dtype=getattr(torch, dtype)), torch.arange(20) % max(2, outputs)
    job, state = bank.job(1.0, Schedule(steps, **schedule), stream=stream), bank.start()
    data = bank.data(for_kernels(checked(x, y, None, inputs), outputs, cpu), job)
    backend = TritonBackend(job, state)
    backend.feed(data._replace(x=data.x[:1].expand(rows, inputs)) if rows else data)
    triton.runtime.driver.set_active(AbsentGpu(architecture))
    kernel = loop.advance.run(grid=(1,), warmup=True, **backend.arguments(state, steps, steps))
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder, "kernel.cubin")
        cubin.write_bytes(kernel.asm["cubin"])
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin], text=True)
    return {
        **{name.lower(): int(value) for name, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)},
        "hash": kernel.hash,
        "target": re.search(r"\.target sm_(\d+)", kernel.asm["ptx"])[1],
        # The types of all offsets that are added to a pointer to bytes, which only x is.
        "x_offsets": re.findall(r"tt\.addptr \S+, \S+ : !tt\.ptr<i8>, (\w+)", kernel.asm["ttir"]),
    }


if __name__ == "__main__":
    print(json.dumps([compiled(**case) for case in json.loads(sys.argv[1])]))
