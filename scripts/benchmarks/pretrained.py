"""The Sparsifier on a pretrained MiniLM: what it costs, and what fine-tuning on WordNet glosses keeps."""

import functools
import math
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sparse_perceptron import Constraints
from sparse_perceptron.deep import Sparsifier

from . import wordnet
from .measuring import Options, mean_and_sd, print_table, side_by_side, spread, verdict

_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_STEPS, _BATCH, _TOKENS, _HELD_OUT = 200, 32, 16, 2000
_RATES = (1e-4, 3e-4)
_SEEDS = range(3)
_TIMED_STEPS = 32  # as many as lie between two cuts
_ENCODER = "bert.encoder"


class _MagnitudePruning:
    """Of each matrix of the encoder by itself, on the Sparsifier's ramp, and as often as that cuts."""

    def __init__(self, network: nn.Module, *, is_two_of_four: bool) -> None:
        self._weights = [each for each in network.get_submodule(_ENCODER).parameters() if each.ndim > 1]
        self._masks = [torch.ones_like(weight) for weight in self._weights]
        self._is_two_of_four, self._steps = is_two_of_four, 0

    @torch.no_grad()
    def step(self) -> None:
        self._steps += 1
        for weight, mask in zip(self._weights, self._masks, strict=True):
            weight.mul_(mask)
            if self._steps % (_STEPS // 25) == 0 and self._steps <= 0.6 * _STEPS:
                weight.mul_(mask.copy_(self._kept(weight.abs(), 1 - (1 - self._steps / (0.6 * _STEPS)) ** 3)))

    def finish(self) -> None:
        pass

    def _kept(self, sizes: Tensor, strength: float) -> Tensor:
        if self._is_two_of_four:  # the two largest of each four are safe
            groups = sizes.view(-1, 4)
            sizes = groups.scatter(1, groups.topk(2).indices, math.inf).view_as(sizes)
        count = math.ceil(strength * (0.5 if self._is_two_of_four else 0.8) * sizes.numel())
        return sizes > np.partition(sizes.numpy().ravel(), count - 1)[count - 1]


_OURS = partial(Sparsifier, total_steps=_STEPS, layers=_ENCODER, scope="layer", shape="smooth")
_METHODS: dict[str, Any] = {
    "dense": lambda network: None,
    "80% zeros, Sparsifier": partial(_OURS, constraints=Constraints(sparsity=0.8)),
    "80% zeros, magnitude pruning": partial(_MagnitudePruning, is_two_of_four=False),
    "2:4, Sparsifier": partial(_OURS, constraints=Constraints(), pattern="2:4"),
    "2:4, magnitude pruning": partial(_MagnitudePruning, is_two_of_four=True),
}


def pretrained(options: Options) -> None:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.threads, context, torch.set_num_threads, (1,)) as pool:
        print_table(["method", "rate", "test top-1"], pool.map(_measured, _METHODS))


def pretrained_cost(options: Options) -> None:
    """With all 22 million weights trained and constrained, the embeddings too."""
    cases: dict[str, dict[str, Any]] = {
        "80% zeros": {"constraints": Constraints(sparsity=0.8)},
        "2:4": {"constraints": Constraints(), "pattern": "2:4"},
    }
    networks = {name: _network(0) for name in ("dense", *cases)}
    sparsifiers = {
        name: Sparsifier(networks[name], total_steps=800, scope="layer", **how) for name, how in cases.items()
    }
    runs = {name: _steps(network, sparsifiers.get(name), 1e-4, 800) for name, network in networks.items()}
    training = side_by_side({name: partial(_take, run) for name, run in runs.items()}, min(options.rounds, 2))
    with torch.no_grad():
        one_gloss = {name: each[:1] for name, each in _data().items() if name != "labels"}
        calls = {name: partial(network.eval(), **one_gloss) for name, network in networks.items()}
        inference = side_by_side(calls, 20 * options.rounds)
    rows = []
    for name in cases:
        step, answer = (times[name] / times["dense"] for times in (training, inference))
        rows.append((name, spread(step), verdict(step, most=1.3), spread(answer), verdict(answer, most=1.1)))
    print_table(["against dense", "a training step", "target", "inference while attached", "target"], rows)
    print(f"A dense step takes {np.median(training['dense']) / _TIMED_STEPS:.2f} s.")


@functools.cache
def _data() -> dict[str, Tensor]:
    """First the validation rows, and then the test rows."""
    from transformers import AutoTokenizer

    glosses, classes = wordnet.glosses()
    count = 2 * _HELD_OUT + 800 * _BATCH
    how = {"padding": "max_length", "truncation": True, "max_length": _TOKENS, "return_tensors": "pt"}
    tokens = AutoTokenizer.from_pretrained(_MODEL)(glosses[:count], **how)
    return {**tokens, "labels": torch.from_numpy(classes[:count])}


def _network(seed: int) -> Any:
    import transformers

    transformers.logging.set_verbosity_error()
    torch.manual_seed(seed)
    return transformers.AutoModelForSequenceClassification.from_pretrained(_MODEL, num_labels=wordnet.CLASSES).train()


def _measured(method: str) -> tuple[object, ...]:
    """The first seed's validation accuracy chooses the rate."""
    first = {rate: _accuracies(method, rate, _SEEDS[0]) for rate in _RATES}
    rate = max(first, key=lambda rate: first[rate][0])
    return method, rate, mean_and_sd([first[rate][1], *(_accuracies(method, rate, seed)[1] for seed in _SEEDS[1:])])


def _accuracies(method: str, rate: float, seed: int) -> list[float]:
    network = _network(seed)
    network.bert.embeddings.requires_grad_(False)
    sparsifier = _METHODS[method](network)
    list(_steps(network, sparsifier, rate, _STEPS))
    if sparsifier:
        sparsifier.finish()
    with torch.no_grad():
        batches = [_batch(rows) for rows in torch.arange(2 * _HELD_OUT).split(100)]
        is_right = torch.cat([network.eval()(**batch).logits.argmax(1) == batch["labels"] for batch in batches])
    return is_right.view(2, -1).float().mean(1).tolist()


def _batch(rows: Tensor) -> dict[str, Tensor]:
    return {name: values[rows] for name, values in _data().items()}


def _take(steps: Iterator[None]) -> None:
    list(islice(steps, _TIMED_STEPS))


def _steps(network: Any, sparsifier: Any, rate: float, count: int) -> Iterator[None]:
    """The new head learns thirty times as fast as the rest."""
    groups = [{"params": network.bert.parameters()}, {"params": network.classifier.parameters(), "lr": 30 * rate}]
    optimizer = torch.optim.AdamW(groups, rate, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 10, 1 - step / count))
    for rows in (2 * _HELD_OUT + torch.randperm(800 * _BATCH)).split(_BATCH)[:count]:
        optimizer.zero_grad()
        network(**_batch(rows)).loss.backward()
        optimizer.step()
        schedule.step()
        if sparsifier:
            sparsifier.step()
        yield
