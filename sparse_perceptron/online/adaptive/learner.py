"""The learner of the adaptive rules. It trains on the CPU, and hands out models on the device that was asked for."""

import math
from typing import Any

import numpy as np
import torch

from ...common import storage
from ...common.checks import MAX_LOGISTIC_INPUTS, STREAM_BALANCES
from ...common.devices import first_device
from ...common.sampling import Purpose, draw, sequence_key
from ...constraints import Constraints, budget, given, require_a_weight, resolve
from ...data.arrays import Examples, Inputs, SparseRows, Targets, as_examples, device_of, targets
from ...data.raw import RawRows, raw_rows, raw_targets, raw_weights
from ...losses import Loss, SoftmaxLoss, SquaredLoss, classification_loss
from ...model import SparsePerceptron
from ...model.building import from_standardised
from ...model.linear import on_device
from ...preprocessing.encoder import Encoder
from ...rules import AdaptiveRule
from ..checkpoints import fit_settings, read_fit
from ..definition import Definition
from ..learner import FastScores, Fit, Progress, Setup, stream_accuracy
from ..schedule import Schedule
from . import definition
from .backend import NO_WEIGHTS, AdaptiveBackend, BoundKernels
from .definition import RAMP_START, Budget
from .layout import BASELINE_ERROR, LISTED, SQUARED_ERROR, KernelSettings, ScaledRows
from .sampler import EpochSampler, shuffled_epochs
from .scaling import UNCONNECTED, Mode
from .slots import Slots, restore, stored_views

_CPU = torch.device("cpu")
_DEFINITION: Definition = definition  # the type checker holds it to the protocol here


class AdaptiveLearner:
    """A `Learner`."""

    def __init__(self, setup: Setup) -> None:
        _check_setup(setup)
        assert isinstance(setup.rule, AdaptiveRule)
        self._setup, self._rule = setup, setup.rule
        self.device = first_device(setup.device, setup.backend)
        self.backend = "torch" if setup.backend == "torch" else "numba"
        self.loss = self._loss_for(multilabel=False)
        self.fit: Fit | None = None
        size = budget(setup.constraints, setup.n_inputs)
        is_unbounded = size == setup.n_inputs
        self._limits = Budget(size, setup.constraints.shared_support and not is_unbounded, is_unbounded)
        self._signs = _input_signs(setup.constraints, setup.n_inputs, setup.seed)
        self._slots = Slots(setup.n_inputs, setup.n_outputs, self._limits, setup.rule)
        self._backend = AdaptiveBackend(self._slots, self._signs, self.backend)
        self._bound_kernels: dict[tuple[str, bool, int], BoundKernels] = {}
        self._scratch = np.empty((1, setup.n_outputs))

    def progress(self) -> Progress:
        clock, n_outputs = self._slots.clock, self._setup.n_outputs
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

    def examples(self, x: Inputs, y: Targets, sample_weight: object) -> Examples:
        setup = self._setup
        if setup.device == "auto" and setup.backend != "numba" and device_of(x).type == "cuda":
            self.device = device_of(x)
        how = {"keep_double": True, "are_values": self.loss.is_regression}
        return as_examples(x, y, setup.n_inputs, setup.n_outputs, _CPU, sample_weight, **how)

    def open_fit(self, examples: Examples, schedule: Schedule | None) -> "_FitRun":
        if examples.weights is not None and not examples.weights.any():
            raise ValueError("sample_weight is zero for every row, so there is nothing to learn from")
        loss = self._loss_after(examples, is_multilabel=examples.is_multilabel)
        fit = self.fit if schedule is None else Fit(schedule, self.backend, None)
        assert fit is not None
        self._check_balance(fit.schedule.balance)
        settings, labels = self._settings(fit.schedule.steps, loss), examples.labels.numpy()
        rows, wanted, weights = self._as_raw(examples)
        emitting = self._backend.kernels(settings, Mode(emits=True, is_softmax=settings.is_softmax), wanted.shape[1])
        before = self.loss, self.fit
        try:
            with self._backend.all_or_nothing(emitting):
                if schedule is not None:
                    self._begin_fit(settings, rows, wanted, weights)
                scaled = self._backend.scaled(emitting, rows, wanted, weights, labels)
                self.loss, self.fit = loss, fit._replace(backend=self.backend)
        except BaseException:
            self.loss, self.fit = before
            raise
        balances = fit.schedule.balance != "none"
        sampler = EpochSampler(
            labels, examples.weights, settings.n_outputs, balances=balances, multilabel=loss.multilabel
        )
        clock = self._slots.clock
        key = draw(sequence_key(self._setup.seed, Purpose.SHARED_ORDER), int(clock["examples"] - clock["done"]))
        return _FitRun(self, self._backend, emitting, scaled, sampler, key)

    def learn(self, examples: Examples, balance: str) -> None:
        self._check_balance(balance)
        # A single row cannot tell whether a matrix is one-hot, so on a stream any matrix is multi-label.
        loss = self._loss_after(examples, is_multilabel=examples.is_matrix)
        is_learned = self._stream(*self._as_raw(examples), balance, loss)
        assert is_learned

    def learn_raw(self, x: object, y: object, sample_weight: object, balance: str) -> bool:
        rows = raw_rows(x, self._setup.n_inputs)
        if rows is None or balance not in STREAM_BALANCES:
            return False
        labels = raw_targets(y, rows.n_rows)
        weights = NO_WEIGHTS if sample_weight is None else raw_weights(sample_weight, rows.n_rows)
        if labels is None or weights is None:
            return False
        if self.loss.is_regression:
            if labels.shape[1] != self._setup.n_outputs or balance != "none":
                return False
        elif labels.shape[1] != 1 and not (self.loss.multilabel and labels.shape[1] == self._setup.n_outputs):
            return False
        return self._stream(rows, labels, weights, balance, self.loss)

    def fast_scores(self, x: object, *, all_scores: bool) -> FastScores | None:
        rows = raw_rows(x, self._setup.n_inputs)
        is_on_ramp = self.fit is not None and self._slots.clock["allowed"] > self._limits.size
        if rows is None or is_on_ramp:
            return None
        result = FastScores.allocate(rows.n_rows, self._scratch, all_scores=all_scores)
        return result if self._backend.fast_scores(rows, self._limits.is_unbounded, *result) else None

    def model(self, encoder: Encoder) -> SparsePerceptron:
        slots = self._slots.live_slots(self._limits)
        weights, bias = definition.final_weights(self._slots.weights(slots), self._limits)
        centres, scales = self._slots.scaling(slots)
        columns = self._slots.arrays.inputs["column"][slots]
        model = from_standardised(
            weights.numpy(),
            bias.numpy(),
            columns,
            centres=centres,
            scales=scales,
            n_inputs=self._setup.n_inputs,
            loss=self.loss,
            encoder=encoder,
            target_scaling=self._slots.target_scaling() if self.loss.is_regression else None,
        )
        return on_device(model, self.device)

    def stored(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        arrays = {name: array.copy() for name, array in stored_views(self._slots).items()}
        return arrays, {"input_scale": self._setup.input_scale, "fit": fit_settings(self.fit)}

    def restore(self, contents: storage.Contents) -> None:
        restore(self._slots, contents.arrays, self._signs, contents.version)
        self.loss = self._loss_for(multilabel=contents.settings["model"]["multilabel"])
        self.fit = read_fit(contents.settings["trainer"]["fit"])

    def expect_multilabel(self) -> None:
        """Take a matrix as multi-label even if each of its rows happens to have one label."""
        self.loss = self._loss_for(multilabel=True)

    def _loss_for(self, *, multilabel: bool) -> Loss:
        if self._rule.traits.is_regression:
            return SquaredLoss()
        return classification_loss(self._setup.n_outputs, logistic=True, multilabel=multilabel)

    def _check_balance(self, balance: str) -> None:
        if self.loss.is_regression and balance != "none":
            raise ValueError("balance applies to classes, but this is a regression; use sample_weight")

    def _loss_after(self, examples: Examples, *, is_multilabel: bool) -> Loss:
        if self.loss.is_regression:
            return self.loss
        if is_multilabel and not self._slots.clock["observed"]:
            return self._loss_for(multilabel=True)
        if examples.is_multilabel and not self.loss.multilabel:
            raise ValueError("this trainer has learned one class for each row, but y has rows with none or several")
        return self.loss

    def _settings(self, steps: int | None, loss: Loss) -> KernelSettings:
        setup = self._setup
        return KernelSettings(
            rates=definition.rates(self._rule, setup.n_inputs, steps),
            limits=self._limits,
            key=sequence_key(setup.seed, Purpose.SKIP),
            sketch_key=sequence_key(setup.seed, Purpose.SKETCH),
            n_outputs=setup.n_outputs,
            is_softmax=isinstance(loss, SoftmaxLoss),
            is_regression=loss.is_regression,
            has_signs=bool(len(self._signs)),
        )

    def _as_raw(self, examples: Examples) -> tuple[RawRows, np.ndarray, np.ndarray]:
        """Checked examples, in the form in which the kernels take unchecked ones."""
        x, labels, n_outputs = examples.x, examples.labels, self._setup.n_outputs
        rows = raw_rows(x.as_scipy() if isinstance(x, SparseRows) else x, self._setup.n_inputs)
        assert rows is not None
        if not self.loss.is_regression:
            labels = targets(labels, n_outputs) if labels.shape[1] == n_outputs else labels.long()
        return rows, labels.numpy(), NO_WEIGHTS if examples.weights is None else examples.weights

    def _stream(self, rows: RawRows, labels: np.ndarray, weights: np.ndarray, balance: str, loss: Loss) -> bool:
        key = (balance, loss.multilabel, labels.shape[1])
        kernels = self._bound_kernels.get(key)
        if kernels is None:
            settings = self._settings(None, loss)
            mode = Mode(observes=True, emits=True, balances=balance == "rate", is_softmax=settings.is_softmax)
            mode = mode._replace(half_life=settings.rates.half_life)
            kernels = self._bound_kernels[key] = self._backend.kernels(settings, mode, labels.shape[1])
        before, is_learned = (self.loss, self.fit), False
        try:
            self.loss, self.fit = loss, None
            is_learned = self._backend.stream(kernels, rows, labels, weights)
        finally:
            if not is_learned:
                self.loss, self.fit = before
        return is_learned

    def _begin_fit(self, settings: KernelSettings, rows: RawRows, labels: np.ndarray, weights: np.ndarray) -> None:
        """Observe all rows, shuffled, since a sorted column would look like one that drifts."""
        observing = self._backend.kernels(
            settings, Mode(observes=True, is_softmax=settings.is_softmax), labels.shape[1]
        )
        order = shuffled_epochs(sequence_key(self._setup.seed, Purpose.START), 0, rows.n_rows, rows.n_rows)
        self._backend.observe(observing, rows, labels, weights, order)
        self._slots.clock["done"] = 0
        if settings.rates.horizon and self._rule.ramp:
            self._slots.widen(RAMP_START * self._limits.size)


class _FitRun:
    first_ticks = 16
    stops = ()

    def __init__(
        self,
        learner: AdaptiveLearner,
        backend: AdaptiveBackend,
        kernels: BoundKernels,
        scaled: ScaledRows,
        sampler: EpochSampler,
        key: int,
    ) -> None:
        self._learner, self._backend, self._kernels = learner, backend, kernels
        self._scaled, self._sampler, self._key = scaled, sampler, key

    def advance(self, stop: int, ticks: int) -> None:
        done = self.steps_done()
        picks, gains = self._sampler.sample(self._key, done, min(ticks, stop - done))
        self._backend.advance(self._kernels, self._scaled._replace(picks=picks, gains=gains))

    def steps_done(self) -> int:
        return int(self._backend.slots.clock["done"])

    def is_finite(self) -> bool:
        return True  # values, gains and steps are all bounded

    def note_data(self, fingerprint: str) -> None:
        assert self._learner.fit is not None
        self._learner.fit = self._learner.fit._replace(data=fingerprint)

    def cancel(self) -> None:
        """Never needed, since it cannot diverge."""

    def close(self) -> None:
        """The data live in this object alone."""


def _check_setup(setup: Setup) -> None:
    if refused := [name for name in given(setup.constraints) if name in ("gap", "threshold", "margin")]:
        raise ValueError(f"the {setup.rule.name} rule takes no {' or '.join(refused)}; for that, use the latent rule")
    if setup.backend == "triton":
        raise ValueError(f"the {setup.rule.name} rule has no Triton kernel; the back end auto trains it on the CPU")
    if setup.n_inputs > MAX_LOGISTIC_INPUTS:
        raise ValueError(f"{setup.n_inputs:,} inputs are beyond the limit of {MAX_LOGISTIC_INPUTS:,}")
    require_a_weight(setup.constraints, setup.n_inputs)


def _input_signs(constraints: Constraints, n_inputs: int, seed: int) -> np.ndarray:
    """Empty where all are free, so that a wide trainer pays nothing for its width."""
    if not given(constraints).keys() & {"signs", "inhibitory", "keep"}:
        return np.zeros(0, np.int8)
    limits = resolve(constraints, n_inputs, seed)
    signs = limits.positive.astype(np.int8) - limits.negative
    signs[~(limits.positive | limits.negative)] = UNCONNECTED
    return signs
