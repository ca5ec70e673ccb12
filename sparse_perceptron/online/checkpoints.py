"""A trainer's form in a file: a model file with more in it. docs/storage.md describes it."""

import pkgutil
from typing import Any

import numpy as np

from ..common import storage
from ..common.devices import first_device
from ..common.files import PathLike
from ..constraints import Constraints, given
from ..model import SparsePerceptron
from ..model.files import model_contents
from ..rules import RULES, rate_settings
from ..wiring import Wiring
from .learner import Fit, Learner, Setup
from .schedule import Schedule, schedule_settings


def checkpoint_contents(setup: Setup, learner: Learner, model: SparsePerceptron) -> storage.Contents:
    of_model, (arrays, own_settings) = model_contents(model._parts()), learner.stored()
    settings = setup_settings(setup) | {"input_scale": setup.input_scale} | own_settings | fit_settings(learner.fit)
    has_new_constraints = setup.constraints.nonzeros is not None or setup.constraints.shared_support
    has_pocket = learner.fit is not None and learner.fit.schedule.pocket
    version = max(of_model.version, setup.rule.format_version, 2 * has_new_constraints, 3 * has_pocket)
    if wiring := _stored_wiring(setup.wiring):
        version = max(version, 4)
    return storage.Contents(of_model.arrays | arrays | wiring, {**of_model.settings, "trainer": settings}, version)


def _stored_wiring(wiring: Wiring) -> dict[str, np.ndarray]:
    """Of the start, only the frozen values still matter."""
    arrays = {} if wiring.mask is None else {"wiring.mask": wiring.mask}
    if wiring.frozen is not None and wiring.start is not None:
        arrays |= {"wiring.frozen": wiring.frozen, "wiring.start": np.where(wiring.frozen, wiring.start, np.float32(0))}
    return arrays


def restore(learner: Learner, contents: storage.Contents) -> None:
    fit = contents.settings["trainer"]["fit"]
    learner.fit = None if fit is None else Fit(**{**fit, "schedule": Schedule(**fit["schedule"])})
    learner.restore(contents)


def stored_name(group: str, field: str) -> str:
    """Of a part of a rule's state."""
    return f"{group}.{'energy' if field == 'mean_square_norm' else field}"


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
    rule = RULES[saved["rule"]](**saved["rates"])
    pkgutil.resolve_name(rule.learner).check_stored(contents, model["n_inputs"], model["n_outputs"])
    try:
        first_device(device or saved["device"], backend or saved["backend"])
    except ValueError:
        saved = {**saved, "device": "auto", "backend": "auto"}
    sizes, constraints = (model["n_inputs"], model["n_outputs"]), Constraints(**saved["constraints"])
    place = device or saved["device"], backend or saved["backend"]
    input_scale = saved["input_scale"] if saved["input_scale_given"] else None
    wiring = Wiring(*(contents.arrays.get(f"wiring.{name}") for name in ("mask", "start", "frozen")))
    return Setup(*sizes, constraints, rule, saved["seed"], *place, input_scale, wiring=wiring)


def fit_settings(fit: Fit | None) -> dict[str, Any]:
    if fit is None:
        return {"fit": None}
    settings = {name: value for name, value in fit._asdict().items() if name != "first_step" or value}
    return {"fit": settings | {"schedule": schedule_settings(fit.schedule)}}
