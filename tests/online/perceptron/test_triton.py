"""What can be shown about the Triton kernel without a GPU, beyond the oracle tests."""

import json
import os
import subprocess
import sys
from contextlib import nullcontext
from functools import partial
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from pretend_gpu import pretend_gpu
from scipy import sparse
from support import HAS_CUDA, RULES, needs_triton, problem, same_bits

from sparse_perceptron import Constraints, Trainer, sweep
from sparse_perceptron.common.devices import resolve_device
from sparse_perceptron.online.perceptron import backends

pytestmark = needs_triton


def compiled(cases):
    program = [sys.executable, Path(__file__).with_name("compile_triton.py"), json.dumps(cases)]
    return json.loads(subprocess.check_output(program))


def is_old_triton():
    return tuple(map(int, version("triton").split(".")[:2])) < (3, 8)


def spills(kernel):
    """Older versions of Triton put a few words of the latent rule on the stack."""
    return kernel["local"] > 0 or kernel["stack"] > 64 * is_old_triton()


def test_compiles_for_four_architectures_without_spills():
    modes = [{}, {"balance": "rate", "count": "updates"}, {"balance": "rate", "stream": True, "dtype": "float32"}]
    cases = [{"architecture": 80, "rule": rule, **mode} for rule in RULES for mode in modes]
    cases += [{"architecture": sm, "rule": rule} for sm in (75, 90, 100) for rule in RULES]
    cases += [{"architecture": 80, "rule": "paper", "runs": 104}]
    for case, kernel in zip(cases, compiled(cases), strict=True):
        assert kernel["target"] == str(case["architecture"])
        assert not spills(kernel), case
        assert 0 < kernel["reg"] <= 255


def test_ones_and_huge_counts_share_one_binary_and_odd_sizes_compile():
    base = {"architecture": 80, "rule": "latent"}
    counts = [{"steps": 1000}, {"steps": 1, "outputs": 1, "rows": 1}, {"steps": 2**40, "rows": 2**23}]
    sizes = [{"inputs": n} for n in (1, 3, 785, backends.TRITON_MAX_INPUTS)]
    kernels = compiled([base | case for case in counts + sizes])
    assert len({kernel["hash"] for kernel in kernels[:3]}) == 1
    assert set(kernels[2]["x_offsets"]) == {"i64"}  # 2**23 rows of 784 are more than 2**31 values
    assert not any(map(spills, kernels))


@pytest.mark.simulated
@pytest.mark.parametrize("n", [17, 32])
def test_a_score_of_exactly_zero_splits_no_warp(n, simulator):
    """A fused multiply-add once made it +e in half of a warp, and -e in the other half."""
    trainer, x = Trainer(n, 1, Constraints(gap=2.5), backend="triton", device="cpu"), np.zeros((1, n), np.float32)
    weight = trainer._learner.state.weights.weight.zero_()
    weight[..., 0], weight[..., 16], x[0, [0, 16]] = 2.5, -2.5, 0.1
    assert trainer.partial_fit(x, [1]).updates.tolist() == [1]
    assert simulator["shuffles"] > simulator["divergent_branches"] == 0


@pytest.mark.simulated
@pytest.mark.parametrize(("rule", "n", "dtype"), [("paper", 784, np.uint8), ("latent", 4096, np.float32)])
def test_the_order_of_the_warps_changes_no_bit(rule, n, dtype):
    from ptx import ORDERS, simulated_gpu

    x, y = problem(30, n, 2)
    results = []
    for order in ORDERS:
        with simulated_gpu(order=order):
            results.append(Trainer(n, 2, Constraints(gap=1), rule, 0, "cpu", "triton").fit(x.astype(dtype), y, 50))
    assert all(same_bits(results[0], other) for other in results[1:])
    reference = Trainer(n, 2, Constraints(gap=1), rule, 0, "cpu", "torch").fit(x.astype(dtype), y, 50)
    torch.testing.assert_close(results[0].model.weight, reference.model.weight, rtol=1e-3, atol=1e-4)


@pytest.mark.simulated
def test_the_runs_of_a_sweep_keep_their_own_limits_and_bits_when_they_share_rows(monkeypatch, simulator):
    from sparse_perceptron.online.perceptron import triton as triton_gpu

    data = problem(30, 21, 2)
    swept = partial(sweep, data, data, gap=[0.5, 1, 2], keep=0.7, seeds=2, steps=40, device="cpu")
    alone, warps = swept(backend="triton"), simulator["warps"]
    pd.testing.assert_frame_equal(alone, swept(backend="torch"))
    monkeypatch.setattr(triton_gpu, "_FEWEST_PAIRED_LANES", 1)
    pd.testing.assert_frame_equal(swept(backend="triton"), alone, check_exact=True)
    assert simulator["warps"] - warps < warps


def test_the_interpreter_runs_it_too():
    program = (
        "import numpy as np, torch; from sparse_perceptron import *; x = np.arange(80, dtype=np.uint8).reshape(10, 8); "
        "torch.testing.assert_close(*(Trainer(8, 2, Constraints(gap=1), device='cpu', backend=name)"
        ".fit(x, np.arange(10) % 2, 12).model.weight for name in ('triton', 'torch')))"
    )
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    result = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    if is_old_triton() and "only 0-dimensional arrays can be converted" in result.stderr:
        pytest.skip("this Triton's interpreter calls int() on a loop's bound, an array, which NumPy 2.4 refuses")
    assert result.returncode == 0, result.stderr


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(backends, "preferred", lambda backend, device: "triton" if backend == "auto" else backend)


@pytest.fixture(params=["does not compile", "disagrees"])
def broken_kernel(request, monkeypatch):
    from sparse_perceptron.online.perceptron.triton import TritonBackend, self_check

    def advance(self, stop, ticks):
        if request.param == "does not compile":
            raise RuntimeError("does not compile")

    monkeypatch.setattr(TritonBackend, "advance", advance)
    monkeypatch.setattr(self_check, "_failures", {})
    return request.param


@pytest.mark.simulated
def test_the_self_check_forgets_a_lack_of_memory_and_passes_a_short_fit(monkeypatch):
    from sparse_perceptron.online.perceptron.triton import TritonBackend, self_check

    monkeypatch.setattr(self_check, "_failures", {})
    trainer = Trainer(5, 2, Constraints(sparsity=0.5), "latent", backend="triton", device="cpu")
    with (
        mock.patch.object(TritonBackend, "advance", side_effect=torch.OutOfMemoryError),
        pytest.raises(torch.OutOfMemoryError),
    ):
        trainer.fit(*problem(10, 5, 2), 3)
    assert trainer.fit(*problem(10, 5, 2), 3).backend == "triton"


@pytest.mark.simulated
def test_the_self_check_sees_the_kernel_for_pairs(monkeypatch):
    from sparse_perceptron.online.perceptron import triton as triton_gpu
    from sparse_perceptron.online.perceptron.triton import TritonBackend, self_check

    data, advance = problem(30, 21, 2), TritonBackend.advance
    swept = partial(sweep, data, data, gap=[0.5, 1], keep=0.7, seeds=1, steps=4, device="cpu", backend="triton")
    monkeypatch.setattr(self_check, "_failures", {})
    monkeypatch.setattr(
        TritonBackend, "advance", lambda self, *rest: self._program_lanes.shape[1] > 1 or advance(self, *rest)
    )
    swept()
    monkeypatch.setattr(triton_gpu, "_FEWEST_PAIRED_LANES", 1)
    with pytest.raises(ValueError, match="disagrees"):
        swept()


@pytest.mark.simulated
def test_a_broken_kernel_is_refused_or_passed_over(broken_kernel, as_on_a_gpu):
    x, y = problem(10, 5, 2)
    with pytest.raises(ValueError, match=broken_kernel):
        Trainer(5, 2, backend="triton", device="cpu").fit(x, y, 5)
    with pytest.warns(UserWarning, match=f"{broken_kernel}.*falling back"):
        trainer = Trainer(5, 2, device="cpu").fit(x, y, 5)
    assert trainer.backend == "numba"
    assert same_bits(trainer, Trainer(5, 2, backend="numba").fit(x, y, 5))


@pytest.mark.simulated
@pytest.mark.parametrize(
    ("inputs", "form", "batch_size", "reason"),
    [(4097, np.asarray, 1, "4096"), (5, sparse.csr_array, 1, "sparse"), (5, np.asarray, 2, "mini-batches")],
)
def test_hands_over_what_it_cannot_hold(inputs, form, batch_size, reason, as_on_a_gpu):
    x, y = problem(4, inputs, 2)

    def fitted(backend):
        return Trainer(inputs, 2, backend=backend, device="cpu").fit(form(x), y, 4, batch_size=batch_size)

    with pytest.warns(UserWarning, match=reason):
        assert fitted("triton").backend == "torch"
    assert fitted("auto").backend == "numba"


def test_auto_keeps_small_streams_and_rocm_on_the_cpu(as_on_a_gpu, monkeypatch):
    assert Trainer(5, 2, device="cpu").partial_fit(np.ones((1, 5)), [1]).backend == "numba"
    monkeypatch.undo()
    assert backends.preferred("auto", torch.device("cuda")) == "triton"
    monkeypatch.setattr(torch.version, "hip", "6.0")
    assert backends.preferred("auto", torch.device("cuda")) == "numba"


@pytest.mark.skipif(HAS_CUDA, reason="needs a device that fails")
def test_auto_passes_over_a_card_that_runs_no_kernel(monkeypatch):
    def no_image(*arguments, **options):
        raise RuntimeError("CUDA error: no kernel image is available")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 5)
    monkeypatch.setattr(torch, "ones", no_image)
    with pytest.warns(UserWarning, match="no kernel image"):
        assert resolve_device("auto", "auto").type == "cpu"


def test_the_cpus_kernel_hands_the_model_back_on_the_device():
    x, y = problem(20, 5, 2)
    expected = Trainer(5, 2, device="cpu").fit(sparse.csr_array(x), y, 50).partial_fit(x, y)
    with nullcontext() if HAS_CUDA else pretend_gpu():
        trainer = Trainer(5, 2, device="cuda").fit(sparse.csr_array(x), y, 50).partial_fit(x, y)
        assert same_bits(trainer, expected)
        assert trainer.model.weight.is_cuda and trainer.predict(x).is_cuda


def test_running_out_of_gpu_memory_gets_one_line(command, monkeypatch):
    def full(*arguments, **options):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB.\nSee the documentation")

    monkeypatch.setattr(Trainer, "fit", full)
    status, _, errors = command("train --dataset mnist")
    assert (status, errors.count("\n")) == (2, 1)
    assert "--device cpu" in errors
