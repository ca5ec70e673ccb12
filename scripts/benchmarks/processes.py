"""Whole processes, against one that only imports torch."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

from .measuring import Options, print_table, side_by_side, spread, verdict
from .training import sparse_problem

_TRAIN = ["train", "--dataset", "mnist", "--constraint", "gap", "--delta", "2.5", "--device", "cpu"]
# The resource module would report the parent's peak where that is higher.
_PRINT_PEAK = "print(*[line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line])"


def command(options: Options) -> None:
    train = partial(run_python, "-m", "sparse_perceptron", *_TRAIN, "--threads", str(options.threads))
    ours, bare = side_by_side(
        {"ours": train, "torch": partial(run_python, "-c", "import torch")}, options.rounds
    ).values()
    with tempfile.TemporaryDirectory() as empty:
        compiling = json.loads(train("--json", NUMBA_CACHE_DIR=empty))["compile_seconds"]
    rows = [
        ("the whole command, seconds", spread(ours), ""),
        ("`import torch`, seconds", spread(bare), ""),
        ("their ratio", spread(ours / bare), verdict(ours / bare, most=2.5)),
        ("first-run compilation, seconds", f"{compiling:.1f}", verdict(compiling, most=6)),
    ]
    print_table(["", "measured", "target"], rows)


def memory(options: Options) -> None:
    if not Path("/proc/self/status").exists():
        print("Peak memory is measured on Linux only.")
        return
    with tempfile.TemporaryDirectory() as folder:
        x, y = sparse_problem(100_000)
        sparse.save_npz(f"{folder}/x.npz", x, compressed=False)
        np.savez(f"{folder}/data.npz", **np.load(f"{folder}/x.npz"), y=y)
        runs = {
            "MNIST, 10^6 steps": (_TRAIN, 400),
            "MNIST, 10^7 steps": ([*_TRAIN, "--steps", "1e7"], 400),
            "100,000 by 50,000 sparse": (
                [
                    "train",
                    "--data",
                    f"{folder}/data.npz",
                    "--test",
                    f"{folder}/data.npz",
                    "--sparsity",
                    "0.9",
                    "--device",
                    "cpu",
                ],
                1000,
            ),
        }
        base, rows = peak_megabytes("import torch"), []
        for name, (flags, limit) in runs.items():
            extra = peak_megabytes(f"from sparse_perceptron.cli import main; assert main({flags}) == 0") - base
            rows.append((name, f"{extra:.0f}", verdict(extra, most=limit)))
    print_table(["command", "peak MB above importing torch", "target"], rows)


def peak_megabytes(code: str) -> float:
    return int(run_python("-c", f"{code}; {_PRINT_PEAK}").split()[-1]) * 1024 / 1e6


def run_python(*arguments: str, **environment: str) -> str:
    program = [sys.executable, *arguments]
    return subprocess.run(program, env=os.environ | environment, capture_output=True, text=True, check=True).stdout
