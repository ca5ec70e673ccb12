"""Helpers that several test files share."""

import importlib.util
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
import torch

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"

HAS_CUDA = torch.cuda.is_available()
CAN_SIMULATE = bool(importlib.util.find_spec("triton") and shutil.which("gcc"))
needs_simulator = pytest.mark.skipif(not CAN_SIMULATE, reason="the simulator needs Triton and gcc")
needs_cuda = pytest.mark.skipif(not HAS_CUDA, reason="no CUDA device")
needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="Triton is not installed")

NUMBA = pytest.param({"backend": "numba", "device": "cpu"}, id="numba")
TORCH = pytest.param({"backend": "torch", "device": "cpu"}, id="torch")
TORCH_CUDA = pytest.param({"backend": "torch", "device": "cuda"}, id="torch-cuda", marks=needs_cuda)
TRITON_CUDA = pytest.param({"backend": "triton", "device": "cuda"}, id="triton-cuda", marks=[needs_cuda, needs_triton])
SIMULATED = pytest.param({"backend": "triton", "device": "cpu"}, id="triton-simulated", marks=pytest.mark.simulated)
EVERYWHERE = [NUMBA, TORCH, SIMULATED, TORCH_CUDA, TRITON_CUDA]
RULES = ["paper", "latent"]


def problem(rows, inputs, classes, seed=0):
    """Random bytes, a third of them zero, with random labels."""
    rng = np.random.default_rng(seed)
    x = rng.integers(1, 256, (rows, inputs)) * (rng.random((rows, inputs)) < 2 / 3)
    return x.astype(np.uint8), rng.permutation(rows) % classes


def same_bits(first, second):
    """Of two trainers or two models."""
    first, second = (getattr(either, "model", either).state_dict() for either in (first, second))
    return first.keys() == second.keys() and all(torch.equal(first[name].cpu(), second[name].cpu()) for name in first)


def same_state(first, second):
    """All that two trainers would save."""
    first, second = first._contents(), second._contents()
    arrays_agree = all(np.array_equal(array, second.arrays[name]) for name, array in first.arrays.items())
    return arrays_agree and first.settings == second.settings


def wait_until(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, "the process ended too early"
        assert time.monotonic() < deadline
        time.sleep(0.002)
