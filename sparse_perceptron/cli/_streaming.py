"""`train --stream`: one pass over a file or a pipe, in constant memory. However it ends, the work is saved."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

from ..common.progress import Stopwatch, progress_bar
from ..common.text import note
from ..common.threads import prefetched
from ..constraints import Constraints, given
from ..data import Batch
from ..model import SparsePerceptron
from ..model.building import narrowed
from ..model.inspection import named_words
from ..model.metrics import UNDEFINED, RunningBaseline, evaluate_batch
from ..online.fitting import SaveTimer
from ..preprocessing.encoder import rescales
from ..preprocessing.scaling import with_scaling
from ..rules import Rule
from ..tables.formats.source import MAX_INPUTS, opened
from ..tables.stream import Block, RowStream
from ..tables.task import labelled
from ..trainer import Trainer
from . import _flags, _loading, _report
from ._flags import Options
from ._loading import require_same, saved_trainer, settings_of

_CURVE_POINTS = 200


def train_on_stream(options: Options) -> None:
    _loading.start_torch(options)
    (rule,) = _flags.rules(options, is_raw=False)
    constraints, reading = Constraints(**_flags.constraint_fields(options, [rule])), _flags.read_options(options)
    balance = options.balance or rule.stream_balance
    saved = saved_trainer(options)
    regress = _flags.wants_regression(options) if saved is None else saved.rule.is_regression
    any_width = rule.takes_any_width and given(constraints).keys() <= {"nonzeros", "shared_support"}
    with opened(options.data) as source:
        encoder = None if saved is None else _loading.file_encoder(saved.model)
        stream = RowStream(source, reading, options.classes, encoder, any_width=any_width, regress=regress)
        (rule,) = _flags.rules(options, is_raw=False, is_regression=stream.outputs.is_regression)
        # A pipe brings new rows each time, and a file the same ones.
        origin = {
            "beginning": None if source.is_pipe else stream.beginning,
            "balance": balance,
            "weight": options.weight,
        }
        if encoder:
            require_same(options, encoder.reading.stream or {}, origin)
            require_same(options, {"classes": stream.encoder.classes}, {"classes": options.classes or encoder.classes})
        batches = stream.batches(0 if saved is None or source.is_pipe else saved.steps)
        if saved is None:
            if (first := next(batches, None)) is None:
                raise ValueError(f"{source} has no row with a label")
            trainer = _new_trainer(stream, first[0], origin, constraints, rule, options)
            batches = chain([first], batches)
        else:
            now = {"constraints": constraints, "rule": rule, "seed": options.seed, "binarize": options.binarize}
            require_same(options, {name: settings_of(saved)[name] for name in now}, now)
            trainer = saved
        run = _Run(trainer, stream, options)
        run.learn(batches, balance)
    if stream.unlabelled:
        note(source, f"left out {stream.unlabelled:,} rows whose label is missing")
    run.report(balance)


def _new_trainer(
    stream: RowStream, first: Batch, origin: dict[str, Any], constraints: Constraints, rule: Rule, options: Options
) -> Trainer:
    encoder = replace(stream.encoder, reading=replace(stream.encoder.reading, stream=origin))
    needs_scaling = not rule.takes_any_scale
    if not rule.takes_any_width and any(column.bits for column in encoder.columns or ()):
        raise ValueError("on a stream, categories and text need the logistic rule; or --ignore those columns")
    encoder = with_scaling(encoder, first.x, binarize=options.binarize, standardise=needs_scaling)
    return Trainer(
        encoder.n_inputs,
        _loading.count_outputs(encoder.classes, first.y, rule),
        constraints,
        rule,
        options.seed,
        options.device,
        options.backend,
        input_scale=1 / (abs(first.x).max() or 1) if needs_scaling and not rescales(encoder) else None,
        encoder=encoder,
    )


class _Run:
    def __init__(self, trainer: Trainer, stream: RowStream, options: Options) -> None:
        self._trainer, self._stream, self._options = trainer, stream, options
        self._columns = stream.encoder.columns
        self._has_words = any(column.bits for column in self._columns or ())
        self._sample: Any = None
        self._curve: list[tuple[int, float]] = []
        self._times = Stopwatch().times()
        model = trainer.model
        self._baseline = RunningBaseline(model._loss, model.n_outputs)

    def learn(self, batches: Iterator[Block], balance: str) -> None:
        trainer, checkpoint, watch = self._trainer, self._options.checkpoint, Stopwatch()
        timer, earlier = SaveTimer(), None
        try:
            with progress_bar(True, None, "rows", trainer.steps) as bar:
                for batch, table in prefetched(batches):
                    trainer.partial_fit(batch.x, batch.y, balance, sample_weight=batch.weights)
                    self._times = watch.times()
                    if self._sample is None:
                        self._sample = batch.x
                    self._note_words(table, earlier)
                    self._note_point()
                    self._baseline.add(batch.y, batch.weights)
                    figures = {name: f"{value:.4f}" for name, value in self._figures().items() if not math.isnan(value)}
                    bar.set_postfix(figures, refresh=False)
                    bar.update(trainer.steps - bar.n)
                    if checkpoint is not None:
                        timer.save_if_due(lambda: trainer.save(checkpoint))
                    earlier = table
        except (ValueError, OSError, KeyboardInterrupt) as stop:
            if trainer.steps and (places := self._save()):
                stop.add_note(f"the {trainer.steps:,} rows learned so far are saved in {' and '.join(places)}")
            raise
        self._save()

    def report(self, balance: str) -> None:
        options, model = self._options, self._model()
        first_index = model.encoder.reading.first_index or 0
        sample = None if self._sample is None else self._sample[:, first_index:]
        if options.test is None:  # the baseline then stands against the stream's own figures, on this run's rows
            judgement = replace(UNDEFINED, **self._figures()), self._baseline.on_own_rows()
        else:
            encoder = _loading.file_encoder(model)
            test = labelled(options.test, _flags.read_options(options), encoder, self._stream.outputs)
            judgement = evaluate_batch(model, test), self._baseline.on(test.y)
        result = _report.report(model, None, judgement, sample, options)
        result |= {"stream": self._figures(), **self._times}
        result["test"] = options.test and result["test"]
        result["config"] |= {"stream": True, "balance": balance}
        _report.print_training(result, self._trainer, model, options)

    def _figures(self) -> dict[str, Any]:
        names = ("r2", "rmse") if self._stream.outputs.is_regression else ("accuracy", "balanced_accuracy", "log_loss")
        return {name: getattr(self._trainer, f"stream_{name}") for name in names}

    def _note_words(self, *tables: Any) -> None:
        """A word that has just gone live stood in this batch or, if it had to wait for a reselection, in the last."""
        if self._has_words:
            model = self._trainer.model
            for table in tables:
                self._columns = named_words(model, self._columns, table)

    def _note_point(self) -> None:
        if self._options.plot is not None:
            figures = self._figures()
            self._curve.append((self._trainer.steps, figures.get("r2", figures.get("balanced_accuracy", math.nan))))
            self._curve = self._curve[::2] if len(self._curve) > _CURVE_POINTS else self._curve

    def _model(self) -> SparsePerceptron:
        """That of an svmlight file gets the inputs that reading it whole would have given."""
        model, (first, last) = self._trainer.model, self._stream.index_range
        model.encoder = replace(model.encoder, columns=self._columns)
        if model.n_inputs != MAX_INPUTS or self._columns is not None:
            return model
        live = model.compact().columns.tolist()  # an earlier pipe may have brought other indices
        first, last = min([first, *live]), max([last, first, *live])
        model = narrowed(model, first, last + 1)
        model.encoder = replace(model.encoder, reading=replace(model.encoder.reading, first_index=first))
        return model

    def _save(self) -> list[str]:
        options, model = self._options, self._model()
        try:  # the model is the smaller, and comes first
            if options.out is not None:
                model.save(options.out)
        finally:
            if options.checkpoint is not None:
                self._trainer.save(options.checkpoint)
        if options.plot is not None:
            from .. import plots

            curves = {"predicted before learning": self._curve}
            gap = given(self._trainer.constraints).get("gap")
            plots.save(plots.training_figure(model, gap, curves, "rows"), options.plot)
        return [str(path) for path in (options.out, options.checkpoint) if path is not None]
