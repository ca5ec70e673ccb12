"""`train` on data that are read whole. Torch is loaded late, behind the reading."""

import warnings
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..common.progress import Stopwatch
from ..constraints import Constraints, budget, given
from ..data import Batch
from ..online.schedule import Schedule
from ..rules import Rule
from ..tables.task import Task
from . import _flags, _loading, _report
from ._flags import AUTO, Options

if TYPE_CHECKING:
    from ..online.learner import Fit
    from ..trainer import Trainer

_CURVE_POINTS = 40
_CURVE_ROWS = 10_000


def train_on_task(options: Options) -> None:
    saved = _loading.saved_trainer(options)
    if saved is None:
        task = _loading.load_task(options)
    else:
        task = _loading.load_task(options, _loading.file_encoder(saved.model), regress=saved.rule.is_regression)
    from ..data.batch import checked_targets
    from ..model.inspection import named_words
    from ..model.metrics import evaluate_batch

    fit = None if saved is None else saved._last_fit()[0]
    (rule,) = _loading.rules_for(task, options)
    fields, extras = _flags.constraint_fields(options, [rule]), {}
    if fields.get("nonzeros") == AUTO and saved is not None:
        fields["nonzeros"] = saved.constraints.nonzeros
    elif fields.get("nonzeros") == AUTO:
        fields["nonzeros"], extras["ladder"] = _chosen_budget(task, rule, fields, options)
    trainer = _new_trainer(task, rule, fields, options)
    n_outputs = _loading.count_outputs(task.encoder.classes, task.train.y, rule)
    labels = checked_targets(task.train.y, len(task.train.y), n_outputs, are_values=task.is_regression)
    # A run that began without a pocket goes on without one.
    request = _flags.request(options, pocket_by_default="pocket" in rule.takes if fit is None else fit.schedule.pocket)
    schedule = request.schedule(rule, labels, budget(trainer.constraints, task.encoder.n_inputs))
    if saved is not None and fit is not None:
        _require_same_run(saved, fit, trainer, schedule, options)
        trainer = saved
    curve, times = _train(trainer, task, None if saved else schedule, schedule.steps, options)

    model = trainer.model
    model.encoder = replace(model.encoder, columns=named_words(model, task.encoder.columns, task.table))
    if options.out is not None:
        model.save(options.out)
    if options.plot is not None:  # before anything is printed, which may fail
        from .. import plots

        plots.save(
            plots.training_figure(model, given(trainer.constraints).get("gap"), curve, options.count), options.plot
        )
    result = _report.report(model, task.train, _report.judged(model, task.test, task.train), task.train.x, options)
    if schedule.pocket:
        result["test_last_weights"] = _report.figures(evaluate_batch(trainer._last_model(), task.test))
    result["config"] |= asdict(schedule)
    if _suits_fit(task, options):
        warnings.warn("on such a table, `sparse-perceptron fit` usually gives a better model", stacklevel=1)
    _report.print_training(result | times | extras, trainer, model, options)


def _suits_fit(task: Task, options: Options) -> bool:
    """Nothing was asked for that only an online rule does, and `fit` would not use one either."""
    columns = task.encoder.columns or ()
    is_own_choice = options.rule or options.constraint or _flags.strengths(options).keys() - {"nonzeros"}
    return bool(columns) and not is_own_choice and not any(column.bits for column in columns)


def _new_trainer(task: Task, rule: Rule, fields: dict[str, Any], options: Options) -> "Trainer":
    from ..preprocessing.scaling import with_scaling
    from ..trainer import Trainer

    x, y, *_ = task.train
    encoder = with_scaling(task.encoder, x, binarize=options.binarize, standardise=not rule.takes_any_scale)
    sizes = encoder.n_inputs, _loading.count_outputs(encoder.classes, y, rule)
    return Trainer(*sizes, Constraints(**fields), rule, options.seed, options.device, options.backend, encoder=encoder)


def _chosen_budget(task: Task, rule: Rule, fields: dict[str, Any], options: Options) -> tuple[int, list[Any]]:
    from ..tables.validation import validate_rule

    def fit(nonzeros: int, rows: Batch) -> "Trainer":
        trainer = _new_trainer(task, rule, fields | {"nonzeros": nonzeros}, options)
        return trainer.fit(rows.x, rows.y, **asdict(_flags.request(options)), sample_weight=rows.weights)

    is_balanced = (options.balance or rule.fit_balance) != "none"
    return validate_rule(
        fit, task.train, is_balanced=is_balanced, is_regression=task.is_regression, most=rule.most_validated
    )


def _require_same_run(saved: "Trainer", fit: "Fit", fresh: "Trainer", schedule: Schedule, options: Options) -> None:
    from ..common.devices import resolve_device

    then, now = _loading.settings_of(saved) | asdict(fit.schedule), _loading.settings_of(fresh) | asdict(schedule)
    is_on_cpu = resolve_device(options.device, options.backend).type == "cpu"
    if options.batch_size == 1 and is_on_cpu:  # elsewhere the back end is known only once it runs
        then["backend"], now["backend"] = fit.backend, fresh.backend
    _loading.require_same(options, then, now)


def _train(
    trainer: "Trainer", task: Task, schedule: Schedule | None, steps: int, options: Options
) -> tuple[dict[str, list[tuple[int, float]]], dict[str, float]]:
    """The learning curves, if a plot is wanted, and the seconds spent. Without a schedule, it resumes."""
    from ..model.metrics import evaluate_batch

    curves: dict[str, list[tuple[int, float]]] = {"train": [], "test": []}
    watch = Stopwatch()

    def measure(current: "Trainer") -> None:
        with watch.paused():
            model = current.model
            for curve, part in zip(curves.values(), parts, strict=True):
                figures = evaluate_batch(model, part)
                curve.append((current.steps, figures.r2 if task.is_regression else figures.balanced_accuracy))

    how: dict[str, Any] = {"sample_weight": task.train.weights, "progress": True, "checkpoint": options.checkpoint}
    if options.plot is not None:
        parts = [part.only(np.random.default_rng(0).permutation(len(part.y))[:_CURVE_ROWS]) for part in task[:2]]
        how |= {"callback": measure, "callback_every": max(1, steps // _CURVE_POINTS)}
        measure(trainer)
    try:
        if schedule is None:
            trainer.resume(task.train.x, task.train.y, **how)
        else:
            trainer.fit(task.train.x, task.train.y, **asdict(schedule), **how)
    except KeyboardInterrupt as interrupt:
        if options.checkpoint is not None:
            interrupt.add_note("run the same command with --resume to go on")
        raise
    except OSError as error:  # of the last checkpoint
        if options.out is not None and trainer._last_fit()[1]:
            trainer.model.save(options.out)
            error.add_note(f"the model is saved in {options.out}")
        raise
    return curves, watch.times()
