"""All of a Sparsifier's state. It hangs on the network, so that a copy or a pickle of that has its own.

It adds no module, parameter, buffer or key, and takes no part in a forward pass.
"""

import uuid
import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed, nn
from torch.optim import Optimizer

from ..compat import sparsifiers
from ..constraints import Constraints
from . import cuts, optimizers, shards
from .cuts import Sizes
from .dale import weight_signs
from .matrix import Matrix, edited
from .recipe import Recipe
from .states import StateHooks
from .survey import Weight, earlier_forms, survey_again

# With so few live weights, silent ones that move at full speed keep displacing them.
_DAMPED_FROM = 0.95


class Ramp(NamedTuple):
    steps: float
    resize_every: int

    def strength(self, step: int) -> float:
        return 1.0 if step >= self.steps else 1 - (1 - step / self.steps) ** 3


class Attachment:
    """It changes nothing until `attach`.

    Attributes:
        weights: all matrices of the network, with the reason for each that is left out.
        signs: for each of those, or None.
        matrices: the constrained ones, by their places there.
        dale: the constraints and the seed that the signs come from.
        is_version_1: whether a state of format version 1 has been loaded, whose run goes on as it was.
    """

    def __init__(
        self,
        network: nn.Module,
        weights: list[Weight],
        signs: list[Tensor | None],
        recipe: Recipe,
        ramp: Ramp,
        dale: tuple[Constraints, int],
    ) -> None:
        self.network, self.weights, self.signs, self.recipe, self.ramp = network, weights, signs, recipe, ramp
        self.dale = dale
        self.token = uuid.uuid4()  # which its copies share
        self.is_attached = self.is_version_1 = False
        self._is_idle_copy = self._is_average = False
        self._steps = [0]  # a list, as in earlier pickles
        self._hooks = StateHooks(self)
        self._shapes = _shapes(network)
        self._optimizers = weakref.WeakKeyDictionary[Optimizer, object]()  # and their states, which a load replaces
        self._stepped = set[Matrix]()  # by an optimiser, since the last `step`
        self.matrices: dict[int, Matrix] = {}
        self._make_matrices({})

    @property
    def steps(self) -> int:
        return self._steps[0]

    @steps.setter
    def steps(self, steps: int) -> None:
        self._steps[0] = steps
        for optimizer in filter(self._has_written, self._optimizers):
            optimizers.store_steps(optimizer, steps)

    @property
    def strength(self) -> float:
        return self.ramp.strength(self.steps)

    def attach(self) -> None:
        self._hooks.register()
        optimizers.watch(self)
        self.is_attached = True

    def remove(self) -> None:
        self.conceal()
        for optimizer in self._optimizers:
            optimizers.forget(optimizer, self._shapes)
        self._hooks.remove()
        optimizers.unwatch(self)
        self.is_attached, self.matrices, self._stepped = False, {}, set()

    def step(self) -> None:
        self.steps += 1
        self._is_idle_copy = False
        self.conceal()
        self.follow_network()
        if self.steps % self.ramp.resize_every == 0 or self._needs_cut():
            self.resize(self.strength)
            for average in self.averages():
                for place in average.matrices.keys() & self.matrices.keys():
                    average.matrices[place].flush(self.matrices[place])
        else:
            for matrix in edited([each for each in self.matrices.values() if each not in self._stepped]):
                matrix.absorb_edit()
                matrix.write()
        self._stepped.clear()

    def resize(self, strength: float) -> None:
        self.absorb_edits()
        matrices = list(self.matrices.values())
        for pool in [matrices] if self.is_version_1 else pools(matrices, self.recipe):
            resize(pool, self.recipe, strength, 0 if self.is_version_1 else cuts.FLOOR)

    def absorb_edits(self) -> None:
        self.conceal()
        self.follow_network()
        for matrix in edited(list(self.matrices.values())):
            matrix.absorb_edit()

    @property
    def is_average(self) -> bool:
        """Whether this is a copy whose weights change although nothing trains it."""
        if self._is_idle_copy and not self._is_average:
            self._is_average = any(each.holds_other_values() for each in edited(list(self.matrices.values())))
        return self._is_idle_copy and self._is_average

    @is_average.setter
    def is_average(self, is_average: bool) -> None:
        self._is_average = is_average

    def averages(self) -> list["Attachment"]:
        return [other for other in optimizers.watched() if other.token == self.token and other.is_average]

    def become(self, *, is_version_1: bool) -> None:
        if is_version_1 != self.is_version_1:
            self.is_version_1, earlier = is_version_1, self.matrices
            self._make_matrices(earlier)
            for place in earlier.keys() - self.matrices.keys():
                earlier[place].values.copy_(earlier[place].hidden)

    def follow_network(self) -> None:
        """Takes on a weight that has been replaced, resized or sharded, and lets go of one that has left."""
        if self._is_as_surveyed():
            return
        shards.reshard(self.network)
        shards.refuse_other_sharding(self.network)
        if self._is_as_surveyed():
            return
        weights = survey_again(self.network, self.weights)
        places = earlier_forms(weights, self.weights)
        signs = [None if place is None else self.signs[place] for place in places]
        if not all(map(_fit, signs, weights)):
            anew = weight_signs(self.network, weights, self.dale[0], (), self.dale[1])
            signs = [old if _fit(old, weight) else new for old, new, weight in zip(signs, anew, weights, strict=True)]
        earlier = {new: self.matrices[old] for new, old in enumerate(places) if old in self.matrices}
        self.weights, self.signs = weights, signs
        self._make_matrices(earlier)
        self._shapes = _shapes(self.network)

    def recover(self, optimizer: Optimizer) -> None:
        """What a loaded optimiser knows of the matrices that have only their parameters to go by."""
        for matrix in self.matrices.values():
            is_wanted = matrix.is_fresh and not self._has_written(optimizer)
            if is_wanted and (steps := optimizers.recover(optimizer, matrix)) is not None:
                self.steps = steps

    def before_saving(self, optimizer: Optimizer) -> None:
        """Some optimisers, such as Adagrad, have a state before their first step."""
        for matrix in self.matrices.values():
            if optimizers.lacks(optimizer, matrix):
                optimizers.store(optimizer, matrix, self.steps)
                self._optimizers[optimizer] = optimizer.state

    def expose(self, optimizer: Optimizer, *, has_gradients: bool) -> bool:
        """Put the hidden values into this optimiser's parameters. False if none of those is constrained."""
        parameters = {parameter for group in optimizer.param_groups for parameter in group["params"]}
        unknown = {parameter for parameter in parameters if self._shapes.get(parameter) != parameter.shape}
        if unknown and not unknown.isdisjoint(self.network.parameters()):
            self.follow_network()
        own = [each for each in self.matrices.values() if each.weight.parameter in parameters]
        own = [matrix for matrix in own if matrix.exposed_for is None]  # else an outer optimiser has them
        if any(matrix.is_fresh for matrix in own):
            self._before_first_step(optimizer, own)
        for matrix in edited(own):
            matrix.absorb_edit()
        damps = has_gradients and self.recipe.sparsity >= _DAMPED_FROM and not self.is_version_1
        for matrix in own:
            matrix.expose(id(optimizer), damps=damps)
        return bool(own)

    def conceal(self, optimizer: Optimizer | None = None) -> None:
        """Without an optimiser, whichever has left hidden values in the parameters, unless in another thread."""
        for matrix in self.matrices.values():
            if matrix.is_exposed_here if optimizer is None else matrix.exposed_for == id(optimizer):
                matrix.conceal()
                self._stepped.add(matrix)

    def after_step(self, optimizer: Optimizer) -> None:
        self.conceal(optimizer)
        parameters = {each for group in optimizer.param_groups for each in group["params"] if each.grad is not None}
        own = [each for each in self.matrices.values() if each.weight.parameter in parameters]
        if not own or any(matrix.exposed_for is not None for matrix in own):
            return
        if self._needs_cut():
            self.resize(self.strength)
        self._optimizers[optimizer] = optimizer.state
        self._is_idle_copy = False
        for matrix in own:
            optimizers.store(optimizer, matrix, self.steps)
        optimizers.store_steps(optimizer, self.steps, parameters & self._shapes.keys())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_optimizers": None, "_stepped": set()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _optimizers=weakref.WeakKeyDictionary(), _is_idle_copy=True)
        if state.get("is_attached"):
            optimizers.watch(self)

    def _before_first_step(self, optimizer: Optimizer, own: list[Matrix]) -> None:
        self.recover(optimizer)
        is_one_of_several = distributed.is_available() and distributed.is_initialized()
        is_one_of_several = is_one_of_several and distributed.get_world_size() > 1
        for matrix in own:
            # DistributedDataParallel may have sent the allowed values of one rank to all, but not the hidden ones.
            is_cut_at_once = matrix.is_fresh and not self.steps and not self.ramp.steps
            if is_cut_at_once and is_one_of_several and matrix.shard.mesh is None:
                matrix.restart()
            matrix.is_fresh = False

    def _has_written(self, optimizer: Optimizer) -> bool:
        return self._optimizers.get(optimizer) is optimizer.state

    def _needs_cut(self) -> bool:
        return any(matrix.needs_cut for matrix in self.matrices.values())

    def _is_as_surveyed(self) -> bool:
        now = _shapes(self.network)
        return len(now) == len(self._shapes) and all(self._shapes.get(each) == shape for each, shape in now.items())

    def _make_matrices(self, earlier: Mapping[int, Matrix]) -> None:
        if self.is_version_1:
            places = sorted(sparsifiers.constrained(self.weights))
        else:
            places = [place for place, weight in enumerate(self.weights) if not weight.left_out]
        mesh, matrices = shards.common_mesh(self.weights[place] for place in places), {}
        for place in places:
            weight, old = self.weights[place], earlier.get(place)
            if old is not None and old.is_for(weight, mesh):
                old.weight, matrices[place] = weight, old
                continue
            matrix = matrices[place] = Matrix(weight, self.signs[place], self.recipe, mesh)
            require_whole_groups(matrix, self.recipe)
            if old is not None:
                matrix.succeed(old)
        self.matrices = matrices


def _shapes(network: nn.Module) -> dict[Tensor, tuple[int, ...]]:
    return {each: each.shape for each in network.parameters() if not nn.parameter.is_lazy(each)}


def _fit(signs: Tensor | None, weight: Weight) -> bool:
    shape = weight.parameter.shape
    return signs is None or (
        signs.ndim == len(shape) and all(a in (1, b) for a, b in zip(signs.shape, shape, strict=True))
    )


def pools(matrices: list[Matrix], recipe: Recipe) -> list[list[Matrix]]:
    """Those that share a cut. Tables are ranked apart from the rest, since their weights are usually far larger."""
    if recipe.scope == "layer":
        return [[matrix] for matrix in matrices]
    both = ([each for each in matrices if each.weight.is_table == is_table] for is_table in (True, False))
    return [pool for pool in both if pool]


def resize(pool: list[Matrix], recipe: Recipe, strength: float, floor: float) -> None:
    all_sizes = [_sizes_in_pattern(matrix, recipe, strength) for matrix in pool]
    sparsity = strength * recipe.sparsity
    common, spares = [0.0] * len(pool), [0] * len(pool)
    if sparsity:
        common = cuts.common_cuts(all_sizes, sparsity, floor)
        spares = cuts.spare_ties(all_sizes, common, sparsity)
    for matrix, sizes, cut, spare in zip(pool, all_sizes, common, spares, strict=True):
        if spare:
            is_sinking, cut = cuts.break_ties(sizes, cut, spare)
            matrix.hidden.copy_(torch.where(is_sinking, cut * matrix.hidden.sign(), matrix.hidden))
            sizes.values.masked_fill_(is_sinking, cut)
        matrix.gap.copy_(cuts.own_gap(sizes, strength * recipe.relative_gap).clamp(min=2 * cut))
        matrix.needs_cut = False
        matrix.write()


def require_whole_groups(matrix: Matrix, recipe: Recipe) -> None:
    if recipe.pattern is None or matrix.axis is None:
        return
    span, group = matrix.shard.region[matrix.axis], recipe.pattern.group
    if matrix.shard.count(torch.tensor(span.start % group != 0)):
        raise ValueError(
            f"{matrix.weight.name} is sharded along its inputs, in parts that are no multiple of {group}; "
            "shard it along another axis, or use exclude="
        )


def _sizes_in_pattern(matrix: Matrix, recipe: Recipe, strength: float) -> Sizes:
    """0 where the pattern silences."""
    matrix.clip()
    sizes = matrix.sizes()
    if recipe.pattern is not None and matrix.mask is not None and matrix.axis is not None:
        matrix.mask.copy_(recipe.pattern.mask(sizes, matrix.axis, strength))
        sizes.values.mul_(matrix.mask)
    return sizes
