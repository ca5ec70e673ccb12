"""`fit_path`, and the models that it returns."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, distributed

from ..common.checks import BALANCES, check_choice, check_float, check_int
from ..common.devices import resolve_device
from ..common.files import PathLike
from ..common.modes import outside_compiler, plain_arithmetic
from ..common.progress import progress_bar
from ..common.ranks import Ranks, require_agreement
from ..common.sampling import MAX_SEED
from ..common.threads import guard_forks
from ..constraints import Allowed, Constraints, as_constraints, budget, given, refuse_others
from ..data.arrays import Inputs, Targets, cast
from ..losses import check_loss
from ..model import SparsePerceptron
from ..model.building import from_standardised
from ..model.linear import on_device
from ..preprocessing.encoder import Encoder, with_frame_names
from ..wiring import Wiring
from .examples import MAX_BUDGET, Examples, PathOptions, checked_dense
from .penalty import choose_penalty
from .problem import Point
from .refit import Objective
from .search import search
from .spikes import past_spikes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TAKES = ("sparsity", "nonzeros", "shared_support", "signs", "inhibitory", "keep")


class ModelPath(Mapping[int, SparsePerceptron]):
    """What `fit_path` returns: a mapping from each budget, in rising order, to its model.

    Attributes:
        l2: the penalty, as given or as chosen.
        objectives: by budget, the objective on the training rows, divided by their total weight. It never rises.

    >>> path = fit_path(torch.eye(4), [0, 0, 1, 1], [2, 1], l2=0.1)
    >>> list(path), path.l2, path.objectives[1] > path.objectives[2]
    ([1, 2], 0.1, True)
    """

    def __init__(self, models: dict[int, SparsePerceptron], objectives: dict[int, float], l2: float) -> None:
        self._models, self.objectives, self.l2 = models, objectives, l2

    def __getitem__(self, budget: int) -> SparsePerceptron:
        if budget not in self._models:
            raise KeyError(f"this path has the budgets {list(self)}, not {budget!r}")
        return self._models[budget]

    def __iter__(self) -> Iterator[int]:
        return iter(self._models)

    def __len__(self) -> int:
        return len(self._models)

    def __repr__(self) -> str:
        return f"ModelPath(budgets={list(self)}, l2={self.l2:g})"

    def plot(self, file: PathLike | None = None, *, test: tuple[Inputs, Targets] | None = None) -> "Figure":
        """Draw the fit against the size: the training objective, and the accuracy or R² on a `test` pair (x, y)."""
        from .. import plots
        from ..model.metrics import evaluate

        curves = {"training objective": self.objectives}
        if test is not None:
            (figure, title), _ = next(iter(self.values()))._loss.figures.items()
            curves[f"test {title}"] = {size: getattr(evaluate(model, *test), figure) for size, model in self.items()}
        drawn = plots.path_figure(curves)
        if file is not None:
            plots.check_format(Path(file))
            plots.save(drawn, Path(file))
        return drawn


@outside_compiler
def fit_path(
    x: Inputs,
    y: Targets,
    budgets: int | Iterable[int],
    *,
    constraints: Constraints | None = None,
    loss: str | None = None,
    l2: float | str = "auto",
    sample_weight: ArrayLike | None = None,
    balance: str = "none",
    seed: int = 0,
    device: str | torch.device | None = None,
    group: "distributed.ProcessGroup | None" = None,
    progress: bool = False,
    mask: ArrayLike | None = None,
) -> ModelPath:
    """For each budget k, a linear model with k weights for each output, or fewer where no more would help.

    It lowers the sum of the weighted losses plus l2/2 times the squared weights of the standardised columns, by forward
    selection and exchanges. docs/greedy.md has the method and its references.

    Args:
        x: [rows, columns], of any scale. It is never changed.
        y: class indices [rows], a 0/1 matrix, soft labels if the loss is named, or values [rows] or [rows, targets].
        constraints: `signs`, `inhibitory`, `keep` and `shared_support` apply.
        loss: "softmax", "sigmoid" or "squared". By default, whole numbers are classes and fractions a regression.
        l2: a number, or "auto" to choose one on held-out rows.
        balance: "rate" or "sample" weights the rows so that all classes count alike.
        seed: draws the held-out rows, and the signs and masks of `inhibitory` and `keep`.
        device: where to work; by default where x lies. The models come on it.
        group: a process group. Each of its ranks passes its own rows, and all get the same path.
        mask: booleans [outputs, columns], False where an output may not use a column.

    >>> x = torch.randn(200, 10, generator=torch.Generator().manual_seed(0))
    >>> path = fit_path(x, 3 * x[:, 4] - x[:, 7], [1, 2])
    >>> path[2].weight.nonzero()[:, 1].tolist(), round(float(path[2].weight[0, 4]), 2)
    ([4, 7], 3.0)
    """
    options = PathOptions(constraints, loss, l2, balance, seed, device, mask=mask)
    models, objectives = {}, {}
    for step in path_steps(x, y, budgets, options, sample_weight, group=group, progress=progress):
        models[step.budget], objectives[step.budget] = step.model, step.objective
    return ModelPath(models, objectives, step.l2)


class PathStep(NamedTuple):
    budget: int
    model: SparsePerceptron
    objective: float
    l2: float


def path_steps(
    x: Inputs,
    y: Targets,
    budgets: int | Iterable[int],
    options: PathOptions,
    sample_weight: ArrayLike | None = None,
    *,
    group: "distributed.ProcessGroup | None" = None,
    progress: bool = False,
) -> Iterator[PathStep]:
    """The path of `fit_path`, as far as it is asked for."""
    guard_forks()
    ranks = Ranks.of(group)
    with plain_arithmetic(torch.device("cpu")), ranks.sharing_faults():
        batch = checked_dense(x, y, sample_weight, options.loss)
        device = batch.x.device if options.device is None else resolve_device(options.device, "auto")
        names = with_frame_names(Encoder(), x, y)
        sizes, options = _checked_settings(batch.x.shape[1], budgets, options)
        n_masked = 0 if options.mask is None else (np.shape(options.mask) or (0,))[0]  # the outputs are not known yet
        mask = Wiring.of((n_masked, batch.x.shape[1]), options.mask).fingerprint()
    settings = {"n_columns": batch.x.shape[1], "budgets": sizes} | options._asdict()
    settings |= {"input_names": names.input_names, "class_names": names.class_names, "device": None, "unscaled": None}
    require_agreement(ranks.exchanged(settings | {"mask": mask}))
    ranks = ranks.watching(device)
    with plain_arithmetic(device), ranks.sharing_faults():
        examples = Examples(batch, options, sizes[-1], device, ranks)
    steps = _fit(examples, sizes, options, names, progress=progress and ranks.rank == 0)
    while True:
        with (
            plain_arithmetic(device),
            ranks.sharing_faults(),
        ):  # not around the yield, where it would reach the caller's code
            step = next(steps, None)
        if step is None:
            return
        yield step


def _checked_settings(
    n_columns: int, budgets: int | Iterable[int], options: PathOptions
) -> tuple[list[int], PathOptions]:
    listed = budgets.tolist() if isinstance(budgets, Tensor | np.ndarray) else budgets
    sizes = sorted({check_int("a budget", each) for each in (listed if isinstance(listed, Iterable) else [listed])})
    if not sizes:
        raise ValueError("budgets is empty; give the numbers of weights to fit, such as [1, 2, 5]")
    if sizes[-1] > n_columns:
        raise ValueError(f"the budget {sizes[-1]:,} is above the {n_columns:,} columns of x")
    if sizes[-1] > MAX_BUDGET:
        raise ValueError(f"the budget {sizes[-1]:,} is beyond the limit of {MAX_BUDGET:,}; the logistic rule has none")
    constraints = as_constraints(options.constraints)
    wording = "{solver} takes no {any}; for that, use a Trainer with the latent rule"
    refuse_others("fit_path", _TAKES, given(constraints), wording)
    if sizes[-1] > (most := budget(constraints, n_columns)):
        raise ValueError(f"the budget {sizes[-1]:,} is above the {most:,} weights that the constraints allow")
    l2 = options.l2
    return sizes, options._replace(
        constraints=constraints,
        loss=check_loss(options.loss),
        l2=check_choice("l2", l2, ["auto"]) if isinstance(l2, str) else check_float("l2", l2, "[0, inf)"),
        balance=check_choice("balance", options.balance, BALANCES),
        seed=check_int("seed", options.seed, 0, MAX_SEED),
    )


def _fit(
    examples: Examples, budgets: list[int], options: PathOptions, names: Encoder, *, progress: bool
) -> Iterator[PathStep]:
    design = examples.design
    allowed = design.allowed(
        Allowed.of(as_constraints(options.constraints), design.bias, options.seed, examples.wiring.mask)
    )
    with progress_bar(progress, budgets[-1], "weights", exact=True) as bar:
        # The solver sees weights whose mean is 1.
        if isinstance(l2 := options.l2, str):
            bar.set_description("choosing l2")
            l2 = choose_penalty(examples, allowed, budgets, options.seed) * examples.mean_weight
            bar.set_description()
        objective = Objective(examples.problem(), allowed, examples.effort, l2 / examples.mean_weight)
        points = search(objective, budgets, exchanges_up_to=options.exchanges_up_to)
        for size, point in (
            points if examples.spikes is None else past_spikes(points, objective, examples, budgets, options)
        ):
            bar.update(size - bar.n)
            if size in budgets:
                value = objective.read(objective.of_outputs(point).clamp(min=0).sum()) / examples.n_rows
                yield PathStep(size, on_device(_model(examples, point), design.device, names), value, l2)


def _model(examples: Examples, point: Point) -> SparsePerceptron:
    """In the units of the raw columns and targets."""
    design, (centres, scales, _) = examples.design, examples.design.scaling
    standardised = cast(examples.ranks.of_first(point.weights.clone()), scales.device, scales.dtype)
    columns = point.support[:, 1:].to(scales.device)
    weights, inputs = standardised[:, 1:] * (columns != design.vacant), columns.clamp(max=design.bias - 1)
    of_targets = None if examples.target_scaling is None else examples.target_scaling[:2]
    scaling = centres[inputs], scales[inputs]
    return from_standardised(
        weights, standardised[:, 0], columns, scaling, design.bias, examples.loss, target_scaling=of_targets
    )
