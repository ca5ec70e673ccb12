"""Which weights a Sparsifier reaches, their signs and patterns, and the damage that it must not do."""

import copy

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from sparse_perceptron import Constraints
from sparse_perceptron.deep import Sparsifier

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X = torch.randn(8, 5, 8, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


class Recurrent(nn.Module):
    def __init__(self, kind, width=16, **options):
        super().__init__()
        self.rnn, self.out = kind(8, 16, batch_first=True, **options), nn.Linear(width, 4)

    def forward(self, x):
        return self.out(self.rnn(x)[0])


class Own(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.cell = nn.Embedding(200, 8, sparse=True), nn.GRUCell(8, 8)
        self.matrix, self.norm = nn.Parameter(0.3 * torch.randn(8, 8)), nn.LayerNorm((5, 8))

    def forward(self, x):
        return self.cell(self.norm(x + self.words(torch.arange(5)))[:, 0] @ self.matrix)


def mlp():
    return nn.Sequential(nn.Linear(8, 32), nn.BatchNorm1d(5), nn.ReLU(), nn.Linear(32, 4), nn.BatchNorm1d(5))


def train(net, sparsifier, steps, after_each=lambda: None):
    optimizer = torch.optim.SGD(net.parameters(), 0.1)
    for _ in range(steps):
        optimizer.zero_grad()
        (net(X) - 1).square().mean().backward()
        optimizer.step()
        sparsifier.step()
        after_each()


def zeros(*weights):
    return (torch.cat([weight.flatten() for weight in weights]) == 0).double().mean().item()


def obeys_dale(*readers):
    outgoing = torch.cat(readers)
    return not ((outgoing > 0).any(0) & (outgoing < 0).any(0)).any() and (outgoing < 0).any()


def at_once(net, constraints, **options):
    sparsifier = Sparsifier(net, constraints, 1, ramp=0, **options)
    sparsifier.finish()
    return sparsifier


NETWORKS = {
    "lstm": lambda: Recurrent(nn.LSTM, num_layers=2),
    "transformer": lambda: nn.TransformerEncoderLayer(8, 2, 32, 0.0, batch_first=True),
    "own": Own,
}


@pytest.mark.parametrize("shape", ["gap", "smooth"])
@pytest.mark.parametrize("make", NETWORKS.values(), ids=NETWORKS)
def test_every_matrix_is_reached_and_none_is_erased(make, shape):
    net = make()
    order, keys = list(net.parameters()), list(net.state_dict())
    sparsifier = Sparsifier(net, Constraints(sparsity=0.9), 25, shape=shape)
    assert all(a is b for a, b in zip(net.parameters(), order, strict=True))
    train(net, sparsifier, 25)
    during = copy.deepcopy(net)(X)
    sparsifier.finish()
    torch.testing.assert_close(net(X), during)
    matrices = {name: each for name, each in net.named_parameters() if each.ndim > 1 and "norm" not in name}
    assert 0.9 <= zeros(*matrices.values()) < 0.905
    assert all(0.5 < zeros(each) <= 0.98 for each in matrices.values())
    assert list(net.state_dict()) == keys
    report = sparsifier.report().query("constrained")
    assert report["zeros"].to_dict() == {name: int((each == 0).sum()) for name, each in matrices.items()}


def test_what_is_left_out_stays_as_it_is_and_is_reported():
    net = nn.Sequential(*(nn.Linear(8, 8) for _ in range(5)))
    net[0].requires_grad_(False)
    nn.utils.parametrizations.weight_norm(net[3])
    before = copy.deepcopy(net)
    with pytest.raises(ValueError, match="already parametrised.*exclude="):
        at_once(net, Constraints(sparsity=0.5))
    report = at_once(net, Constraints(sparsity=0.5), exclude=["1", "2.weight", net[3]]).report()
    assert [torch.equal(a.weight, b.weight) for a, b in zip(net, before, strict=True)] == [True] * 4 + [False]
    assert report["why"].tolist() == ["frozen", *["excluded"] * 4, ""]


@pytest.mark.parametrize("kind", [nn.RNN, nn.GRU, nn.LSTM])
def test_a_recurrent_unit_has_one_sign(kind):
    net = Recurrent(kind, 32, num_layers=2, bidirectional=True)
    sparsifier = Sparsifier(net, Constraints(inhibitory=0.25), 5)
    train(net, sparsifier, 5)
    sparsifier.finish()
    rnn = net.rnn
    assert obeys_dale(rnn.weight_ih_l0, rnn.weight_ih_l0_reverse)
    for units, suffix in ((slice(16), ""), (slice(16, 32), "_reverse")):
        above = rnn.weight_ih_l1[:, units], rnn.weight_ih_l1_reverse[:, units]
        assert obeys_dale(getattr(rnn, f"weight_hh_l0{suffix}"), *above)
        assert obeys_dale(getattr(rnn, f"weight_hh_l1{suffix}"), net.out.weight[:, units])
        assert (getattr(rnn, f"weight_hh_l1{suffix}").sum(0) < 0).sum() == 4


@pytest.mark.parametrize("is_told", [False, True])
def test_layers_that_read_the_same_units(is_told):
    net = nn.ModuleDict({"loop": nn.Linear(30, 30), "out": nn.Linear(30, 9), "gru": nn.GRU(30, 7)})
    at_once(net, Constraints(inhibitory=0.4), same_units=[["loop", net.out], ["out", "gru.weight_ih_l0"]] * is_told)
    assert obeys_dale(net.loop.weight, net.out.weight, net.gru.weight_ih_l0) == is_told


def test_dales_law_spares_embeddings_and_what_is_excluded():
    net = nn.Sequential(nn.Embedding(50, 30), nn.Linear(30, 30), nn.Linear(30, 30))
    with pytest.warns(UserWarning, match="0.weight: no signs fit"):
        at_once(net, Constraints(inhibitory=0.4), exclude="2")
    assert [obeys_dale(layer.weight) for layer in net] == [False, True, False]


@pytest.mark.parametrize(("pattern", "live", "group"), [("2:4", 2, 4), ("1:8", 1, 8)])
def test_a_pattern_keeps_the_largest_of_each_group_of_inputs(pattern, live, group):
    net = nn.ModuleList([nn.Linear(16, 3), nn.Conv2d(8, 2, 3), nn.Linear(3, 8)])
    before = copy.deepcopy(net)
    with pytest.warns(UserWarning, match="2.weight: the pattern does not fit"):
        at_once(net, Constraints(), pattern=pattern)
    for layer, dense in zip(net[:2], before, strict=False):
        found, was = (each.weight.movedim(1, -1).reshape(-1, group) for each in (layer, dense))
        assert torch.equal(found, was * (was.abs() >= was.abs().topk(live).values[:, -1:]))


@pytest.mark.parametrize("shape", ["gap", "smooth"])
def test_equal_magnitudes_do_not_erase_a_layer(shape):
    layer = nn.Linear(16, 16)
    layer.weight.data = layer.weight.data.sign() * 0.125
    at_once(layer, Constraints(sparsity=0.5), shape=shape)
    assert set(layer.weight.abs().flatten().tolist()) == {0, 0.125}
    assert zeros(layer.weight) == 0.5
    assert layer.weight.any(0).all() and layer.weight.any(1).all()


def test_equal_magnitudes_obey_a_pattern():
    layer = nn.Linear(8, 1)
    nn.init.ones_(layer.weight)
    at_once(layer, Constraints(), pattern="2:4")
    assert layer.weight.tolist() == [[1, 1, 0, 0] * 2]


def test_a_layer_of_small_weights_keeps_its_floor():
    net = nn.Sequential(nn.Linear(40, 40), nn.Linear(40, 40))
    net[1].weight.data *= 1e-3
    at_once(net, Constraints(sparsity=0.9))
    assert [int(layer.weight.count_nonzero()) for layer in net] == [280, 40]


def test_warnings_of_damage():
    with pytest.warns(UserWarning, match="before the ramp ends at 60"):
        Sparsifier(mlp(), Constraints(sparsity=0.9), 100).finish()
    with pytest.warns(UserWarning, match="weight ended without any weight"):
        at_once(nn.Linear(4, 4), Constraints(gap=50))


@pytest.mark.parametrize("how", ["before", "after", "over the state"])
def test_an_average_can_be_finished(how):
    net = mlp()
    average = AveragedModel(net, multi_avg_fn=get_ema_multi_avg_fn(0.5))
    sparsifier = Sparsifier(net, Constraints(sparsity=0.8, inhibitory=0.3), 40)
    if how != "before":
        average = AveragedModel(net, multi_avg_fn=get_ema_multi_avg_fn(0.5))

    def over_the_state():
        for mean, now in zip(average.module.state_dict().values(), net.state_dict().values(), strict=True):
            mean.copy_(0.5 * mean + 0.5 * now)

    train(net, sparsifier, 40, over_the_state if how == "over the state" else lambda: average.update_parameters(net))
    assert all(each.isfinite().all() for each in average.state_dict().values())
    assert how == "before" or zeros(average.module[0].weight, average.module[3].weight) > 0.75
    sparsifier.finish()
    sparsifier.finish(average)
    plain = mlp()
    plain.load_state_dict(average.module.state_dict())
    assert zeros(plain[0].weight, plain[3].weight) >= 0.8
    assert obeys_dale(plain[3].weight, net[3].weight)
    torch.testing.assert_close(plain[4].running_mean, net[4].running_mean, atol=0.05, rtol=0)
    assert type(average.module[0]) is nn.Linear


def test_a_snapshot_keeps_its_gaps():
    net = mlp()
    sparsifier = Sparsifier(net, Constraints(sparsity=0.9), 40)
    train(net, sparsifier, 3)
    snapshot, weight = copy.deepcopy(net), net[0].weight.clone()
    train(net, sparsifier, 30)
    sparsifier.finish()
    assert torch.equal(snapshot[0].weight, weight)


def test_functional_gradients_equal_ordinary_ones():
    net = nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 2))
    Sparsifier(net, Constraints(sparsity=0.5), 1, ramp=0)
    found = torch.func.grad(lambda given: torch.func.functional_call(net, given, X).sum())(dict(net.named_parameters()))
    net(X).sum().backward()
    torch.testing.assert_close(found, {name: each.grad for name, each in net.named_parameters()})


@pytest.mark.parametrize(
    ("constraints", "options", "cause"),
    [
        (Constraints(gap=1), {"shape": "smooth"}, "has no gap"),
        (Constraints(gap=1), {"shape": "soft"}, "shape"),
        (Constraints(), {"pattern": "4:2"}, "N:M"),
        (Constraints(gap=1), {"exclude": ["0", "3"]}, "no weight is left"),
        (Constraints(gap=1), {"exclude": "9"}, "not part"),
        (Constraints(gap=1), {"same_units": [["0", "3"]]}, "needs inhibitory"),
        (Constraints(inhibitory=0.2), {"same_units": [["0", "3"]]}, r"\[8, 32\]"),
        (Constraints(inhibitory=0.2), {"same_units": ["0", "3"]}, "list of groups"),
    ],
)
def test_refusals(constraints, options, cause):
    with pytest.raises(ValueError, match=cause):
        Sparsifier(mlp(), constraints, 10, **options)


def test_the_large_weights_of_an_embedding_do_not_push_out_the_others():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Embedding(100, 64), nn.Linear(64, 100))
    Sparsifier(network, Constraints(sparsity=0.8), 1, ramp=0).finish()
    assert [int(layer.weight.count_nonzero()) for layer in network] == [1280, 1280]
