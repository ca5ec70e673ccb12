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

from sparse_perceptron import Constraints, Trainer
from sparse_perceptron.backends.triton_gpu import TritonBackend, loop
from sparse_perceptron.engine.schedule import Schedule


class AbsentGpu:
    def __init__(self, architecture):
        self.architecture = architecture

    def get_current_device(self):
        return self.architecture

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", self.architecture, 32)


def compiled(architecture, rule, inputs=784, outputs=10, dtype="uint8", stream=False, rows=None, steps=1, **schedule):
    trainer = Trainer(inputs, outputs, Constraints(gap=1), rule, device="cpu")
    y = torch.arange(20) % max(2, outputs)
    learner = trainer._learner
    job = learner._bank.job(1.0, Schedule(steps, **schedule), stream=stream)
    data = learner._bank.data(learner.examples(torch.ones(20, inputs, dtype=getattr(torch, dtype)), y), job)
    backend = TritonBackend(job, learner.state)
    backend.feed(data._replace(x=data.x[:1].expand(rows, inputs)) if rows else data)
    triton.runtime.driver.set_active(AbsentGpu(architecture))
    kernel = loop.advance.run(grid=(1,), warmup=True, **backend.arguments(learner.state, steps, steps))
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder, "kernel.cubin")
        cubin.write_bytes(kernel.asm["cubin"])
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin], text=True)
    return {
        **{name.lower(): int(value) for name, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)},
        "hash": kernel.hash,
        "target": re.search(r"\.target sm_(\d+)", kernel.asm["ptx"])[1],
        # The types of all offsets that are added to the pointer to x.
        "x_offsets": re.findall(r"tt\.addptr %x_pointer, \S+ : !tt\.ptr<\w+>, (\w+)", kernel.asm["ttir"]),
    }


if __name__ == "__main__":
    print(json.dumps([compiled(**case) for case in json.loads(sys.argv[1])]))
