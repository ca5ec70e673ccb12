"""`fit_path`, and the models that it returns."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, distributed
from torch.nn.functional import pad

from ..common.checks import BALANCES, LOSSES, check_choice, check_float, check_int
from ..common.files import PathLike
from ..common.progress import progress_bar
from ..common.ranks import Ranks
from ..common.sampling import MAX_SEED
from ..common.threads import guard_forks
from ..constraints import Constraints, as_constraints, budget, given, resolve
from ..data.arrays import Inputs, SparseRows, Targets
from ..model import SparsePerceptron
from ..model.building import suits_single
from ..model.files import ModelParts
from ..model.linear import from_parts
from ..preprocessing.encoder import Encoder, with_frame_names
from .design import Design, widest_type
from .examples import Examples, Given
from .penalty import choose_penalty
from .problem import Point
from .refit import Limits, Objective
from .search import search

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
            is_regression = next(iter(self.values()))._loss.is_regression
            name, figure = ("test R²", "r2") if is_regression else ("test accuracy", "accuracy")
            curves[name] = {size: getattr(evaluate(model, *test), figure) for size, model in self.items()}
        drawn = plots.path_figure(curves)
        if file is not None:
            plots.check_format(Path(file))
            plots.save(drawn, Path(file))
        return drawn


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
) -> ModelPath:
    """For each budget k, a linear model with k weights for each output, or fewer where no more would help.

    It lowers the sum of the weighted losses plus l2/2 times the squared weights of the standardised columns, by forward
    selection and exchanges. docs/greedy.md has the method and its references.

    Args:
        x: [rows, columns], of any scale. It is never changed.
        y: class indices [rows], a 0/1 matrix, or values [rows] or [rows, targets].
        constraints: `signs`, `inhibitory`, `keep` and `shared_support` apply.
        loss: "softmax", "sigmoid" or "squared". By default, whole numbers are classes and fractions a regression.
        l2: a number, or "auto" to choose one on held-out rows.
        balance: "rate" or "sample" weights the rows so that all classes count alike.
        seed: draws the held-out rows, and the signs and masks of `inhibitory` and `keep`.
        device: where to work; by default where x lies. The models come on it.
        group: a process group. Each of its ranks passes its own rows, and all get the same path.

    >>> x = torch.randn(200, 10, generator=torch.Generator().manual_seed(0))
    >>> path = fit_path(x, 3 * x[:, 4] - x[:, 7], [1, 2])
    >>> path[2].weight.nonzero()[:, 1].tolist(), round(float(path[2].weight[0, 4]), 2)
    ([4, 7], 3.0)
    """
    options = PathOptions(constraints, loss, l2, balance, seed, device)
    models, objectives = {}, {}
    for step in path_steps(x, y, budgets, options, sample_weight, group=group, progress=progress):
        models[step.budget], objectives[step.budget] = step.model, step.objective
    return ModelPath(models, objectives, step.l2)


class PathOptions(NamedTuple):
    """Those of `fit_path`. The columns in `unscaled` are only centred, so the penalty is on their raw weights."""

    constraints: Constraints | None
    loss: str | None
    l2: float | str
    balance: str
    seed: int
    device: str | torch.device | None
    unscaled: np.ndarray | None = None
    exchanges_up_to: float = math.inf  # a larger budget gets forward selection alone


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
    with _plain_arithmetic(torch.device("cpu")), ranks.sharing_faults():
        rows = Given.checked(x, y, sample_weight, options.device)
        names = with_frame_names(Encoder(), x, y)
        settings = _checked_settings(rows.x.shape[1], budgets, options)
        settings = settings._replace(input_names=names.input_names, class_names=names.class_names)
    _require_agreement(ranks.gather(lambda: settings))
    with _plain_arithmetic(rows.device):
        examples = Examples(rows, settings.loss, settings.balance, settings.budgets[-1], ranks, options.unscaled)
    steps = _fit(examples, settings, options.exchanges_up_to, progress=progress and ranks.rank == 0)
    while True:
        with _plain_arithmetic(rows.device):  # not around the yield, where it would reach the caller's code
            step = next(steps, None)
        if step is None:
            return
        yield step


@contextmanager
def _plain_arithmetic(device: torch.device) -> Iterator[None]:
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast(device.type, enabled=False),
        torch.autocast("cpu", enabled=False),
    ):
        yield


class _Settings(NamedTuple):
    """What must be the same on all ranks."""

    n_columns: int
    budgets: list[int]
    constraints: Constraints
    loss: str | None
    l2: float | None
    balance: str
    seed: int
    input_names: list[str] | None = None
    class_names: list[str] | None = None


def _checked_settings(n_columns: int, budgets: int | Iterable[int], options: PathOptions) -> _Settings:
    loss, l2 = options.loss, options.l2
    listed = budgets.tolist() if isinstance(budgets, Tensor | np.ndarray) else budgets
    sizes = sorted({check_int("a budget", each) for each in (listed if isinstance(listed, Iterable) else [listed])})
    if not sizes:
        raise ValueError("budgets is empty; give the numbers of weights to fit, such as [1, 2, 5]")
    if sizes[-1] > n_columns:
        raise ValueError(f"the budget {sizes[-1]:,} is above the {n_columns:,} columns of x")
    constraints = as_constraints(options.constraints)
    if refused := [name for name in given(constraints) if name in ("gap", "threshold", "margin")]:
        raise ValueError(f"fit_path takes no {' or '.join(refused)}; for that, use a Trainer with the latent rule")
    if sizes[-1] > (most := budget(constraints, n_columns)):
        raise ValueError(f"the budget {sizes[-1]:,} is above the {most:,} weights that the constraints allow")
    if isinstance(l2, str):
        check_choice("l2", l2, ["auto"])
    return _Settings(
        n_columns=n_columns,
        budgets=sizes,
        constraints=constraints,
        loss=None if loss is None else check_choice("loss", loss, LOSSES),
        l2=None if isinstance(l2, str) else check_float("l2", l2, "[0, inf)"),
        balance=check_choice("balance", options.balance, BALANCES),
        seed=check_int("seed", options.seed, 0, MAX_SEED),
    )


def _require_agreement(all_settings: list[_Settings]) -> None:
    first = all_settings[0]
    for rank, settings in enumerate(all_settings):
        for name, own, usual in zip(first._fields, settings, first, strict=True):
            if own != usual:
                raise ValueError(f"rank {rank} has {name} {str(own)[:80]}, but rank 0 has {str(usual)[:80]}")


def _fit(examples: Examples, settings: _Settings, exchanges_up_to: float, *, progress: bool) -> Iterator[PathStep]:
    limits, budgets = _limits(examples.design, settings), settings.budgets
    encoder = Encoder(input_names=settings.input_names, class_names=settings.class_names)
    with progress_bar(progress, budgets[-1], "weights", exact=True) as bar:
        # The solver sees weights whose mean is 1.
        if settings.l2 is None:
            bar.set_description("choosing l2")
            l2 = choose_penalty(examples, limits, budgets, settings.seed) * examples.mean_weight
            bar.set_description()
        else:
            l2 = settings.l2
        objective = Objective(examples.problem(), limits, examples.effort, l2 / examples.mean_weight)
        for size, point in search(objective, budgets, exchanges_up_to=exchanges_up_to):
            bar.update(size - bar.n)
            if size in budgets:
                value = objective.read(objective.of_outputs(point).clamp(min=0).sum()) / examples.n_rows
                yield PathStep(size, _model(examples, point, encoder), value, l2)


def _limits(design: Design, settings: _Settings) -> Limits:
    inputs = resolve(settings.constraints, settings.n_columns, settings.seed)
    is_allowed = torch.from_numpy(inputs.positive | inputs.negative).to(design.device)
    is_allowed = pad(is_allowed & design.scaling.varies.to(design.device), (0, 2))
    signs = np.pad(inputs.positive.astype(np.float32) - inputs.negative, (0, 2))
    return Limits(
        signs=torch.from_numpy(signs).to(design.device) if signs.any() else None,
        is_allowed=is_allowed,
        is_shared=settings.constraints.shared_support,
    )


def _model(examples: Examples, point: Point, encoder: Encoder) -> SparsePerceptron:
    """In the units of the raw columns and targets."""
    design, scaling = examples.design, examples.design.scaling
    standardised = examples.ranks.of_first(point.weights.clone()).to(scaling.scales.device).to(scaling.scales.dtype)
    columns, order = point.support[:, 1:].to(standardised.device).sort(1)
    inputs = columns.clamp(max=design.bias - 1)
    weights = standardised[:, 1:].gather(1, order) * (columns != design.vacant) / scaling.scales[inputs]
    offsets = weights * scaling.centres[inputs]
    bias, cancelled = standardised[:, 0] - offsets.sum(1), offsets.abs().sum(1)
    if (targets := examples.target_scaling) is not None:
        weights, bias = weights * targets.scales[:, None], bias * targets.scales + targets.centres
        cancelled = cancelled + targets.centres.abs() / targets.scales
    is_live = weights != 0
    decades = weights.abs().where(is_live, 1).log10().abs()
    is_single = suits_single(*torch.stack([cancelled.max(), decades.max()]).tolist())
    dtype = torch.float32 if is_single else standardised.dtype
    starts = pad(is_live.sum(1).cumsum(0), (1, 0))
    live = SparseRows(starts, columns[is_live], weights[is_live].to(dtype), (len(bias), design.bias))
    model = from_parts(ModelParts(live, bias.to(dtype), examples.loss, encoder, input_scale=bias.new_ones(())))
    return model.to(design.device) if dtype.itemsize <= widest_type(design.device).itemsize else model
