"""What can be shown about the Triton kernel without a GPU, beyond the oracle tests."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from scipy import sparse
from support import HAS_CUDA, RULES, needs_triton, problem, same_bits

from sparse_perceptron import Constraints, Trainer, backends, sweep

pytestmark = needs_triton
DEVICE = "cuda" if HAS_CUDA else "cpu"


def compiled(cases):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    program = [sys.executable, Path(__file__).with_name("compile_triton.py"), json.dumps(cases)]
    return json.loads(subprocess.check_output(program, env=environment))


def test_compiles_for_four_architectures_without_spills():
    modes = [{}, {"balance": "rate", "count": "updates"}, {"balance": "rate", "stream": True, "dtype": "float32"}]
    cases = [{"architecture": sm, "rule": rule, **mode} for sm in (75, 80, 90, 100) for rule in RULES for mode in modes]
    for case, kernel in zip(cases, compiled(cases), strict=True):
        assert (kernel["target"], kernel["stack"], kernel["local"]) == (str(case["architecture"]), 0, 0), case
        assert 0 < kernel["reg"] <= 255


def test_ones_and_huge_counts_share_one_binary_and_odd_sizes_compile():
    base = {"architecture": 80, "rule": "latent"}
    counts = [{"steps": 1000}, {"steps": 1, "outputs": 1, "rows": 1}, {"steps": 2**40, "rows": 2**23}]
    sizes = [{"inputs": n} for n in (1, 3, 785, backends.TRITON_MAX_INPUTS)]
    kernels = compiled([base | case for case in counts + sizes])
    assert len({kernel["hash"] for kernel in kernels[:3]}) == 1
    assert set(kernels[2]["x_offsets"]) == {"i64"}  # 2**23 rows of 784 are more than 2**31 values
    assert all(kernel["local"] == kernel["stack"] == 0 for kernel in kernels)


def test_the_runs_of_a_sweep_keep_their_own_limits_and_seeds():
    data = problem(12, 9, 2)
    found, expected = (
        sweep(data, data, gap=[0.5, 2], keep=0.7, seeds=2, steps=5, backend=backend, device=DEVICE)
        for backend in ("triton", "torch")
    )
    pd.testing.assert_frame_equal(found, expected)


@pytest.fixture(params=["does not compile", "disagrees"])
def broken_kernel(request, monkeypatch):
    from sparse_perceptron.backends.triton_gpu import TritonBackend, self_check

    def advance(self, stop, ticks):
        if request.param == "does not compile":
            raise RuntimeError("does not compile")

    monkeypatch.setattr(TritonBackend, "advance", advance)
    monkeypatch.setattr(self_check, "_failures", {})
    return request.param


def test_a_broken_kernel_is_refused_or_passed_over(broken_kernel, monkeypatch):
    x, y = problem(10, 5, 2)
    with pytest.raises(ValueError, match=broken_kernel):
        Trainer(5, 2, backend="triton", device=DEVICE).fit(x, y, 5)
    reference = Trainer(5, 2, backend="torch", device=DEVICE).fit(x, y, 5)
    monkeypatch.setattr(backends, "preferred", lambda backend, device: "triton")
    with pytest.warns(UserWarning, match=f"{broken_kernel}.*falling back"):
        trainer = Trainer(5, 2, device=DEVICE).fit(x, y, 5)
    assert trainer.backend == "torch"
    assert same_bits(trainer, reference)


@pytest.mark.parametrize(("inputs", "form", "reason"), [(4097, lambda x: x, "4096"), (5, sparse.csr_array, "sparse")])
def test_hands_over_what_it_cannot_hold(inputs, form, reason):
    x, y = problem(4, inputs, 2)
    with pytest.warns(UserWarning, match=reason):
        trainer = Trainer(inputs, 2, Constraints(gap=1), backend="triton", device=DEVICE).fit(form(x), y, 3)
    assert trainer.backend == "torch"
