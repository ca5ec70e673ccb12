"""Answers from what is already there: a model's scores, and the theory."""

import copy
from functools import partial
from typing import Any

import numpy as np
import torch

from sparse_perceptron.constraints import Constraints
from sparse_perceptron.tables.formats.named import load_dataset
from sparse_perceptron.theory import critical_capacity
from sparse_perceptron.trainer import Trainer

from .measuring import Options, print_table, side_by_side, spread, verdict


def inference(options: Options) -> None:
    train, test = load_dataset("mnist")
    rows = []
    for sparsity in (0.85, 0.95, 0.98):
        dense = Trainer(784, 10, Constraints(sparsity=sparsity), "latent", device="cpu").fit(*train).model
        forms = {"dense": dense, "compact": dense.compact()}
        sizes = (f"{sum(part.nbytes for part in form.state_dict().values()):,}" for form in forms.values())
        rows.append((sparsity, "bytes of memory", *sizes, ""))
        for name, x, calls in (
            ("one row", test.x[:1], 2000),
            ("10,000 byte rows", test.x, 10),
            ("10,000 float rows", test.x.float(), 10),
        ):
            times = side_by_side({key: partial(_score, form, x, calls) for key, form in forms.items()}, options.rounds)
            each = (f"{np.median(time) / calls * 1e6:,.0f}" for time in times.values())
            rows.append((sparsity, f"µs for {name}", *each, spread(times["dense"] / times["compact"], 1)))
    print_table(["sparsity", "", "dense", "compact", "speed-up"], rows)


def prediction(options: Options) -> None:
    """`predict` against the same work with every input read."""
    train, test = load_dataset("mnist")
    rows = []
    for sparsity in (0.85, 0.95, 0.98, 0.995):
        model = Trainer(784, 10, Constraints(sparsity=sparsity), "latent", device="cpu").fit(*train).model
        plain = copy.deepcopy(model)
        plain.weight.data += 1e-6  # no input is out of use
        for name, x in (("bytes", test.x), ("floats", test.x.float())):
            contenders = {"ours": partial(model.predict, x), "plain": partial(plain.predict, x)}
            ours, dense = side_by_side(contenders, 8 * options.rounds).values()
            rows.append((sparsity, name, spread(ours / dense), verdict(ours / dense, most=1.1)))
    print_table(["sparsity", "10,000 rows of", "against the dense time", "target"], rows)


def theory(options: Options) -> None:
    cases = [
        Constraints(gap=2.5),
        Constraints(sparsity=0.5),
        Constraints(threshold=0.1, margin=0.3, gap=2, inhibitory=0.2, sparsity=0.9),
    ]
    times = side_by_side({case: partial(critical_capacity, case) for case in cases}, options.rounds)
    print_table(
        ["", "ms", "target"],
        [(f"`{case}`", spread(1e3 * t, 1), verdict(1e3 * t, most=50)) for case, t in times.items()],
    )


def _score(model: Any, x: torch.Tensor, calls: int) -> None:
    # Large batches go in blocks, as in `predict`, which is the fastest way for either form.
    blocks = x.split(model._block_rows())
    for _ in range(calls):
        for block in blocks:
            model(block)
