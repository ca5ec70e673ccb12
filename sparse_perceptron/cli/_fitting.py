"""`train` on data that are read whole. Torch is loaded late, behind the reading."""

import warnings
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from ..common.progress import Stopwatch
from ..constraints import Constraints, budget, given
from ..online.schedule import Schedule
from ..rules import Rule
from ..tables.task import Part, Task
from . import _flags, _loading, _report
from ._flags import AUTO, Options

if TYPE_CHECKING:
    from ..online.learner import Fit
    from ..trainer import Trainer

_CURVE_POINTS = 40
_CURVE_ROWS = 10_000


def train_on_task(options: Options) -> None:
    saved, fit = _saved(options)
    if saved is None:
        task = _loading.load_task(options)
    else:
        task = _loading.load_task(options, _loading.file_encoder(saved.model), regress=saved.rule.traits.is_regression)
    from ..model.inspection import named_words, with_columns
    from ..model.metrics import checked_targets, evaluate_indices
    from ..trainer import last_model
    from . import _outcome

    (rule,) = _loading.rules_for(task, options)
    fields, extras = _flags.constraint_fields(options, [rule]), {}
    if fields.get("nonzeros") == AUTO and saved is not None:
        fields["nonzeros"] = saved.constraints.nonzeros
    elif fields.get("nonzeros") == AUTO:
        fields["nonzeros"], extras["ladder"] = _chosen_budget(task, rule, fields, options)
    trainer = _new_trainer(task, rule, fields, options)
    n_outputs = _loading.count_outputs(task.encoder.classes, task.train.y, rule)
    labels = checked_targets(trainer._learner.loss, task.train.y, len(task.train.y), n_outputs)
    # A run that began without a pocket goes on without one.
    request = _flags.request(
        options, pocket_by_default=rule.traits.keeps_pocket if fit is None else fit.schedule.pocket
    )
    schedule = request.schedule(rule, labels, budget(trainer.constraints, task.encoder.n_inputs))
    if saved is not None and fit is not None:
        _require_same_run(saved, fit, trainer, schedule, options)
        trainer = saved
    curve, times = _train(trainer, task, None if saved else schedule, schedule.steps, options)

    model = trainer.model
    with_columns(model, named_words(model, task.encoder.columns, task.table))
    if options.out is not None:
        model.save(options.out)
    if options.plot is not None:  # before anything is printed, which may fail
        from .. import plots

        plots.save(
            plots.training_figure(model, given(trainer.constraints).get("gap"), curve, options.count), options.plot
        )
    result: dict[str, Any] = {"train": _report.figures(evaluate_indices(model, *task.train))}
    result |= _report.test_figures(model, task.test, task.train.y, task.weights)
    if schedule.pocket:
        result["test_last_weights"] = _report.figures(evaluate_indices(last_model(trainer), *task.test))
    result |= _outcome.build_report(trainer, model, task.train.x, options) | times | extras
    result["config"] |= asdict(schedule)
    if _suits_fit(task, options):
        warnings.warn("on such a table, `sparse-perceptron fit` usually gives a better model", stacklevel=1)
    if options.json:
        _report.print_json(result)
    else:
        _outcome.print_outcome(result, model, options)


def _suits_fit(task: Task, options: Options) -> bool:
    """Nothing was asked for that only an online rule does, and `fit` would not use one either."""
    columns = task.encoder.columns or ()
    is_own_choice = options.rule or options.constraint or _flags.strengths(options).keys() - {"nonzeros"}
    return bool(columns) and not is_own_choice and not any(column.bits for column in columns)


def _saved(options: Options) -> tuple["Trainer | None", "Fit | None"]:
    if options.checkpoint is None:
        return None, None
    from ._resuming import saved_trainer

    return saved_trainer(options) or (None, None)


def _new_trainer(task: Task, rule: Rule, fields: dict[str, Any], options: Options) -> "Trainer":
    from ..preprocessing.scaling import with_scaling
    from ..trainer import Trainer

    encoder, (x, y) = task.encoder, task.train
    encoder = with_scaling(encoder, x, binarize=options.binarize, standardise=not rule.traits.takes_raw_columns)
    sizes = encoder.n_inputs, _loading.count_outputs(encoder.classes, y, rule)
    return Trainer(*sizes, Constraints(**fields), rule, options.seed, options.device, options.backend, encoder=encoder)


def _chosen_budget(task: Task, rule: Rule, fields: dict[str, Any], options: Options) -> tuple[int, list[Any]]:
    from ..tables import validation

    def fit(nonzeros: int, x: Any, y: np.ndarray, weights: np.ndarray | None) -> "Trainer":
        trainer = _new_trainer(task, rule, fields | {"nonzeros": nonzeros}, options)
        return trainer.fit(x, y, **asdict(_flags.request(options)), sample_weight=weights)

    is_balanced = (options.balance or rule.traits.fit_balance) != "none"
    x, y = task.train
    scores = validation.validate_budgets(
        fit, x, y, task.weights, balanced=is_balanced, is_regression=task.is_regression
    )
    return validation.smallest_as_good(scores), [score.report() for score in scores]


def _require_same_run(saved: "Trainer", fit: "Fit", fresh: "Trainer", schedule: Schedule, options: Options) -> None:
    from ..common.devices import resolve_device
    from ._resuming import require_same, settings_of

    then, now = settings_of(saved) | asdict(fit.schedule), settings_of(fresh) | asdict(schedule)
    is_on_cpu = resolve_device(options.device, options.backend).type == "cpu"
    if options.batch_size == 1 and is_on_cpu:  # elsewhere the back end is known only once it runs
        then["backend"], now["backend"] = fit.backend, fresh.backend
    require_same(options, then, now)


def _train(
    trainer: "Trainer", task: Task, schedule: Schedule | None, steps: int, options: Options
) -> tuple[dict[str, list[tuple[int, float]]], dict[str, float]]:
    """The learning curves, if a plot is wanted, and the seconds spent. Without a schedule, it resumes."""
    from ..model.metrics import evaluate_indices

    curves: dict[str, list[tuple[int, float]]] = {"train": [], "test": []}
    watch = Stopwatch()

    def measure(current: "Trainer") -> None:
        with watch.paused():
            model = current.model
            for curve, part in zip(curves.values(), parts, strict=True):
                figures = evaluate_indices(model, *part)
                curve.append((current.steps, figures.r2 if task.is_regression else figures.balanced_accuracy))

    how: dict[str, Any] = {"sample_weight": task.weights, "progress": True, "checkpoint": options.checkpoint}
    if options.plot is not None:
        parts = [_thinned(task.train), _thinned(task.test)]
        how |= {"callback": measure, "callback_every": max(1, steps // _CURVE_POINTS)}
        measure(trainer)
    try:
        if schedule is None:
            trainer.resume(*task.train, **how)
        else:
            trainer.fit(task.train.x, task.train.y, **asdict(schedule), **how)
    except KeyboardInterrupt as interrupt:
        if options.checkpoint is not None:
            interrupt.add_note("run the same command with --resume to go on")
        raise
    return curves, watch.times()


def _thinned(part: Part) -> Part:
    rows = np.random.default_rng(0).permutation(len(part.y))[:_CURVE_ROWS]
    return Part(part.x[rows], part.y[rows])
