"""What the compiled Triton kernel executes on MNIST, counted by the simulator. No GPU is needed, and none is timed."""

import torch

from ptx import simulated_gpu
from sparse_perceptron import Constraints, LatentRule, PaperRule, load_dataset
from sparse_perceptron.data import Batch
from sparse_perceptron.data.batch import checked, for_kernels
from sparse_perceptron.online.perceptron.bank import Bank, Run
from sparse_perceptron.online.perceptron.numba import NumbaBackend
from sparse_perceptron.online.perceptron.triton import TritonBackend
from sparse_perceptron.online.perceptron.types import map_tensors
from sparse_perceptron.online.schedule import Schedule
from sparse_perceptron.rules import Rule

from .measuring import Options, print_table

_STEPS, _EARLIER_STEPS, _COUNTED_STEPS = 10**6, 200_000, 1024
_SWEEP_RUNS = 104  # enough for their lanes to be paired
_CPU = torch.device("cpu")


def gpu_counts(options: Options) -> None:
    examples = for_kernels(checked(*load_dataset("mnist")[0], None, 784), 10, _CPU)
    cases = [(rule, balance, 1) for rule in (PaperRule(), LatentRule()) for balance in ("sample", "rate")]
    rows = [
        (rule.name, balance, 10 * runs, *_counted(examples, rule, balance, runs))
        for rule, balance, runs in (*cases, (PaperRule(), "sample", _SWEEP_RUNS))
    ]
    header = ["warp instructions an example", "barriers an example and warp", "global loads an example"]
    print_table(["rule", "balance", "perceptrons", *header], rows)


def _counted(examples: Batch, rule: Rule, balance: str, runs: int) -> tuple[str, str, str]:
    """The CPU's kernel brings one run to a typical state, since an untrained one updates far more often."""
    one, many = (Bank(rule, [Run(Constraints(gap=2.5), 0)] * count, 784, 10, _CPU) for count in (1, runs))
    job = one.job(1 / 255, Schedule(_STEPS, balance))
    data = one.data(examples, job)
    trained = NumbaBackend(job, one.start(), 1)
    trained.feed(data)
    trained.advance(_STEPS, _EARLIER_STEPS)
    state = map_tensors(lambda part: torch.cat([part] * runs), trained.state)
    backend = TritonBackend(many.job(1 / 255, Schedule(_STEPS, balance)), state)
    backend.feed(data)
    with simulated_gpu() as counts:
        backend.advance(_STEPS, _COUNTED_STEPS)
    shown = 10 * runs * _COUNTED_STEPS
    warps_each = backend.arguments(state, 0, 0)["num_warps"]
    barriers = counts["barriers"] / shown / warps_each
    return f"{counts['instructions'] / shown:.0f}", f"{barriers:.2f}", f"{counts['global_loads'] / shown:.1f}"
