"""While a Sparsifier is attached, the network is a plain one: to save, to copy, to edit and to optimise."""

import copy
import io
import pickle

import pytest
import torch
from support import DATA
from torch import nn
from torch.optim import optimizer as optimizer_module
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from sparse_perceptron import Constraints
from sparse_perceptron.deep import Sparsifier, optimizers

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X = torch.randn(32, 8, generator=torch.Generator().manual_seed(0))
SPARSE = Constraints(sparsity=0.75)


def mlp(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 4))


def loss_of(net):
    return (net(X) - X[:, :4]).square().mean()


class Run:
    def __init__(self, seed=0, constraints=SPARSE, **options):
        self.net = mlp(seed)
        self.sparsifier = Sparsifier(self.net, constraints, 100, **options)
        self.optimizer = torch.optim.AdamW(self.net.parameters(), 0.02)

    def train(self, steps, after_each=lambda: None):
        for _ in range(steps):
            self.optimizer.zero_grad()
            loss_of(self.net).backward()
            self.optimizer.step()
            self.sparsifier.step()
            after_each()
        return self


def stored(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()))


def same(first, second):
    return all(torch.equal(a, b) for a, b in zip(first.parameters(), second.parameters(), strict=True))


def zeros(net):
    return float(torch.cat([each.flatten() == 0 for each in net.parameters() if each.ndim > 1]).double().mean())


@pytest.mark.parametrize("shape", ["gap", "smooth"])
def test_the_optimiser_moves_hidden_weights_as_through_a_straight_through_projection(shape):
    run, oracle = Run(shape=shape, ramp=0, scope="layer"), mlp()
    optimizer = torch.optim.AdamW(oracle.parameters(), 0.02)
    for step in range(9):
        if step % 4 == 0:
            cuts = {
                f"{i}.weight": oracle[i].weight.detach().abs().quantile(0.75, interpolation="lower") for i in (0, 2)
            }
        given = dict(oracle.named_parameters())
        for name, cut in cuts.items():
            size = given[name].abs()
            size = size.clamp(min=2 * cut) * (size > cut) if shape == "gap" else size.minimum(8 * (size - cut).relu())
            given[name] = given[name] + (size * given[name].sign() - given[name]).detach()
        torch.testing.assert_close(dict(run.net.named_parameters()), given)
        optimizer.zero_grad()
        loss_of(lambda x: torch.func.functional_call(oracle, given, x)).backward()  # noqa: B023
        optimizer.step()
        run.train(1)


def test_a_state_from_any_moment_loads_into_any_network():
    run = Run(shape="smooth").train(70)
    during, outputs = stored(run.net.state_dict()), run.net(X)
    run.train(30).sparsifier.finish()
    finished, final_outputs = stored(run.net.state_dict()), run.net(X)
    for net in (mlp(1), run.net, Run(1).net, Run(1, Constraints(inhibitory=0.5)).net):
        for state, expected in ((during, outputs), (finished, final_outputs)):
            net.load_state_dict(state)
            assert torch.equal(net(X), expected) and zeros(net) > 0.7


@pytest.mark.parametrize("carrier", ["network", "optimiser", "sparsifier", "pickle"])
@pytest.mark.parametrize("options", [{"shape": "smooth"}, {"pattern": "2:4", "ramp": 0}], ids=str)
def test_any_one_state_carries_the_run(carrier, options):
    run, resumed = Run(**options).train(41), Run(1, **options)
    weights, optimizer = stored(run.net.state_dict()), stored(run.optimizer.state_dict())
    if carrier != "optimiser":
        for state in optimizer["state"].values():
            for name in [name for name in state if "sparsifier" in name]:
                del state[name]
    if carrier == "sparsifier":
        resumed.sparsifier.load_state_dict(stored(run.sparsifier.state_dict()))
    with torch.inference_mode():
        resumed.net.load_state_dict(weights if carrier == "network" else dict(weights))
    resumed.optimizer.load_state_dict(optimizer)
    resumed = pickle.loads(pickle.dumps(run)) if carrier == "pickle" else resumed
    assert same(run.train(30).net, resumed.train(30).net)


def test_an_average_resumes_and_is_finished_with_its_network():
    runs = Run(), Run()
    first, second = (AveragedModel(run.net, multi_avg_fn=get_ema_multi_avg_fn(0.8)) for run in runs)
    runs[0].train(63, lambda: first.update_parameters(runs[0].net))
    for pair in ((runs[0].net, runs[1].net), (runs[0].optimizer, runs[1].optimizer), (first, second)):
        pair[1].load_state_dict(stored(pair[0].state_dict()))
    for run, average in zip(runs, (first, second), strict=True):
        run.train(3, lambda: average.update_parameters(run.net))  # noqa: B023
    assert same(first, second) and zeros(second) > 0.6
    runs[1].sparsifier.finish()
    assert zeros(second) >= 0.75


@pytest.mark.parametrize("how", ["closure", "LBFGS", "by hand", "master copy", "once an epoch"])
def test_other_ways_to_optimise_learn_under_the_constraints(how):
    net, seen = mlp(), []
    sparsifier = Sparsifier(net, SPARSE, 10 if how == "once an epoch" else 100)
    masters = [each.detach().clone() for each in net.parameters()]
    optimizer = torch.optim.SGD(net.parameters(), 0.3)
    optimizer = torch.optim.LBFGS(net.parameters(), 0.1, 2, history_size=1) if how == "LBFGS" else optimizer

    def closure():
        net.zero_grad()
        seen.append(zeros(net))
        (loss := loss_of(net)).backward()
        return loss.detach()

    for step in range(1, 101):
        if how in ("closure", "LBFGS"):
            optimizer.step(closure)
        elif closure() and how == "once an epoch":
            optimizer.step()
        else:
            for each, master in zip(net.parameters(), masters, strict=True):
                each.data.copy_((master if how == "master copy" else each.data).sub_(0.3 * each.grad))
        if how != "once an epoch" or step % 10 == 0:
            sparsifier.step()
    sparsifier.finish()
    assert min(seen[-20:]) > 0.65
    assert loss_of(net) < 0.2 or how == "LBFGS"  # which needs true gradients


@pytest.mark.parametrize(
    "edit",
    [nn.init.zeros_, nn.init.eye_, lambda weight: weight.data.neg_(), lambda weight: weight.data[3].add_(2)],
    ids=["zeros", "identity", "negated through data", "one row"],
)
def test_an_edit_of_the_weights_stays(edit):
    run = Run().train(65)
    edit(run.net[0].weight)
    edited = run.net[0].weight.detach().clone()
    run.optimizer.param_groups[0]["lr"] = 0
    torch.testing.assert_close(run.train(1).net[0].weight, edited, atol=0.3 * float(edited.abs().max()), rtol=0)


def test_an_error_in_the_optimiser_leaves_allowed_weights_to_save():
    run = Run().train(65)
    run.optimizer.register_step_pre_hook(lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run.train(1)
    assert (run.net.state_dict()["0.weight"] == 0).double().mean() > 0.6


def test_blocks_compile_once():
    graphs, net = [], nn.Sequential(*(nn.Sequential(nn.Linear(8, 8), nn.ReLU()) for _ in range(3)))
    sparsifier = Sparsifier(net, SPARSE, 2)
    torch.compiler.reset()

    @torch.compile(backend=lambda graph, _: graphs.append(graph) or graph.forward)
    def through(block, x):
        return block(x)

    for block in [*net, *net]:
        through(block, X)
        sparsifier.step()
    assert len(graphs) == 1


def test_a_replaced_layer_is_taken_on_and_a_new_one_is_reported():
    run = Run(constraints=Constraints(sparsity=0.75, inhibitory=0.5), scope="layer").train(10)
    run.net[2] = nn.Linear(16, 8)
    run.net.append(nn.Linear(8, 4))
    run.optimizer = torch.optim.AdamW(run.net.parameters(), 0.02)
    run.train(90).sparsifier.finish()
    assert not ((run.net[2].weight > 0).any(0) & (run.net[2].weight < 0).any(0)).any()
    run.net[0] = nn.Linear(8, 16)
    report = run.sparsifier.report()
    assert report["why"].tolist() == ["replaced after finish()", "", "added later"]
    assert report["constrained"].tolist() == (report["sparsity"] >= 0.75).tolist() == [False, True, False]


def test_the_network_may_change_its_type():
    run = Run().train(70)
    before = run.net[0].weight.clone()
    run.net.double()
    run.sparsifier.finish()
    assert ((run.net[0].weight == 0) != (before == 0)).sum() < 5


def test_dense_weights_that_come_late_get_a_warning():
    run = Run().train(100)
    run.net.load_state_dict(mlp(1).state_dict())
    with pytest.warns(UserWarning, match="lacks its zeros"):
        run.sparsifier.finish()


def test_fixed_zeros_are_held_and_no_others_are_made():
    pruned = Run().train(100)
    pruned.sparsifier.finish()
    net = copy.deepcopy(pruned.net)
    sparsifier, optimizer = Sparsifier(net, Constraints(), 20, fixed=True), torch.optim.Adam(net.parameters(), 0.1)
    for _ in range(20):
        (net(X) - 1).square().mean().backward()
        optimizer.step()
        assert all(torch.equal(net[i].weight == 0, pruned.net[i].weight == 0) for i in (0, 2))
    sparsifier.finish()
    assert not same(net, pruned.net)
    with pytest.warns(UserWarning, match="has none"):
        Sparsifier(mlp(), Constraints(), 20, fixed=True)


def test_an_uneven_cut_gets_a_warning_and_a_scope_of_layers_mends_it():
    net = mlp()
    net[2].weight.data /= 20
    with pytest.raises(UserWarning, match='2.weight.*scope="layer"'):
        Sparsifier(net, Constraints(sparsity=0.25), 1, ramp=0)
    Sparsifier(net, Constraints(sparsity=0.25), 1, ramp=0, scope="layer").finish()
    assert [zeros(net[0]), zeros(net[2])] == [0.25, 0.25]


def test_dales_law_warns_before_it_touches_a_trained_network():
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(8, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 4))
    optimizer = torch.optim.Adam(net.parameters(), 0.01)
    for _ in range(100):
        loss_of(net).backward()
        optimizer.step(), optimizer.zero_grad()
    before = copy.deepcopy(net)
    with pytest.raises(UserWarning, match="looks trained"):
        Sparsifier(net, Constraints(inhibitory=0.2), 10)
    assert same(net, before)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"layers": nn.Linear}, ["a.query", "a.out", "b.query"]),
        ({"layers": "*.query", "exclude": [nn.Conv2d, "b*"]}, ["a.query"]),
        ({"exclude": [nn.Embedding, "?.out.weight"]}, ["a.query", "b.query"]),
    ],
)
def test_types_and_wildcards(options, expected):
    blocks = {"a": {"query": nn.Linear(4, 4), "out": nn.Linear(4, 4)}, "b": {"query": nn.Linear(4, 4)}}
    net = nn.ModuleDict({name: nn.ModuleDict(each) for name, each in blocks.items()} | {"words": nn.Embedding(4, 4)})
    report = Sparsifier(net, SPARSE, 1, ramp=0, **options).report()
    assert report.query("zeros > 0").index.tolist() == [f"{name}.weight" for name in expected]


def test_an_unknown_axis_is_said_and_can_be_named():
    net = nn.ParameterDict({"mix": nn.Parameter(torch.randn(8, 12))})
    with pytest.raises(UserWarning, match="mix.*input_axes"):
        Sparsifier(net, Constraints(), 1, pattern="2:4")
    Sparsifier(net, Constraints(inhibitory=0.5), 1, pattern="1:4", ramp=0, input_axes={"mix": 0}).finish()
    assert (net["mix"].view(2, 4, 12).count_nonzero(1) <= 1).all()
    assert not ((net["mix"] > 0).any(1) & (net["mix"] < 0).any(1)).any()


def test_nothing_is_left_behind():
    for attachment in optimizers.watched():  # of other tests
        attachment.remove()
    run = Run().train(100)
    run.sparsifier.finish()
    assert not optimizer_module._global_optimizer_pre_hooks and not optimizer_module._global_optimizer_post_hooks
    assert b"sparsifier" not in pickle.dumps((run.net, run.net.state_dict(), run.optimizer.state_dict()))


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_run_ends_as_it_did(version):
    saved = torch.load(DATA / f"version-{version}" / "sparsifier.pt")
    net = nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 4))
    sparsifier = Sparsifier(net, Constraints(sparsity=0.7, inhibitory=0.25), 50, seed=1)
    optimizer = torch.optim.Adam(net.parameters())
    for name, each in (("sparsifier", sparsifier), ("network", net), ("optimizer", optimizer)):
        each.load_state_dict(saved[name])
    for _ in range(29):
        optimizer.zero_grad()
        (net(saved["x"]) - saved["x"][:, :4]).square().mean().backward()
        optimizer.step(), sparsifier.step()
    sparsifier.finish()
    torch.testing.assert_close(net.state_dict(), saved["finished"])


def test_a_finished_sparsifier_of_version_2_unpickles():
    net, sparsifier = pickle.loads((DATA / "version-2" / "sparsifier.pickle").read_bytes())
    assert sparsifier.report().query("constrained")["zeros"].tolist() == [
        int((net[i].weight == 0).sum()) for i in (0, 2)
    ]
