"""Where the greedy solver works, and what crosses to the host or between ranks."""

import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from pretend_gpu import pretend_gpu
from problems import KINDS, assert_same_paths, problem
from rank_worker import CASES, FAULTS
from support import needs_cuda

from sparse_perceptron import Constraints, fit_path
from sparse_perceptron.greedy import design, penalty, row_problem

BUDGETS = [2, 10]
CONSTRAINED = {"constraints": Constraints(inhibitory=0.5, keep=0.9, shared_support=True), "l2": 1}


@pytest.mark.parametrize(
    ("device", "options"), [("cuda", CONSTRAINED), ("mps", {}), ("mps", CONSTRAINED), ("cuda", {})]
)
@pytest.mark.parametrize("kind", KINDS)
def test_nothing_leaves_the_device_and_the_host_reads_few_scalars(kind, device, options, monkeypatch):
    monkeypatch.setattr(penalty, "_ENOUGH_HELD_OUT", 1)  # one fold
    x, y = (torch.tensor(part).float() for part in problem(kind, columns=20))
    weights = torch.arange(300.0) % 4
    expected = fit_path(x, y, BUDGETS, **options, sample_weight=weights)
    with pretend_gpu() as counts:
        path = fit_path(x.to(device), y.to(device), BUDGETS, **options, sample_weight=weights.to(device))
        assert {part.device.type for model in path.values() for part in model.state_dict().values()} == {device}
        assert counts["bytes down"] == 0
        assert 0 < counts["reads"] <= 4 * BUDGETS[-1]
    assert_same_paths(path, expected, x, 2e-2)


def test_mps_shortlists_as_the_cpu_does():
    """With more columns than a shortlist holds, and all alike, so that only the right slopes rank them well."""
    normal = partial(torch.randn, generator=torch.Generator().manual_seed(0))
    x = normal(300, 100) + 2 * normal(300, 1)
    y = x @ normal(100, 40)
    with pretend_gpu():
        path = fit_path(x, y, 4, l2=1, device="mps")
    assert path.objectives == pytest.approx(fit_path(x, y, 4, l2=1).objectives, rel=1e-3)


@pytest.mark.parametrize("device", ["cuda", "mps"])
@pytest.mark.parametrize("kind", ["softmax", "squared"])
def test_an_x_that_is_too_large_for_the_device_goes_through_in_blocks(kind, device, monkeypatch):
    x, y = problem(kind, 2000, 40)
    x[:, 0] += 1e9
    expected = fit_path(x, y, 3, l2=1)
    monkeypatch.setattr(design, "BLOCK_VALUES", 20_000)
    monkeypatch.setattr(row_problem, "_SHARP_VALUES", 20_000)
    monkeypatch.setattr(design, "free_bytes", lambda device: 100_000)
    with pretend_gpu() as counts:
        path = fit_path(x, y, 3, l2=1, device=device)
    assert 0 < counts["largest"] < x.size
    assert counts["bytes down"] < 1000
    assert_same_paths(path, expected, x, 2e-2)


def test_a_wide_x_is_never_copied_nor_multiplied_by_itself(monkeypatch):
    monkeypatch.setattr(design, "BLOCK_VALUES", 20_000)
    monkeypatch.setattr(design, "_ALWAYS_CACHED_BYTES", 0)
    x = torch.randn(100, 3000, generator=torch.Generator().manual_seed(0)).bfloat16()
    with torch.profiler.profile(profile_memory=True) as profile:
        model = fit_path(x, x[:, [7, 2999]] > 0, 1, l2=1)[1]
    assert model.weight.nonzero()[:, 1].tolist() == [7, 2999]
    assert 0 < max(event.self_cpu_memory_usage for event in profile.events()) <= 4 * design.BLOCK_VALUES < x.nbytes / 7


@needs_cuda
@pytest.mark.parametrize("kind", KINDS)
def test_a_real_gpu_gives_the_path_of_the_cpu(kind):
    x, y = problem(kind)
    assert_same_paths(fit_path(torch.tensor(x).cuda(), y, BUDGETS), fit_path(x, y, BUDGETS), x)


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """Of three processes, which work as a group of three and then as one of two."""
    folder, worker = tmp_path_factory.mktemp("ranks"), Path(__file__).with_name("rank_worker.py")
    processes = [subprocess.Popen([sys.executable, worker, str(rank), folder]) for rank in range(3)]
    try:
        assert [process.wait(300) for process in processes] == [0, 0, 0]
    finally:
        for process in processes:
            process.kill()
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(3)]


def test_ranks_get_the_path_of_one_process_share_their_faults_and_send_no_rows(outcomes):
    """One test, so that the processes start once under pytest-xdist too."""
    for name, (x, y, options, cuts) in CASES.items():
        paths = [outcome[name] for outcome in outcomes if name in outcome]
        assert len(paths) == len(cuts) + 1
        expected = fit_path(x, y, [1, 4], **options)
        assert_same_paths(paths[0], expected, x, 1e-2)
        assert paths[0].l2 == pytest.approx(expected.l2)
        assert all(torch.equal(path[4].weight, paths[0][4].weight) for path in paths)
    for name, (_, cause) in FAULTS.items():
        assert all(cause in outcome[name] for outcome in outcomes), name
    assert all(each["in mid-solve"] == "on one rank" and "rank 1 has nonzeros" in each["fit"] for each in outcomes)
    few, many = outcomes[0]["traffic"]
    assert 0 < many <= 1.5 * few
