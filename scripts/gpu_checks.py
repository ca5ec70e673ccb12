"""The checks of check_gpu.py. Each takes a device and whether to be quick, and returns what it found or raises.

They also hold each result to something that needs no reference, so that they mean something on the CPU itself.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from sparse_perceptron import Constraints, Trainer, evaluate, fit_path, load_dataset, sweep
from sparse_perceptron.common.devices import resolve_device
from sparse_perceptron.deep import Sparsifier
from sparse_perceptron.memory import store

_GAP = 2.5
_EXACT_STEPS = 100  # the rule is chaotic, so longer runs agree only in their statistics
_FALLBACKS = "the Triton kernel cannot|torch.compile failed|no CUDA graph|the GPU cannot"


class NotForThisDeviceError(Exception):
    pass


def forbid_fallbacks() -> None:
    """Where the package would warn and take a slower way, the check fails."""
    warnings.filterwarnings("error", _FALLBACKS)


def device_name(name: str) -> str:
    device = resolve_device(name, "auto")
    _require(torch.ones(2, device=device).sum().item() == 2, "it cannot add 1 and 1")
    if device.type != "cuda":
        return str(device)
    major, minor = torch.cuda.get_device_capability(device)
    return f"{torch.cuda.get_device_name(device)}, sm_{major}{minor}, CUDA {torch.version.cuda}"


def main_job(backend: str, device: str, quick: bool) -> str:
    if backend == "triton" and not device.startswith("cuda"):
        raise NotForThisDeviceError("it needs CUDA")
    train, test = load_dataset("mnist")
    ours = partial(Trainer, 784, 10, Constraints(gap=_GAP), device=device, backend=backend)
    on_cpu = partial(Trainer, 784, 10, Constraints(gap=_GAP), device="cpu")
    _require_same_weights(ours().fit(*train, _EXACT_STEPS), on_cpu().fit(*train, _EXACT_STEPS), least_share=0.8)
    steps = 3000 if quick else 1_000_000 if backend == "triton" else 20_000
    started = time.perf_counter()
    model = ours().fit(*train, steps, pocket=True).model
    seconds = time.perf_counter() - started
    reference = on_cpu().fit(*train, steps, pocket=True).model
    found, expected = (evaluate(each, *test).balanced_accuracy for each in (model, reference))
    _require(abs(found - expected) < 0.02 and found > 0.75, f"balanced accuracy {found:.3f}, the CPU {expected:.3f}")
    _require(((model.weight == 0) | (model.weight.abs() >= _GAP)).all(), "a weight lies inside the gap")
    _require(abs(model.sparsity - reference.sparsity) < 0.03, f"sparsity {model.sparsity:.3f} is not the CPU's")
    return f"{steps:,} steps in {seconds:.2f} s; balanced accuracy {found:.3f}, on the CPU {expected:.3f}"


def many_settings(device: str, quick: bool) -> str:
    """Enough runs of one seed that the kernel pairs them."""
    (x, y), _ = load_dataset("mnist")
    data, gaps = (x[:1000], y[:1000]), np.linspace(0, 3, 3 if quick else 52).tolist()
    run = partial(sweep, data, data, gap=gaps, rule=["paper", "latent"], seeds=2, steps=300)
    found, expected = run(device=device), run(device="cpu", backend="torch" if quick else "numba")
    figures = ["test_balanced_accuracy", "sparsity"]
    distance = (found[figures] - expected[figures]).abs().mean().max()
    _require(distance < 0.02, f"its figures are {distance:.3f} from the CPU's on average")
    return f"{len(found)} runs, {distance:.1g} from the CPU's figures on average"


def many_perceptrons(device: str, quick: bool) -> str:
    """A fit, and then a stream, which is on the GPU from 1,024 outputs on."""
    n_outputs, (train, _) = 50 if quick else 10_000, load_dataset("mnist")
    x, y = train.x[:1000], train.y[:1000, None] == torch.arange(n_outputs) % 10
    ours = Trainer(784, n_outputs, Constraints(gap=_GAP), device=device)
    reference = Trainer(784, n_outputs, Constraints(gap=_GAP), device="cpu", backend="torch" if quick else "numba")
    for trainer in (ours, reference):
        rows, targets = x.to(trainer.device), y.to(trainer.device)
        trainer.fit(rows, targets, _EXACT_STEPS).partial_fit(rows[:20], targets[:20])
    share = _require_same_weights(ours, reference, least_share=0.95)
    steps, started = 1000 if quick else 20_000, time.perf_counter()
    ours.fit(x, y, steps)
    rate = n_outputs * steps / (time.perf_counter() - started)
    return f"{share:.1%} of {n_outputs:,} have the CPU's weights; {rate:.2g} examples/s on {ours.backend}"


def newton_rule(device: str, quick: bool) -> str:
    """A stream of half-precision batches under autocast, as a training loop gives them."""
    x, y = _classes(3000, 600, 4) if quick else _classes(100_000, 1000, 200)

    def learned(place: str) -> tuple[Trainer, float]:
        trainer = Trainer(x.shape[1], int(y.max()) + 1, Constraints(nonzeros=3), "newton")
        batches = list(zip(x.to(place, torch.bfloat16).split(128), y.to(place).split(128), strict=True))
        started = time.perf_counter()
        with torch.autocast(place.split(":")[0]):
            trainer.fit_stream(batches)
        _require(trainer.stream_accuracy > 2 / (int(y.max()) + 1), "its own accuracy is no better than a guess")
        return trainer, len(x) / (time.perf_counter() - started)

    (ours, rate), (reference, rate_on_cpu) = learned(device), learned("cpu")
    _require(ours.device.type == device.split(":")[0], f"it learned on {ours.device}")
    _require_planted_support(ours.model.weight.cpu())
    found, expected = (evaluate(each.model, x, y).accuracy for each in (ours, reference))
    _require(abs(found - expected) < 0.01, f"accuracy {found:.3f}, on the CPU {expected:.3f}")
    return f"{rate:,.0f} rows/s, on the CPU {rate_on_cpu:,.0f}; accuracy {found:.3f}, on the CPU {expected:.3f}"


def greedy_path(device: str, quick: bool) -> str:
    x, y = _classes(500, 40, 4) if quick else _classes(5000, 500, 20)
    found, expected = (fit_path(x.to(place), y.to(place), [1, 3], l2=1.0) for place in (device, "cpu"))
    for budget in found:
        ratio = found.objectives[budget] / expected.objectives[budget]
        _require(abs(ratio - 1) < 0.01, f"at {budget} weights, its objective is {ratio:.3f} times the CPU's")
    _require_planted_support(found[3].weight.cpu())
    return f"objective {found.objectives[3]:.4f}, on the CPU {expected.objectives[3]:.4f}"


def stored_patterns(device: str, quick: bool) -> str:
    """The convex solver, message passing under a gap, and a trainer that goes on with a mask for each output."""
    size = 60 if quick else 400
    x = torch.randint(2, (size, size), generator=torch.Generator().manual_seed(0))
    mask, gapped = ~torch.eye(size, dtype=torch.bool), Constraints(gap=2.5)
    found, expected = (store(x.to(place), x.to(place), goal="widest", mask=mask) for place in (device, "cpu"))
    torch.testing.assert_close(found.margins.cpu().double(), expected.margins, rtol=0.01, atol=0)
    memory = store(x.to(device), x.to(device), gapped, mask=mask)
    share = float(memory.stored.float().mean())
    _require(share > 0.5, f"only {share:.0%} of the neurons store their patterns under a gap")
    trainer = Trainer(size, size, gapped, device=device, mask=mask, start=memory.model).fit(x, 1 - x, 20)
    _require(not trainer.model.weight.diagonal().any(), "a neuron has connected to itself")
    return f"the CPU's widest margins; {share:.0%} of {size} neurons store all under a gap"


def predictions(device: str, quick: bool) -> str:
    x, y = _classes(2000, 40, 4)
    model = fit_path(x, y, 3, l2=1.0)[3]
    expected = x.double() @ model.weight.double().T + model.bias
    for form in (model.compact().to(device), model.to(device)):
        torch.testing.assert_close(form(x.to(device)).cpu().double(), expected, atol=1e-3, rtol=1e-3)
        accuracy = evaluate(form, x.to(device), y).accuracy
        _require(abs(accuracy - (expected.argmax(1) == y).double().mean()) < 0.002, f"accuracy {accuracy} is wrong")
    return "dense and compact models give the scores of a float64 product"


def sparsifier_steps(device: str, quick: bool) -> str:
    x, y = _classes(256, 40, 4)

    def trained(place: str) -> Tensor:
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(40, 64), nn.ReLU(), nn.Linear(64, 4)).to(place)
        optimizer = torch.optim.SGD(network.parameters(), lr=0.1)
        sparsifier = Sparsifier(network, Constraints(sparsity=0.8), total_steps=20)
        for _ in range(20):
            optimizer.zero_grad()
            nn.functional.cross_entropy(network(x.to(place)), y.to(place)).backward()
            optimizer.step()
            sparsifier.step()
        sparsifier.finish()
        return torch.cat([weight.detach().cpu().flatten() for weight in network.parameters() if weight.ndim == 2])

    found, expected = trained(device), trained("cpu")
    zeros, share = (found == 0).double().mean(), torch.isclose(found, expected, atol=1e-3).double().mean()
    _require(0.8 <= zeros < 0.81, f"{zeros:.1%} of the weights are 0, where 80% were asked for")
    _require(share > 0.98, f"only {share:.1%} of the weights are the CPU's")
    return f"{share:.1%} of the weights are the CPU's after 20 steps"


CHECKS: dict[str, Callable[[str, bool], str]] = {
    "main_job_triton": partial(main_job, "triton"),
    "sweep": many_settings,
    "10000_perceptrons": many_perceptrons,
    "newton": newton_rule,
    "fit_path": greedy_path,
    "store": stored_patterns,
    "predictions": predictions,
    "sparsifier": sparsifier_steps,
    "main_job_torch": partial(main_job, "torch"),  # last, since its compiler may take long
}


def _classes(n_rows: int, n_inputs: int, n_classes: int) -> tuple[Tensor, Tensor]:
    """Class c shows in the inputs 3c to 3c + 2 alone."""
    y = torch.arange(n_rows) % n_classes
    noise = torch.randn(n_rows, n_inputs, generator=torch.Generator().manual_seed(0))
    return noise + 1.5 * (torch.arange(n_inputs) // 3 == y[:, None]), y


def _require_planted_support(weight: Tensor) -> None:
    is_planted = torch.arange(weight.shape[1]) // 3 == torch.arange(len(weight))[:, None]
    _require(((weight > 0) == is_planted).all(), "it missed the inputs that tell the classes apart")


def _require_same_weights(trainer: Trainer, reference: Trainer, *, least_share: float) -> float:
    """A score within rounding of 0 sends a perceptron another way, so a few may differ."""
    is_same = torch.isclose(trainer.model.weight.cpu(), reference.model.weight, rtol=1e-3, atol=1e-3).all(1)
    share = float(is_same.double().mean())
    _require(share >= least_share, f"only {share:.0%} of the perceptrons have the CPU's weights after a short run")
    return share


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise AssertionError(otherwise)
