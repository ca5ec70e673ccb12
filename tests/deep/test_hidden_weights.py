"""The hidden weights are never shown or kept by accident, and never lost."""

import copy
import threading

import pytest
import torch
from torch import nn
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

from sparse_perceptron import Constraints
from sparse_perceptron.deep import Sparsifier

X = torch.randn(64, 16, generator=torch.Generator().manual_seed(1))


class Eventful(torch.optim.SGD):
    """Something happens in the middle of its step."""

    def event(self):
        pass

    def step(self, closure=None):
        self.event()
        return super().step(closure)


def build(kind=Eventful, **options):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(16, 32), nn.ReLU(), nn.Linear(32, 4))
    optimizer = kind(network.parameters(), lr=0.01)
    torch.optim.lr_scheduler.ConstantLR(optimizer, 1)  # which binds the step
    return network, optimizer, Sparsifier(network, Constraints(sparsity=0.9), 40, **options)


def train(network, optimizer, sparsifier, steps):
    for _ in range(steps):
        (network(X) - X[:, :4]).square().mean().backward()
        optimizer.step()
        optimizer.zero_grad()
        if sparsifier:
            sparsifier.step()
    return torch.cat([each.detach().flatten() for each in network.parameters()])


def zeros(weight):
    return float((weight == 0).float().mean())


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
@pytest.mark.parametrize("earlier_steps", [0, 5])
def test_an_error_in_a_step_changes_nothing(error, earlier_steps):
    def fail():
        raise error

    run = network, optimizer, _ = build(ramp=0)
    before, optimizer.event = train(*run, earlier_steps), fail
    with pytest.raises(error):
        optimizer.step()
    del optimizer.event
    assert torch.equal(train(*run, 0), before) and zeros(network[0].weight) > 0.8
    assert torch.equal(train(*run, 5), train(*build(ramp=0), earlier_steps + 5))


def test_an_optimisers_own_hooks_see_the_zeros():
    run, seen = build(torch.optim.Adam, ramp=0), []
    for register in (run[1].register_step_pre_hook, run[1].register_step_post_hook):
        register(lambda *_: seen.append(zeros(run[0][0].weight)))
    train(*run, 2)
    assert len(seen) == 4 and min(seen) > 0.5


def test_another_thread_may_read_the_state_in_the_middle_of_a_step():
    run, seen = build(ramp=0), []

    def read():
        thread = threading.Thread(target=lambda: seen.append(zeros(run[0].state_dict()["0.weight"])))
        thread.start()
        thread.join()

    run[1].event = read
    assert torch.equal(train(*run, 9), train(*build(ramp=0), 9))
    assert len(seen) == 9 and min(seen) > 0.8


def test_a_stale_optimiser_state_does_not_roll_the_weights_back():
    network, optimizer, sparsifier = build(torch.optim.AdamW)
    train(network, optimizer, sparsifier, 5)
    saved = copy.deepcopy(optimizer.state_dict())
    sparsifier._attachment.remove()
    optimizer.load_state_dict(saved)
    before = train(network, optimizer, None, 50)
    after = train(network, optimizer, Sparsifier(network, Constraints(sparsity=0.5), 1000), 1)
    assert (after - before).abs().max() < 0.05


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.parametrize("kind", [torch.optim.AdamW, torch.optim.Adagrad, torch.optim.SGD])
def test_a_distributed_checkpoint_resumes_with_the_same_bits(kind, flatten, tmp_path):
    first, second, options = build(kind), build(kind), StateDictOptions(flatten_optimizer_state_dict=flatten)
    train(*first, 13)
    checkpoint.save(dict(zip("mo", get_state_dict(*first[:2], options=options), strict=True)), checkpoint_id=tmp_path)
    state = dict(zip("mo", get_state_dict(*second[:2], options=options), strict=True))
    checkpoint.load(state, checkpoint_id=tmp_path)
    set_state_dict(*second[:2], model_state_dict=state["m"], optim_state_dict=state["o"], options=options)
    assert torch.equal(train(*first, 17), train(*second, 17))


def test_a_compiled_step_gives_the_same_weights():
    network, optimizer, sparsifier = build(torch.optim.Adam)
    optimizer.step = torch.compile(optimizer.step, backend="eager")
    torch.testing.assert_close(train(network, optimizer, sparsifier, 6), train(*build(torch.optim.Adam), 6))


def test_an_update_by_hand_is_constrained_after_steps_of_an_optimiser():
    network = nn.Sequential(nn.Linear(16, 4))
    optimizer = torch.optim.SGD(network.parameters(), 0.01)
    sparsifier = Sparsifier(network, Constraints(sparsity=0.9), 10_000, ramp=0)
    train(network, optimizer, sparsifier, 3)
    network[0].weight.data += 1e-3
    sparsifier.step()
    assert zeros(network[0].weight) > 0.5
