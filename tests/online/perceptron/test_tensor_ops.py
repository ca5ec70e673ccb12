"""The tensor step compiles whole, stays on its device, and replays as a graph."""

import contextlib
import functools

import pytest
import torch
from scipy import sparse
from support import HAS_CUDA, RULES, needs_cuda, problem
from torch._subclasses import FakeTensorMode

from sparse_perceptron import Constraints, Trainer
from sparse_perceptron.data.batch import checked
from sparse_perceptron.online.perceptron import PERCEPTRON_RULES
from sparse_perceptron.online.perceptron import torch as tensor_ops
from sparse_perceptron.online.perceptron.torch import TensorBackend, scalar_tensor
from sparse_perceptron.online.perceptron.torch.step import step
from sparse_perceptron.online.perceptron.types import map_tensors
from sparse_perceptron.online.schedule import Schedule

MODES = [
    {},
    {"balance": "rate", "count": "updates", "batch_size": 4},
    {"balance": "rate", "stream": True, "form": sparse.csr_array},
]


def job_and_state(rule, device="cpu", stream=False, form=lambda x: x, **schedule):
    x, y = problem(50, 33, 3)
    constraints = Constraints(gap=1.5, inhibitory=0.4, margin=0.3, sparsity=0.5 if rule == "latent" else None)
    learner = Trainer(33, 3, constraints, rule, device=device)._learner
    job = learner._bank.job(1 / 255, Schedule(50, **schedule), stream=stream)
    data = learner._bank.data(learner.prepared(checked(form(x), y, None, 33)), job)
    return job._replace(plan=job.plan._replace(period=min(job.plan.period, 8))), data, learner.state


def opened(job, data, state, compiled):
    backend = TensorBackend(job, state, compiled=compiled)
    backend.feed(data)
    return backend


def advanced(backend, stop, ticks):
    backend.advance(stop, ticks)
    return backend.state


@pytest.mark.filterwarnings("error:torch.compile failed", "error:no CUDA graph")
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
@pytest.mark.parametrize("rule", RULES)
def test_compiled_equals_eager(rule, device, monkeypatch):
    if (rule, device) == ("latent", "cpu"):  # traced alike, but spared most of a minute in the C++ compiler
        monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend="aot_eager"))
    with contextlib.suppress(AttributeError):  # probing the processor takes several builds; torch 2.8 has no choice
        monkeypatch.setattr("torch._inductor.config.cpp.vec_isa_ok", True)
        monkeypatch.setattr("torch._inductor.config.cpp.simdlen", 1)
        monkeypatch.setattr("torch._inductor.config.cpp_cache_precompile_headers", False)  # one build cannot repay it
        monkeypatch.setattr("torch._inductor.config.compile_threads", 1)
    job, data, state = job_and_state(rule, device)
    found = advanced(opened(job, data, state, True), 40, 40)
    expected = advanced(opened(job, data, state, False), 40, 40)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)
    assert expected.counters.updates.min() > 5


@pytest.mark.parametrize("mode", MODES, ids=str)
@pytest.mark.parametrize("rule", RULES)
def test_one_graph_and_no_recompiling(rule, mode, monkeypatch):
    graphs = []
    torch.compiler.reset()
    counting = torch.compile(step, fullgraph=True, backend=lambda graph, inputs: graphs.append(graph) or graph)
    monkeypatch.setattr(tensor_ops, "_compiled_step", lambda *variant: counting)
    job, data, state = job_and_state(rule, **mode)
    backend = opened(job, data, state, True)
    backend.advance(5, 5)
    backend.advance(9, 3)
    assert backend.compiled
    assert len(graphs) == 1


@pytest.mark.skipif(torch.__version__ < "2.9" and not HAS_CUDA, reason="its fake CUDA tensors need a driver")
@pytest.mark.parametrize("mode", MODES, ids=str)
@pytest.mark.parametrize("rule", RULES)
def test_runs_on_fake_cuda_tensors(rule, mode):
    """Fake tensors hold no values, so reading one on the host raises, as does mixing in a CPU tensor."""
    job, data, state = job_and_state(rule, **mode)
    with FakeTensorMode():
        cuda = torch.device("cuda", 0)
        job, data, state = (
            map_tensors(lambda part: torch.empty(part.shape, dtype=part.dtype, device=cuda), parts)
            for parts in (job, data, state)
        )
        job = job._replace(rates=job.rates._make(scalar_tensor(rate, cuda) for rate in job.rates))
        after = step(PERCEPTRON_RULES[rule], job, data, state, scalar_tensor(9, cuda), torch.arange(33, device=cuda))
    for new, old in zip((*after.weights, *after.counters), (*state.weights, *state.counters), strict=True):
        assert (new.device, new.shape, new.dtype) == (cuda, old.shape, old.dtype)


def test_without_a_compiler_it_runs_eagerly(monkeypatch):
    def no_compiler(*arguments):
        raise RuntimeError("no C++ compiler")

    monkeypatch.setattr(tensor_ops, "_compiled_step", lambda *variant: no_compiler)
    job, data, state = job_and_state("paper")
    with pytest.warns(UserWarning, match="runs eagerly: no C"):
        found = advanced(opened(job, data, state, True), 9, 9)
    torch.testing.assert_close(found, advanced(opened(job, data, state, False), 9, 9), rtol=0, atol=0)


def test_graph_replay_keeps_count(monkeypatch):
    """The bookkeeping around a CUDA graph, with a stand-in whose replay runs the recorded ticks again."""
    job, data, state = job_and_state("latent")
    backend, replays = opened(job, data, state, False), []

    class StandIn:
        def replay(self):
            replays.append(backend._graph._run_in_place(backend._tick))

    monkeypatch.setattr(torch.cuda, "CUDAGraph", StandIn)
    for name in ("device", "graph", "Stream"):
        monkeypatch.setattr(torch.cuda, name, lambda *arguments, **options: contextlib.nullcontext())
    backend._wants_graph = True
    first = advanced(backend, 20, 37)
    found = advanced(backend, 50, 17)
    assert len(replays) == 37 // tensor_ops.GRAPH_TICKS + 1
    assert first.counters.done.unique().tolist() == [20]
    torch.testing.assert_close(found, advanced(opened(job, data, state, False), 37, 37), rtol=0, atol=0)
