import copy
import io

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from sparse_perceptron import Constraints
from sparse_perceptron.deep.cuts import Sizes, kth_smallest
from sparse_perceptron.deep.shards import Shard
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


@pytest.mark.parametrize(("sparsity", "behind_zeros"), [(0.9, 1), (0.95, 0.5)])
def test_damps_the_gradient_behind_zeros_only_at_high_sparsity(sparsity, behind_zeros):
    layer = nn.Linear(40, 1, bias=False)
    layer.weight.data = torch.arange(1.0, 41)[None]
    sparsifier = Sparsifier(layer, Constraints(sparsity=sparsity), 1, ramp=0, shape="smooth")
    assert layer.weight[layer.weight != 0][:2].tolist() == [8, 16]
    layer(torch.ones(40)).backward()
    torch.optim.SGD(layer.parameters(), 1).step()
    assert sparsifier.state_dict()["hidden_0"][0, [9, 39]].tolist() == [10 - behind_zeros, 39]


@given(st.data(), st.sampled_from([torch.float32, torch.float64, torch.bfloat16]))
def test_the_kth_size_is_that_of_sorting(data, dtype):
    sizes = st.lists(st.sampled_from([0, 1, 1 + 1e-7]) | st.floats(0, 2.0**100, width=32), min_size=1, max_size=20)
    parts = [torch.tensor(each, dtype=dtype)[None] for each in data.draw(st.lists(sizes, min_size=1, max_size=3))]
    most = [data.draw(st.integers(1, part.numel())) for part in parts]
    offered = sorted(size for part, limit in zip(parts, most, strict=True) for size in sorted(part[0].tolist())[:limit])
    count = data.draw(st.integers(1, len(offered)))
    assert kth_smallest([Sizes(part, Shard(part, None)) for part in parts], count, most) == offered[count - 1]
