"""Format version 1 pickled a trainer's private parts. These stand in for their classes, and make a checkpoint."""

from collections import namedtuple
from types import SimpleNamespace
from typing import Any

from ..common import storage
from ..model.files import model_contents
from ..online.checkpoints import fit_settings, setup_settings
from ..online.learner import Setup

# Their fields are those of version 1, and must never follow the code.
Run = namedtuple("Run", "constraints seed")
Standing = namedtuple("Standing", "state input_scale multilabel earlier_steps fit")
Fit = namedtuple("Fit", "schedule backend data")
State = namedtuple("State", "weights counters")
Counters = namedtuple(
    "Counters", "examples updates done misses converged negatives positives true_negatives true_positives"
)
Limits = namedtuple(
    "Limits", "gap low high threshold margin has_threshold has_margin has_bounds mean_gap tolerance quota"
)
PaperWeights = namedtuple("PaperWeights", "weight bias margin")
LatentWeights = namedtuple("LatentWeights", "weight bias margin hidden support unit strength energy pending")


class Bank(SimpleNamespace):
    pass


def pickled_contents(parts: dict[str, Any]) -> storage.Contents:
    bank, now, frame = parts["_bank"], parts["_now"], parts["_frame"]
    (constraints, seed), scale = bank.runs[0], now.input_scale if parts["_scale_given"] else None
    setup = Setup(bank.n_inputs, bank.n_outputs, constraints, bank.rule, seed, **parts["_requested"], input_scale=scale)
    frame.multilabel = now.multilabel
    model = model_contents(frame._parts())
    arrays = {
        f"{group}.{name}": tensor.cpu().numpy().copy()
        for group, tensors in now.state._asdict().items()
        for name, tensor in tensors._asdict().items()
    }
    standing = {"input_scale": now.input_scale, "earlier_steps": now.earlier_steps} | fit_settings(now.fit)
    return storage.Contents(model.arrays | arrays, {**model.settings, "trainer": setup_settings(setup) | standing})
