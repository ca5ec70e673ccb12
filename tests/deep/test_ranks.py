"""Two Gloo ranks, with copies of the network or with shards of it."""

import os

import pytest
import torch
from torch import distributed, nn
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.tensor import DTensor, Shard

from sparse_perceptron import Constraints
from sparse_perceptron.deep import Sparsifier

X = torch.randn(16, 12, generator=torch.Generator().manual_seed(0))
CASES = {
    "sparsity": (Constraints(sparsity=0.96), {"shape": "smooth"}),
    "gap and signs": (Constraints(gap=2, inhibitory=0.3), {}),
    "pattern": (Constraints(sparsity=0.6), {"pattern": "2:4", "scope": "layer"}),
    "ties, attached first": (Constraints(sparsity=0.5), {"ramp": 0}),
}


def network(seed=0):
    """Its rows split unevenly, and one rank has none of the last layer."""
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(12, 16), nn.Tanh(), nn.Linear(16, 4), nn.Linear(4, 7), nn.Linear(7, 1))


def train(net, sparsifier, optimizer, steps, x=X):
    for _ in range(steps):
        optimizer.zero_grad()
        (net(x) - x[:, :1]).square().mean().backward()
        optimizer.step()
        with torch.no_grad():
            net(x)  # which leaves the parameters gathered
        sparsifier.step()


def started(case, shard=lambda net: None):
    net, (constraints, options) = network(), CASES[case]
    if "attached first" in case:
        net[0].weight.data = net[0].weight.data.sign() / 5
    else:
        shard(net)
    sparsifier = Sparsifier(net, constraints, 12, **options)
    if "attached first" in case:
        shard(net)
    # Over Gloo, the FSDP of torch 2.8 gives gradients of another scale. Without its eps, Adam is blind to that.
    return net, sparsifier, torch.optim.AdamW(net.parameters(), 0.02, eps=1e-30)


def finished(net, sparsifier):
    sparsifier.finish()
    weights = [each.full_tensor() if isinstance(each, DTensor) else each.detach() for each in net.parameters()]
    return weights, sparsifier.report()["zeros"].tolist()


def states_of(net, optimizer):
    return dict(zip(["model", "optimizer"], get_state_dict(net, optimizer), strict=True))


def refusal(make):
    with pytest.raises(ValueError, match="shard") as error:
        Sparsifier(make(), Constraints(), 1, pattern="2:4")
    return str(error.value)


def run_rank(rank, folder):
    distributed.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    mesh, results = init_device_mesh("cpu", (2,)), {}

    def shard(net):
        fully_shard(net[0], mesh=mesh)
        fully_shard(net, mesh=mesh, ignored_params={net[3].weight})  # which both ranks then hold whole

    for case in CASES:
        net, sparsifier, optimizer = started(case, shard)
        train(net, sparsifier, optimizer, 5)
        checkpoint.save(states_of(net, optimizer), checkpoint_id=f"{folder}/{case}")
        train(net, sparsifier, optimizer, 7)
        results[case] = finished(net, sparsifier)

    net, sparsifier, optimizer = started("sparsity", shard)
    states = states_of(net, optimizer)
    checkpoint.load(states, checkpoint_id=f"{folder}/sparsity")
    set_state_dict(net, optimizer, model_state_dict=states["model"], optim_state_dict=states["optimizer"])
    train(net, sparsifier, optimizer, 7)
    results["resumed"] = finished(net, sparsifier)

    for ramp in (0, 0.6):
        net = network(seed=rank)
        sparsifier = Sparsifier(net, Constraints(sparsity=0.8, inhibitory=0.3), 100, ramp=ramp)
        wrapped = nn.parallel.DistributedDataParallel(net)
        train(wrapped, sparsifier, torch.optim.Adam(net.parameters(), 0.02), 62, X[rank::2])
        results[ramp] = finished(net, sparsifier)

    results["split groups"] = refusal(
        lambda: fully_shard(nn.Linear(12, 4), mesh=mesh, shard_placement_fn=lambda each: Shard(each.ndim - 1))
    )
    results["flat"] = refusal(lambda: FullyShardedDataParallel(network(), device_id=torch.device("cpu")))
    torch.save(results, f"{folder}/{rank}.pt")
    distributed.barrier()
    os._exit(0)  # torch's wrappers keep the group's threads, and one that outlives Python may abort the process


@pytest.mark.filterwarnings("ignore:.*pattern does not fit")
def test_two_ranks(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    torch.multiprocessing.spawn(run_rank, (tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    for case in CASES:
        net, sparsifier, optimizer = started(case)
        train(net, sparsifier, optimizer, 12)
        weights, zeros = finished(net, sparsifier)
        assert first[case][1] == second[case][1] == zeros, case
        assert all(torch.equal(a == 0, b == 0) for a, b in zip(first[case][0], weights, strict=True)), case
        torch.testing.assert_close(first[case][0], weights)
    torch.testing.assert_close(first["resumed"], first["sparsity"], rtol=0, atol=0)
    for ramp in (0, 0.6):
        torch.testing.assert_close(first[ramp], second[ramp], rtol=0, atol=0)
        assert sum(first[ramp][1]) >= 0.8 * 291
    assert "no multiple of 4" in first["split groups"] and "FullyShardedDataParallel" in first["flat"]
