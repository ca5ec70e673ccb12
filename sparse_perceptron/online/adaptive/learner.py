"""The learner of the adaptive rules. It trains on the CPU, and hands out models on the device that was asked for."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ...common import storage
from ...common.checks import MAX_LOGISTIC_INPUTS, STREAM_BALANCES
from ...common.devices import CPU
from ...common.jit import DirectCalls
from ...common.sampling import Purpose, draw, sequence_key
from ...common.text import warn_the_caller
from ...data import Batch
from ...data.arrays import SparseRows, device_of
from ...data.batch import for_kernels, targets
from ...data.raw import RawRows, raw_rows, raw_targets, raw_weights
from ...losses import Loss, choose_loss
from ...model import SparsePerceptron
from ...model.building import from_standardised
from ...rules import AdaptiveRule
from ..learner import FastScores, Fit, FitRun, Learner, Progress, Setup, stream_accuracy
from ..schedule import Schedule
from . import definition, kernel
from .backend import NO_WEIGHTS, AdaptiveBackend
from .definition import RAMP_START, Budget
from .layout import BASELINE_ERROR, HAS_COME, LISTED, SQUARED_ERROR, KernelSettings, ScaledRows
from .moments import FEWEST_RECURRING, SPIKE
from .sampler import EpochSampler, shuffled_epochs
from .scaling import UNCONNECTED, Mode
from .slots import Slots, restore, stored_views


class AdaptiveLearner(Learner):
    def __init__(self, setup: Setup) -> None:
        if setup.backend == "triton":
            raise ValueError(f"the {setup.rule.name} rule has no Triton kernel; the back end auto trains it on the CPU")
        if setup.n_inputs > MAX_LOGISTIC_INPUTS:
            raise ValueError(f"{setup.n_inputs:,} inputs are beyond the limit of {MAX_LOGISTIC_INPUTS:,}")
        super().__init__(setup)
        assert isinstance(setup.rule, AdaptiveRule)
        self._rule, self.backend = setup.rule, "torch" if setup.backend == "torch" else "numba"
        allowed = setup.allowed()
        is_unbounded = allowed.budget == setup.n_inputs
        self._limits = Budget(allowed.budget, allowed.is_shared and not is_unbounded, is_unbounded)
        self._signs = np.zeros(0, np.int8)  # where all are free, so that a wide trainer pays nothing for its width
        if allowed.has_signs or allowed.has_mask:
            self._signs = np.where(allowed.connected[0], allowed.signs[0], UNCONNECTED).astype(np.int8)
        self._slots = Slots(setup.n_inputs, setup.n_outputs, self._limits, setup.rule)
        self._streams: dict[tuple[str, bool, int], AdaptiveBackend] = {}
        self._scorer: tuple[int, DirectCalls] | None = None  # with the version of the slots that it is bound to
        self._has_warned = False
        self._scratch = np.empty((1, setup.n_outputs))

    def progress(self) -> Progress:
        clock, n_outputs = self._slots.clock, self.setup.n_outputs
        tallies = torch.from_numpy(self._slots.arrays.tallies[:LISTED, :n_outputs])
        progress = Progress(
            steps=int(clock["examples"]),
            updates=torch.full((n_outputs,), int(clock["updates"]), device=self.device),
            converged=torch.zeros(n_outputs, dtype=torch.bool, device=self.device),
            stream_balanced_accuracy=stream_accuracy(*tallies),
        )
        right, rows = int(clock["stream_right"]), int(clock["stream_rows"]) or math.nan
        if self.loss.is_regression:
            errors, baseline = self._slots.arrays.sums[[SQUARED_ERROR, BASELINE_ERROR], :n_outputs]
            varies = baseline > 0
            return progress._replace(
                stream_rmse=math.sqrt(errors.mean() / right) if right else math.nan,
                stream_r2=float(1 - (errors[varies] / baseline[varies]).mean()) if varies.any() else math.nan,
            )
        return progress._replace(stream_accuracy=right / rows, stream_log_loss=float(clock["stream_loss"]) / rows)

    def fit_steps_done(self) -> int:
        return int(self._slots.clock["done"])

    def prepared(self, batch: Batch) -> Batch:
        if self.setup.follows(batch.x):
            self.device = device_of(batch.x)
        return for_kernels(batch, self.setup.n_outputs, CPU, keep_double=True, are_values=self.loss.is_regression)

    def open_fit(self, batch: Batch, schedule: Schedule | None) -> "_FitRun":
        if not batch.facts.heaviest:
            raise ValueError("sample_weight is zero for every row, so there is nothing to learn from")
        loss = self._loss_after(batch, is_multilabel=batch.facts.is_multilabel)
        fit = self.fit if schedule is None else Fit(schedule, self.backend, None)
        assert fit is not None
        self.loss.check_balance(fit.schedule.balance)
        settings, labels = self._settings(fit.schedule.steps, loss), batch.y.numpy()
        rows, wanted, weights = self._as_raw(batch)
        emitting = self._backend(settings, Mode(emits=True, is_softmax=settings.is_softmax), wanted.shape[1])
        before = self.loss, self.fit
        try:
            with emitting.all_or_nothing():
                if schedule is not None:
                    self._begin_fit(settings, rows, wanted, weights)
                    self._note_classes(batch)
                scaled = emitting.scaled(rows, wanted, weights, labels)
                self.loss, self.fit = loss, fit._replace(backend=self.backend)
        except BaseException:
            self.loss, self.fit = before
            raise
        balances = fit.schedule.balance != "none"
        sampler = EpochSampler(
            labels, weights if len(weights) else None, settings.n_outputs, balances=balances, multilabel=loss.multilabel
        )
        clock = self._slots.clock
        key = draw(sequence_key(self.setup.seed, Purpose.SHARED_ORDER), int(clock["examples"] - clock["done"]))
        return _FitRun(emitting, scaled, sampler, key)

    def learn(self, batch: Batch, balance: str) -> None:
        self.loss.check_balance(balance)
        # A single row cannot tell whether a matrix is one-hot, so on a stream any matrix is multi-label.
        loss = self._loss_after(batch, is_multilabel=batch.facts.is_matrix)
        is_learned = self._stream(*self._as_raw(batch), balance, loss)
        assert is_learned

    def learn_raw(self, x: object, y: object, sample_weight: object, balance: str) -> bool:
        rows = raw_rows(x, self.setup.n_inputs)
        if rows is None or balance not in STREAM_BALANCES:
            return False
        labels = raw_targets(y, rows.n_rows)
        weights = NO_WEIGHTS if sample_weight is None else raw_weights(sample_weight, rows.n_rows)
        if labels is None or weights is None:
            return False
        if self.loss.is_regression:
            if labels.shape[1] != self.setup.n_outputs or balance != "none":
                return False
        elif labels.shape[1] != 1 and not (self.loss.multilabel and labels.shape[1] == self.setup.n_outputs):
            return False
        return self._stream(rows, labels, weights, balance, self.loss)

    def fast_scores(self, x: object, *, all_scores: bool) -> FastScores | None:
        rows = raw_rows(x, self.setup.n_inputs)
        is_on_ramp = self.fit is not None and self._slots.clock["allowed"] > self._limits.size
        if rows is None or is_on_ramp:
            return None
        result = FastScores.allocate(rows.n_rows, self._scratch, all_scores=all_scores)
        if self._scorer is None or self._scorer[0] != self._slots.version:
            slots = self._slots
            fixed = slots.arrays, slots.table, slots.n_inputs, self._limits.is_unbounded, np.empty(slots.n_outputs)
            self._scorer = slots.version, DirectCalls(kernel.fast_scores, *fixed, any_strides=True)
        return result if self._scorer[1](rows.kind, rows.arrays, *result) else None

    def model(self) -> SparsePerceptron:
        slots = self._slots.live_slots(self._limits)
        weights, bias = definition.final_weights(self._slots.weights(slots), self._limits)
        if not self._has_warned:
            self._warn_of_spikes(slots[weights.any(1).numpy()])
        if is_double := self.loss.is_regression:
            centres, scales = map(torch.from_numpy, self._slots.target_scaling())
            weights, bias = weights * scales, bias * scales + centres
        columns = torch.from_numpy(self._slots.arrays.inputs["column"][slots])[None]
        centres, scales = (torch.from_numpy(part)[None] for part in self._slots.scaling(slots))
        parts = weights.T, bias, columns, (centres, scales), self.setup.n_inputs, self.loss
        return from_standardised(*parts, keeps_type=is_double, has_zeros=True)

    def stored(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        return {name: array.copy() for name, array in stored_views(self._slots).items()}, {}

    def restore(self, contents: storage.Contents) -> None:
        restore(self._slots, contents.arrays, self._signs, contents.version)
        if contents.settings["model"]["multilabel"]:
            self.expect_multilabel()

    def _backend(self, settings: KernelSettings, mode: Mode, label_columns: int) -> AdaptiveBackend:
        return AdaptiveBackend(self._slots, self._signs, settings, mode, label_columns, self.backend)

    def _loss_after(self, batch: Batch, *, is_multilabel: bool) -> Loss:
        if self.loss.is_regression:
            return self.loss
        if is_multilabel and not self._slots.clock["observed"]:
            return choose_loss(None, self.setup.n_outputs, multilabel=True)
        if batch.facts.is_multilabel and not self.loss.multilabel:
            raise ValueError("this trainer has learned one class for each row, but y has rows with none or several")
        return self.loss

    def _settings(self, steps: int | None, loss: Loss) -> KernelSettings:
        setup = self.setup
        return KernelSettings(
            rates=definition.rates(self._rule, setup.n_inputs, steps),
            limits=self._limits,
            key=sequence_key(setup.seed, Purpose.SKIP),
            sketch_key=sequence_key(setup.seed, Purpose.SKETCH),
            n_outputs=setup.n_outputs,
            is_softmax=loss.is_coupled,
            is_regression=loss.is_regression,
            has_signs=bool(len(self._signs)),
        )

    def _as_raw(self, batch: Batch) -> tuple[RawRows, np.ndarray, np.ndarray]:
        """Checked examples, in the form in which the kernels take unchecked ones."""
        x, labels, n_outputs = batch.x, batch.y, self.setup.n_outputs
        rows = raw_rows(x.as_scipy() if isinstance(x, SparseRows) else x, self.setup.n_inputs)
        assert rows is not None
        if not self.loss.is_regression:
            labels = targets(labels, n_outputs) if labels.shape[1] == n_outputs else labels.long()
        return rows, labels.numpy(), NO_WEIGHTS if batch.weights is None else batch.weights.numpy()

    def _stream(self, rows: RawRows, labels: np.ndarray, weights: np.ndarray, balance: str, loss: Loss) -> bool:
        key = (balance, loss.multilabel, labels.shape[1])
        backend = self._streams.get(key)
        if backend is None:
            settings = self._settings(None, loss)
            mode = Mode(observes=True, emits=True, balances=balance == "rate", is_softmax=settings.is_softmax)
            mode = mode._replace(half_life=settings.rates.half_life)
            backend = self._streams[key] = self._backend(settings, mode, labels.shape[1])
        before, is_learned = (self.loss, self.fit), False
        try:
            self.loss, self.fit = loss, None
            is_learned = backend.stream(rows, labels, weights)
        finally:
            if not is_learned:
                self.loss, self.fit = before
        return is_learned

    def _note_classes(self, batch: Batch) -> None:
        """In a fit, all that it holds have come."""
        if not self.loss.is_regression:
            y, n_outputs = batch.y if batch.weights is None else batch.y[batch.weights > 0], self.setup.n_outputs
            self._slots.arrays.tallies[HAS_COME, :n_outputs] |= np.isin(np.arange(n_outputs), y.numpy())

    def _warn_of_spikes(self, used: np.ndarray) -> None:
        """Once. `used` are the slots that have a weight."""
        inputs = self._slots.arrays.inputs[: self._slots.size]
        spiked = np.setdiff1d(np.flatnonzero(inputs["far_count"] >= FEWEST_RECURRING), used)
        spiked = spiked[inputs["nearest_far"][spiked] > SPIKE * self._slots.scaling(spiked)[1]]
        if len(spiked):
            self._has_warned, (column, size) = True, inputs[["column", "nearest_far"]][spiked[0]]
            warn_the_caller(
                f"input {column} is seldom {size:.3g} or more from its usual values, and this rule learns from the "
                "usual ones alone; if the rare ones matter, give them a 0/1 input, or use fit_path"
            )

    def _begin_fit(self, settings: KernelSettings, rows: RawRows, labels: np.ndarray, weights: np.ndarray) -> None:
        """Observe all rows, shuffled, since a sorted column would look like one that drifts."""
        observing = self._backend(settings, Mode(observes=True, is_softmax=settings.is_softmax), labels.shape[1])
        order = shuffled_epochs(sequence_key(self.setup.seed, Purpose.START), 0, rows.n_rows, rows.n_rows)
        observing.observe(rows, labels, weights, order)
        self._slots.clock["done"] = 0
        if settings.rates.horizon and self._rule.ramp:
            self._slots.widen(RAMP_START * self._limits.size)


@dataclass
class _FitRun(FitRun):
    """Values, gains and steps are all bounded, so it cannot diverge."""

    _backend: AdaptiveBackend
    _scaled: ScaledRows
    _sampler: EpochSampler
    _key: int

    def advance(self, stop: int, ticks: int) -> None:
        done = self.steps_done()
        picks, gains = self._sampler.sample(self._key, done, min(ticks, stop - done))
        self._backend.advance(self._scaled._replace(picks=picks, gains=gains))

    def steps_done(self) -> int:
        return int(self._backend.slots.clock["done"])
