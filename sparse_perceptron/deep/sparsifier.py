"""The public `Sparsifier`: its arguments, its end, and its report."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from ..common.checks import check_float, check_int
from ..common.sampling import MAX_SEED
from ..common.text import warn_the_caller
from ..compat import sparsifiers
from ..constraints import Constraints, as_constraints
from . import advice, optimizers, shards, states
from .attachment import Attachment, Ramp
from .dale import weight_signs
from .recipe import Recipe
from .survey import Layer, Layers, Owner, Weight, earlier_forms, listed, require_matrices, survey, survey_again

if TYPE_CHECKING:
    import pandas as pd

# Finding the gaps costs a few training steps, and they move slowly.
_RESIZE_EVERY = 32
_MIN_RESIZES = 25


class Sparsifier:
    """Trains a network through a projection: its parameters hold allowed weights, and the optimiser moves hidden ones.

    Call `step()` after each `optimizer.step()`, and `finish()` at the end. The network stays a plain one throughout,
    and an ordinary checkpoint of it and its optimiser resumes the run.

    Args:
        network: changed in place. The optimiser may be made before or after.
        constraints: `gap` is in units of each layer's mean weight magnitude, and `sparsity` is the share of
            zeros. `signs` and `inhibitory` fix a sign for each input feature, channel or unit.
        total_steps: how often `step()` will be called.
        layers: the modules to constrain, their types, or the names of modules or parameters, with wildcards such as
            "*.attention.*". Default: every trainable matrix.
        exclude: the same, to be left alone.
        shape: "gap" jumps from 0 to the gap; "smooth" has the same zeros and no jump.
        pattern: "N:M" keeps at most N weights in each M neighbouring inputs.
        scope: "global" ranks all constrained matrices together, and "layer" gives each the sparsity by itself.
        fixed: the weights that are 0 now stay so. The constraints may then be empty.
        input_axes: for layers named as above, the axis of their matrices along which the inputs run.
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
        scope: str = "global",
        fixed: bool = False,
        input_axes: Mapping[Layer, int] | None = None,
        same_units: Iterable[Layers] = (),
        ramp: float = 0.6,
        seed: int = 0,
    ) -> None:
        constraints, seed = as_constraints(constraints), check_int("seed", seed, 0, MAX_SEED)
        recipe = Recipe.checked(constraints, shape, pattern, scope, fixed)
        total_steps = check_int("total_steps", total_steps)
        resize_every = min(_RESIZE_EVERY, max(1, total_steps // _MIN_RESIZES))
        schedule = Ramp(check_float("ramp", ramp, "[0, 1]") * total_steps, resize_every)
        weights = _chosen_weights(network, layers, exclude, input_axes or {})
        signs = weight_signs(network, weights, constraints, same_units, seed)
        self._attachment = Attachment(network, weights, signs, recipe, schedule, (constraints, seed))
        self._finished_names: set[str] = set()
        # Everything is checked, and every warning given, before the first weight is changed.
        for concern in advice.concerns(self._attachment, constraints):
            warn_the_caller(concern)
        _take_over(self._attachment)
        self._attachment.attach()
        self._attachment.resize(self._attachment.strength)

    def step(self) -> None:
        """Advance the schedule, and take in what was done to the weights other than by an optimiser."""
        self._unfinished().step()

    def finish(self, copy: nn.Module | None = None) -> None:
        """Apply the constraints at full strength, and leave the network. Moving averages copied from it follow.

        Given a `copy` of the network, it finishes that instead, before or after the network.
        """
        own = self._unfinished() if copy is None else self._attachment
        if own.strength < 1 and own.recipe.has_ramp:
            warn_the_caller(
                f"finish() came at step {own.steps}, before the ramp ends at {own.ramp.steps:.0f}; "
                "the rest is cut at once, which can ruin the network. Check total_steps, or give ramp=0"
            )
        attachment = own if copy is None else self._attachment_for(copy)
        if attachment is not own:
            _finish(attachment)
            return
        if concern := advice.late_change(own):
            warn_the_caller(concern)
        self._finished_names = {matrix.weight.name for matrix in own.matrices.values()}
        _finish(own)
        for average in own.averages():
            _finish(self._attachment_for(average.network))

    def report(self) -> "pd.DataFrame":
        """A row for each matrix: `size`, `zeros`, `sparsity`, whether it is `constrained`, and if not wholly, `why`."""
        import pandas as pd

        attachment, rows = self._attachment, {}
        shards.reshard(attachment.network)
        if attachment.is_attached:
            attachment.follow_network()
        names = self._finished_names or {matrix.weight.name for matrix in attachment.matrices.values()}
        weights = survey_again(attachment.network, attachment.weights)
        for weight, place in zip(weights, earlier_forms(weights, attachment.weights), strict=True):
            is_constrained, why = False, weight.left_out or "free in format version 1"
            if place is not None and attachment.weights[place].name in names:
                is_constrained = attachment.weights[place].parameter is weight.parameter
                lacks = advice.what_does_not_fit(weight, attachment.signs[place], attachment.dale[0], attachment.recipe)
                why = lacks if is_constrained else "replaced after finish()"
            shard = shards.Shard(weight.parameter, getattr(weight.parameter, "device_mesh", None))
            zeros = shard.count(shards.local(weight.parameter) == 0)
            rows[weight.name] = (shard.size, zeros, zeros / (shard.size or 1), is_constrained, why)
        return pd.DataFrame.from_dict(rows, "index", columns=["size", "zeros", "sparsity", "constrained", "why"])

    def state_dict(self) -> dict[str, Any]:
        """The schedule and the hidden weights. The states of the network and of its optimiser have them too."""
        return states.state_of(self._unfinished())

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        attachment = self._unfinished()
        attachment.absorb_edits()
        states.load_state(attachment, state)
        for matrix in attachment.matrices.values():
            matrix.write()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(sparsifiers.finished(state) if "_weights" in state else state)
        if "_weights" in state:
            self._attachment.ramp = Ramp(state["_ramp_steps"], state["_resize_every"])

    def _unfinished(self) -> Attachment:
        if not self._attachment.is_attached:
            raise RuntimeError("this Sparsifier has finished; make a new one to train on under constraints")
        return self._attachment

    def _attachment_for(self, copy: nn.Module) -> Attachment:
        """An average starts anew from its weights, and so does a copy that is older than this Sparsifier."""
        own = self._attachment
        weights = [weight for weight in own.weights if not weight.left_out]
        root = next((module for module in copy.modules() if _holds(module, weights)), None)
        if root is None:
            raise ValueError("this is no copy of the network: its weights have other names or shapes")
        for copied in optimizers.watched():
            if copied.network is root and copied.token == own.token:
                if copied is own or not copied.is_average:
                    return copied
                copied.remove()
        places = [place for place, weight in enumerate(own.weights) if _holds(root, [weight])]
        weights, signs = [_weight_in(root, own.weights[place]) for place in places], [own.signs[i] for i in places]
        attachment = Attachment(root, weights, signs, own.recipe, own.ramp, own.dale)
        attachment.become(is_version_1=own.is_version_1)
        return attachment


def _chosen_weights(
    network: nn.Module, layers: Layers | None, exclude: Layers | None, input_axes: Mapping[Layer, int]
) -> list[Weight]:
    shards.refuse_other_sharding(network)
    shards.reshard(network)
    layers = None if layers is None else listed(layers)
    weights = survey(network, layers, exclude, input_axes)
    require_matrices(network, layers, weights)
    if all(weight.left_out for weight in weights):
        reasons = ", ".join(sorted({weight.left_out or "" for weight in weights}))
        raise ValueError(f"no weight is left to constrain; each is one of: {reasons}")
    return weights


def _take_over(attachment: Attachment) -> None:
    parameters = {matrix.weight.parameter for matrix in attachment.matrices.values()}
    for other in optimizers.watched():
        if names := [each.weight.name for each in other.matrices.values() if each.weight.parameter in parameters]:
            warn_the_caller(f"{names[0]} has an unfinished Sparsifier, which this one replaces")
            other.remove()


def _finish(attachment: Attachment) -> None:
    attachment.resize(1.0)
    matrices = list(attachment.matrices.values())
    for matrix in matrices:
        matrix.values.add_(0.0)  # which turns -0.0 into 0.0
    attachment.remove()
    if empty := [matrix.weight.name for matrix in matrices if not matrix.shard.count(matrix.values != 0)]:
        warn_the_caller(f"{', '.join(empty)} ended without any weight; ask for less, or use exclude=")


def _holds(module: nn.Module, weights: list[Weight]) -> bool:
    shapes = {name: parameter.shape for name, parameter in module.named_parameters(remove_duplicate=False)}
    return all(shapes.get(weight.name) == weight.parameter.shape for weight in weights)


def _weight_in(root: nn.Module, weight: Weight) -> Weight:
    owners = [
        Owner(root.get_submodule(name.rpartition(".")[0]), attribute, name) for _, attribute, name in weight.owners
    ]
    return weight._replace(owners=owners, parameter=root.get_parameter(weight.name))
