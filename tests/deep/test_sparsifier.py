import copy
import io

import pytest
import torch
from torch import distributed, nn

from sparse_perceptron import Constraints
from sparse_perceptron.deep.sparsifier import Sparsifier


def network(seed=0):
    torch.manual_seed(seed)
    layers = nn.Conv2d(4, 6, 3, groups=2), nn.ReLU(), nn.Flatten(), nn.Linear(24, 16), nn.ReLU(), nn.Linear(16, 3)
    return nn.Sequential(*layers)


def weights(net):
    return [net[index].weight for index in (0, 3, 5)]


def zeros(net):
    return (torch.cat([weight.flatten() for weight in weights(net)]) == 0).double().mean().item()


def train(net, sparsifier, steps, optimizer=None, seed=0):
    optimizer = optimizer or torch.optim.Adam(net.parameters(), 0.005)
    x = torch.randn(64, 4, 4, 4, generator=torch.Generator().manual_seed(seed))
    for _ in range(steps):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(net(x), x[:, :3, 1, 1].argmax(1))
        loss.backward()
        optimizer.step()
        sparsifier.step()
    return loss.item()


def same(first, second):
    return all(torch.equal(a, b) for a, b in zip(first.parameters(), second.parameters(), strict=True))


@pytest.mark.parametrize(
    "constraints",
    [Constraints(sparsity=0.8), Constraints(gap=2.5), Constraints(gap=2, sparsity=0.7, inhibitory=0.5)],
    ids=repr,
)
def test_learns_and_finishes_with_plain_modules_within_the_constraints(constraints):
    net = network()
    classes, keys, optimizer = list(map(type, net)), list(net.state_dict()), torch.optim.Adam(net.parameters(), 0.005)
    sparsifier = Sparsifier(net, constraints, 200)
    assert train(net, sparsifier, 200, optimizer) < 0.2
    sparsifier.finish()
    assert (list(map(type, net)), list(net.state_dict())) == (classes, keys)
    assert zeros(net) >= (constraints.sparsity or 0.6)
    for weight in weights(net):
        assert weight[weight != 0].abs().min() >= (constraints.gap or 0) * weight.abs().mean()
    if constraints.inhibitory:
        by_input = [*net[0].weight.view(2, 3, 2, 9).transpose(1, 2).reshape(4, -1), *net[3].weight.T]
        assert all((outgoing >= 0).all() or (outgoing <= 0).all() for outgoing in by_input)
    with pytest.raises(RuntimeError, match="finished"):
        sparsifier.step()


def test_projection_and_gradient_by_hand():
    layer = nn.Linear(4, 1, bias=False)
    hidden = layer.weight
    hidden.data = torch.tensor([[0.1, -0.2, -0.3, 0.9]])
    Sparsifier(layer, Constraints(sparsity=0.5), 1, ramp=0)
    assert torch.equal(layer.weight, torch.tensor([[0, 0, -0.4, 0.9]]))
    layer(torch.tensor([1.0, 2, 3, 4])).backward()
    assert hidden.grad.tolist() == [[1, 2, 3, 4]]


def test_chosen_layers_and_given_signs():
    net, untouched = network(), network()
    Sparsifier(net, Constraints(signs=[1, -1] * 12), 10, layers=["3"]).finish()
    assert torch.equal(net[5].weight, untouched[5].weight)
    assert torch.equal(net[3].weight[:, ::2], untouched[3].weight[:, ::2].clamp(min=0))
    assert torch.equal(net[3].weight[:, 1::2], untouched[3].weight[:, 1::2].clamp(max=0))


def test_a_checkpoint_resumes_with_the_same_bits():
    def start(seed):
        net = network(seed)
        return net, Sparsifier(net, Constraints(sparsity=0.9, inhibitory=0.3), 100), torch.optim.Adam(net.parameters())

    (net, sparsifier, optimizer), (resumed, resumed_sparsifier, resumed_optimizer) = start(0), start(1)
    train(net, sparsifier, 45, optimizer)
    file = io.BytesIO()
    torch.save([net.state_dict(), optimizer.state_dict(), sparsifier.state_dict()], file)
    states = torch.load(io.BytesIO(file.getvalue()))
    resumed.load_state_dict(states[0])
    resumed_optimizer.load_state_dict(states[1])
    resumed_sparsifier.load_state_dict(states[2])
    train(net, sparsifier, 55, optimizer)
    train(resumed, resumed_sparsifier, 55, resumed_optimizer)
    assert same(net, resumed)


def test_a_deep_copy_outlives_the_finish_of_its_original():
    net = network()
    sparsifier = Sparsifier(net, Constraints(sparsity=0.9), 50)
    train(net, sparsifier, 20)
    twin, twin_sparsifier = copy.deepcopy((net, sparsifier))
    for pair in ((net, sparsifier), (twin, twin_sparsifier)):
        train(*pair, 30)
        pair[1].finish()
    assert same(net, twin)


def test_tied_weights_stay_tied():
    net = nn.Sequential(nn.Embedding(10, 8), nn.Linear(8, 10))
    net[1].weight = net[0].weight
    sparsifier = Sparsifier(net, Constraints(sparsity=0.75), 1, ramp=0)
    before = net(torch.arange(10))
    sparsifier.finish()
    assert net[0].weight is net[1].weight
    assert (net[0].weight == 0).sum() == 60
    assert torch.equal(net(torch.arange(10)), before)


def test_autocast_and_compile():
    net, eager = network(), network()
    sparsifier = Sparsifier(net, Constraints(sparsity=0.8), 40)
    loss = train(torch.compile(net, fullgraph=True, backend="aot_eager"), sparsifier, 40)
    assert loss == pytest.approx(train(eager, Sparsifier(eager, Constraints(sparsity=0.8), 40), 40), abs=1e-4)
    optimizer = torch.optim.Adam(net.parameters(), 0.005)
    for _ in range(80):
        with torch.autocast("cpu", dtype=torch.bfloat16):
            later = train(net, sparsifier, 1, optimizer)
    sparsifier.finish()
    assert later < loss
    assert zeros(net) >= 0.8


def run_rank(rank, folder):
    distributed.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    net = network(seed=rank)
    sparsifier = Sparsifier(net, Constraints(sparsity=0.8, inhibitory=0.3), 40)
    train(nn.parallel.DistributedDataParallel(net), sparsifier, 40, seed=rank)
    sparsifier.finish()
    torch.save(net, f"{folder}/{rank}.pt")
    distributed.destroy_process_group()


def test_two_ranks_end_with_the_same_weights(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    torch.multiprocessing.spawn(run_rank, (tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt", weights_only=False) for rank in (0, 1))
    assert same(first, second)
    assert zeros(first) >= 0.8


@pytest.mark.parametrize(
    ("constraints", "options", "cause"),
    [
        (Constraints(margin=0.5, gap=1), {}, "margin"),
        (Constraints(threshold=0), {}, "threshold"),
        (Constraints(keep=0.5), {}, "keep"),
        (Constraints(gap=[1, 2]), {}, "one gap"),
        (Constraints(), {}, "empty"),
        (Constraints(signs=[1] * 4), {}, "layer '3' has 24"),
        (Constraints(gap=1), {"layers": ["nine"]}, "not part"),
        (Constraints(gap=1), {"layers": ["1"]}, "ReLU has no Linear"),
    ],
)
def test_refusals_leave_the_network_alone(constraints, options, cause):
    net = network()
    with pytest.raises(ValueError, match=cause):
        Sparsifier(net, constraints, 10, **options)
    assert list(net.state_dict()) == list(network().state_dict())


def test_damps_the_gradient_behind_zeros_only_at_high_sparsity():
    layer = nn.Linear(40, 1, bias=False)
    hidden = layer.weight
    hidden.data = torch.arange(1.0, 41)[None]
    Sparsifier(layer, Constraints(sparsity=0.95), 1, ramp=0, shape="smooth")
    assert layer.weight[0, -3:].tolist() == [0, 8, 16]
    layer(torch.ones(40)).backward()
    assert hidden.grad[0, -3:].tolist() == [0.5, 1, 1]
