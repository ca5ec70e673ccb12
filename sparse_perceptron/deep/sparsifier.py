"""Gap, sparsity and sign constraints for the weight matrices of any PyTorch network."""

import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from ..common.checks import check_choice, check_float, check_int
from ..common.sampling import MAX_SEED
from ..compat import sparsifier_1
from ..constraints import Constraints, as_constraints, given
from .attachment import Attachment, Recipe, attribute_for
from .cuts import Pattern
from .dale import weight_signs
from .shapes import SHAPES
from .survey import Layers, Owner, Weight, require_matrices, survey

if TYPE_CHECKING:
    import pandas as pd

# Finding the gaps costs a few training steps, and they move slowly.
_RESIZE_EVERY = 32
_MIN_RESIZES = 25


class Sparsifier:
    """Trains a network through a projection: the forward pass sees allowed weights, the optimiser hidden ones.

    Call `step()` after each `optimizer.step()`, and `finish()` at the end. Until then, the network's `state_dict`
    holds the hidden weights and the sparsifier's progress, so an ordinary checkpoint resumes the run.

    Args:
        network: changed in place. The optimiser may be made before or after.
        constraints: `gap` is in units of each layer's mean weight magnitude, and `sparsity` counts over all
            constrained layers together. `signs` and `inhibitory` fix a sign for each input feature, channel or unit.
        total_steps: how often `step()` will be called.
        layers: the modules to constrain, or the names of modules or parameters. Default: every trainable matrix.
        exclude: the same, to be left alone.
        shape: "gap" jumps from 0 to the gap; "smooth" has the same zeros and no jump.
        pattern: "N:M" keeps at most N weights in each M neighbouring inputs.
        same_units: groups of layers that read the same units, and so share their signs. A recurrent module stands
            for the units of its last layer.
        ramp: the share of `total_steps` over which gap, sparsity and pattern rise to their full strength.
        seed: draws the signs for `inhibitory`.

    The gradient passes straight through (Y. Bengio, N. Léonard and A. Courville, arXiv:1308.3432), and the ramp is the
    cubic one of M. Zhu and S. Gupta, arXiv:1710.01878.

    >>> network = nn.Linear(10, 10)
    >>> Sparsifier(network, Constraints(sparsity=0.9), total_steps=1, ramp=0).finish()
    >>> int(network.weight.count_nonzero())
    10
    """

    def __init__(
        self,
        network: nn.Module,
        constraints: Constraints,
        total_steps: int,
        *,
        layers: Layers | None = None,
        exclude: Layers | None = None,
        shape: str = "gap",
        pattern: str | None = None,
        same_units: Iterable[Layers] = (),
        ramp: float = 0.6,
        seed: int = 0,
    ) -> None:
        constraints = as_constraints(constraints)
        recipe = _recipe(constraints, shape, pattern)
        total_steps = check_int("total_steps", total_steps)
        self._ramp_steps = check_float("ramp", ramp, "[0, 1]") * total_steps
        self._resize_every = min(_RESIZE_EVERY, max(1, total_steps // _MIN_RESIZES))
        # Everything is checked before the first module is changed.
        layers = layers if layers is None or isinstance(layers, str | nn.Module) else list(layers)
        self._weights = survey(network, layers, exclude)
        require_matrices(network, layers, self._weights)
        signs = weight_signs(network, self._weights, constraints, same_units, check_int("seed", seed, 0, MAX_SEED))
        self._lacks = _what_does_not_fit(self._weights, signs, constraints, recipe)
        taken = [index for index, weight in enumerate(self._weights) if _may_be_constrained(weight)]
        if all(weight.left_out for weight in self._weights):
            reasons = ", ".join(sorted({weight.left_out or "" for weight in self._weights}))
            raise ValueError(f"no weight is left to constrain; each is one of: {reasons}")
        if self._lacks:
            name, lack = next(iter(self._lacks.items()))
            more = f" (and {len(self._lacks) - 1} more)" if len(self._lacks) > 1 else ""
            warnings.warn(f"{name}{more}: {lack}; see report(), and exclude= if that is meant", stacklevel=2)
        self._final_signs: list[Tensor | None] | None = None
        self._finished_names: set[str] = set()
        self._attachment = Attachment(network, [self._weights[i] for i in taken], [signs[i] for i in taken], recipe)
        self._attachment.clip_signs()
        self._attachment.resize(self._strength())

    def step(self) -> None:
        """Advance the schedule and keep the hidden weights on their side of zero."""
        attachment = self._unfinished()
        attachment.count_step()
        attachment.clip_signs()
        if attachment.steps % self._resize_every == 0:
            attachment.resize(self._strength())

    def finish(self, copy: nn.Module | None = None) -> None:
        """Apply the constraints at full strength, and give the network back its plain modules.

        Given a `copy` of the network, such as a moving average, it finishes that instead, before or after the network.
        """
        attachment = self._unfinished() if copy is None else self._attached_to(copy)
        recipe = attachment.recipe
        if self._strength() < 1 and (recipe.sparsity or recipe.relative_gap or recipe.pattern):
            warnings.warn(
                f"finish() came at step {self._attachment.steps}, before the ramp ends at {self._ramp_steps:.0f}; "
                "the rest is cut at once, which can ruin the network. Check total_steps, or give ramp=0",
                stacklevel=2,
            )
        attachment.clip_signs()
        attachment.resize(1.0)
        weights = {index: attachment.weights[index] for index in attachment.active}
        with torch.no_grad():
            for index, weight in weights.items():
                weight.hidden.copy_(attachment.allowed(index, weight.hidden) + 0.0)  # the sum turns -0.0 into 0.0
        if attachment is self._attachment:
            self._final_signs = attachment.signs()
            self._finished_names = {weight.name for weight in weights.values()}
        attachment.remove()
        if empty := [weight.name for weight in weights.values() if not weight.hidden.any()]:
            warnings.warn(f"{', '.join(empty)} ended without any weight; ask for less, or use exclude=", stacklevel=2)

    def report(self) -> "pd.DataFrame":
        """A row for each matrix: `size`, `zeros`, `sparsity`, whether it is `constrained`, and if not wholly, `why`."""
        import pandas as pd

        attachment, rows = self._attachment, {}
        is_finished = self._final_signs is not None
        names = self._finished_names if is_finished else {attachment.weights[i].name for i in attachment.active}
        for weight in self._weights:
            with torch.no_grad():
                values = getattr(weight.owners[0].module, weight.owners[0].attribute)
            size, zeros = values.numel(), int((values == 0).sum())
            is_constrained = weight.name in names
            why = self._lacks.get(weight.name, "") if is_constrained else weight.left_out or "free in release 1"
            rows[weight.name] = (size, zeros, zeros / (size or 1), is_constrained, why)
        return pd.DataFrame.from_dict(rows, "index", columns=["size", "zeros", "sparsity", "constrained", "why"])

    def state_dict(self) -> dict[str, Any]:
        """The schedule's state. The network's own `state_dict` has it too."""
        return self._unfinished().state()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        attachment = self._unfinished()
        is_old = "0._extra_state" in state
        attachment.load(sparsifier_1.converted(state, attachment.weights, attachment.state()) if is_old else state)

    def _unfinished(self) -> Attachment:
        if self._final_signs is not None:
            raise RuntimeError("this Sparsifier has finished; make a new one to train on under constraints")
        return self._attachment

    def _strength(self) -> float:
        steps = self._attachment.steps
        return 1.0 if steps >= self._ramp_steps else 1 - (1 - steps / self._ramp_steps) ** 3

    def _attached_to(self, copy: nn.Module) -> Attachment:
        """Anew, since averaging may have blurred the copy's signs, and an earlier copy has none."""
        own = self._attachment
        root = next((module for module in copy.modules() if _holds(module, own.weights)), None)
        if root is None:
            raise ValueError("this is no copy of the network: its weights have other names or shapes")
        if (copied := vars(root).get(attribute_for(own.token))) is own:
            return own
        if copied is not None:
            copied.remove()
        weights = [
            weight._replace(owners=[_owner_in(root, owner) for owner in weight.owners]) for weight in own.weights
        ]
        attachment = Attachment(root, weights, self._final_signs or own.signs(), own.recipe)
        attachment.become(is_release_1=own.is_release_1)
        return attachment


def _recipe(constraints: Constraints, shape: str, pattern: str | None) -> Recipe:
    names = given(constraints)
    if refused := [name for name in names if name not in ("gap", "sparsity", "signs", "inhibitory")]:
        raise ValueError(f"{', '.join(refused)}: no meaning in a Sparsifier; use gap, sparsity, signs or inhibitory")
    if isinstance(constraints.gap, tuple):
        raise ValueError("a Sparsifier takes one gap for all weights, not one per input")
    if not names and pattern is None:
        raise ValueError("the constraints are empty; give gap, sparsity, signs or inhibitory, or a pattern")
    if check_choice("shape", shape, SHAPES) == "smooth" and constraints.gap:
        raise ValueError('shape="smooth" has no gap; give it a sparsity instead')
    parsed = None if pattern is None else Pattern.parse(pattern)
    return Recipe(constraints.sparsity or 0.0, names.get("gap", 0.0), shape, parsed)


def _may_be_constrained(weight: Weight) -> bool:
    """Release 1 constrained frozen layers too, and a state of it goes on so."""
    return not weight.left_out or (weight.left_out == "frozen" and weight.classic_index is not None)


def _what_does_not_fit(
    weights: list[Weight], signs: list[Tensor | None], constraints: Constraints, recipe: Recipe
) -> dict[str, str]:
    lacks, has_signs = {}, constraints.signs is not None or constraints.inhibitory is not None
    for weight, own_signs in zip(weights, signs, strict=True):
        own = []
        if has_signs and own_signs is None:
            own.append("no signs fit its inputs")
        if recipe.pattern is not None and recipe.pattern_axis(weight) is None:
            own.append("the pattern does not fit its inputs")
        if own and not weight.left_out:
            lacks[weight.name] = ", and ".join(own)
    return lacks


def _holds(module: nn.Module, weights: list[Weight]) -> bool:
    shapes = {name: parameter.shape for name, parameter in module.named_parameters(remove_duplicate=False)}
    return all(shapes.get(weight.name) == weight.hidden.shape for weight in weights)


def _owner_in(root: nn.Module, owner: Owner) -> Owner:
    return owner._replace(module=root.get_submodule(owner.name.rpartition(".")[0]))
