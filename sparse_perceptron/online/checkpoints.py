"""A trainer's form in a file: a model file with more in it. docs/storage.md describes it."""

from typing import Any

import numpy as np

from ..common import storage
from ..common.devices import first_device
from ..common.files import PathLike
from ..constraints import Constraints, given
from ..model.files import model_contents
from ..preprocessing.encoder import Encoder
from ..rules import RULES, rate_settings
from .learner import Fit, Learner, Setup
from .schedule import Schedule, schedule_settings


def checkpoint_contents(setup: Setup, learner: Learner, encoder: Encoder) -> storage.Contents:
    model = model_contents(learner.model(encoder)._parts())
    arrays, own_settings = learner.stored()
    settings = {**model.settings, "trainer": setup_settings(setup) | own_settings}
    has_new_constraints = setup.constraints.nonzeros is not None or setup.constraints.shared_support
    has_pocket = learner.fit is not None and learner.fit.schedule.pocket
    needs_version_3 = has_pocket or setup.rule.traits.family == "adaptive"
    version = max(model.version, 2 if has_new_constraints else 1, 3 if needs_version_3 else 1)
    return storage.Contents(model.arrays | arrays, settings, version)


def setup_settings(setup: Setup) -> dict[str, Any]:
    return {
        "constraints": given(setup.constraints),
        "rule": setup.rule.name,
        "rates": rate_settings(setup.rule),
        "seed": setup.seed,
        "input_scale_given": setup.input_scale is not None,
        "device": setup.device,
        "backend": setup.backend,
    }


def read_setup(contents: storage.Contents, origin: PathLike, device: str | None, backend: str | None) -> Setup:
    """Device and back end default to the saved ones, or to "auto" where those cannot run."""
    if "trainer" not in contents.settings:
        raise ValueError(f"{origin} is a model, not a checkpoint; open it with SparsePerceptron.load")
    model, saved = contents.settings["model"], contents.settings["trainer"]
    rule, dense_shape = RULES[saved["rule"]](**saved["rates"]), (1, model["n_outputs"], model["n_inputs"])
    if rule.traits.family == "perceptron" and contents.arrays["weights.weight"].shape != dense_shape:
        raise storage.DamagedError("its state is not of the size that its settings claim")
    try:
        first_device(device or saved["device"], backend or saved["backend"])
    except ValueError:
        saved = {**saved, "device": "auto", "backend": "auto"}
    return Setup(
        n_inputs=model["n_inputs"],
        n_outputs=model["n_outputs"],
        constraints=Constraints(**saved["constraints"]),
        rule=rule,
        seed=saved["seed"],
        device=device or saved["device"],
        backend=backend or saved["backend"],
        input_scale=saved["input_scale"] if saved["input_scale_given"] else None,
        threads=None,
    )


def fit_settings(fit: Fit | None) -> dict[str, Any] | None:
    return None if fit is None else {**fit._asdict(), "schedule": schedule_settings(fit.schedule)}


def read_fit(settings: dict[str, Any] | None) -> Fit | None:
    return None if settings is None else Fit(**{**settings, "schedule": Schedule(**settings["schedule"])})


def saved_fit(path: PathLike) -> tuple[Fit | None, bool]:
    """The last fit of a checkpoint, and whether it came to its end."""
    with storage.read(path) as contents:
        fit = read_fit(contents.settings["trainer"]["fit"])
        done = contents.arrays["clock.done" if "clock.done" in contents.arrays else "counters.done"]
        converged = contents.arrays.get("counters.converged", 0)
    return fit, fit is not None and bool(np.logical_or(done >= fit.schedule.steps, converged).all())
