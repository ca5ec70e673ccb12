"""Online training of perceptrons that read the same inputs."""

import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any, Self

import torch
from torch import Tensor

from . import backends
from .backends.contract import Job, map_tensors
from .common import storage
from .common.checks import choice, real, whole
from .common.files import PathLike, require_writable
from .common.progress import progress_bar
from .common.sampling import MAX_SEED
from .constraints import Constraints, as_constraints, given
from .data.arrays import Examples, as_examples
from .data.encoder import Encoder, encode
from .engine import chunks as _engine
from .engine.bank import Bank, Run, begin
from .engine.checkpoints import Fit, Standing, read_standing, with_standing
from .engine.schedule import DEFAULT_STEPS, Schedule
from .model.dense import SparsePerceptron
from .model.files import model_contents, read_model
from .rules import RULES, Rule, as_rule

_CHECKPOINT_SECONDS = 1.0
_CHECKPOINT_TIME_SHARE = 0.05
_FAR_ABOVE_ONE = 16


class Trainer:
    """Trains `n_outputs` perceptrons together. Each call goes on from where the last one stopped.

    Args:
        constraints: on the weights of each perceptron; none by default.
        rule: "paper", "latent", or a rule object with its rates.
        seed: fixes every random draw. The global generators of torch and NumPy are neither read nor changed.
        device: "auto" takes CUDA if there is one, and then follows CUDA tensors to their device.
        backend: "auto", "numba" (CPU), "triton" (CUDA) or "torch" (any device).
        input_scale: multiplies x. By default the first `fit` takes 1 / max|x|, and a stream takes 1.
        threads: for the numba back end; by default as many as torch uses.

    >>> trainer = Trainer(n_inputs=3, n_outputs=2, rule="latent")
    >>> trainer.fit([[1, 0, 1], [0, 1, 1]], [0, 1], steps=1000).model.predict([[0, 1, 1]]).tolist()
    [1]
    """

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int,
        constraints: Constraints | None = None,
        rule: str | Rule = "paper",
        seed: int = 0,
        device: str | torch.device = "auto",
        backend: str = "auto",
        *,
        input_scale: float | None = None,
        threads: int | None = None,
        encoder: Encoder | None = None,
    ) -> None:
        self._requested = {"device": str(device), "backend": backend}
        self._threads = None if threads is None else whole("threads", threads, 1, 4096)
        run = Run(as_constraints(constraints), whole("seed", seed, 0, MAX_SEED))
        sizes = whole("n_inputs", n_inputs), whole("n_outputs", n_outputs)
        self._bank = Bank(as_rule(rule), [run], *sizes, backends.resolve_device(device, backend))
        self._encoder = encoder or Encoder()
        self._backend = backends.preferred(backend, self.device)
        scale = None if input_scale is None else real("input_scale", input_scale, "(1e-38, inf)")
        self._scale_given = scale is not None
        self._now = Standing(self._bank.start(), scale)

    def fit(
        self,
        x: Any,
        y: Any,
        steps: float = DEFAULT_STEPS,
        balance: str = "sample",
        *,
        count: str = "examples",
        batch_size: int = 1,
        progress: bool = False,
        checkpoint: PathLike | None = None,
        callback: Callable[[Self], object] | None = None,
        callback_every: int | None = None,
    ) -> Self:
        """Train on examples drawn at random.

        Args:
            x: [examples, inputs]: a tensor, an array or a sparse matrix. Images are flattened.
            y: class indices, or a 0/1 matrix with one column per output.
            steps: for each perceptron.
            balance: "sample" draws positives and negatives equally often, "rate" draws uniformly and gives the
                rarer side larger steps, and "none" does neither.
            count: a step is one of the "examples" shown, or one of the "updates". Counting updates stops a
                perceptron once it has learned every example.
            batch_size: above 1, an update takes the mean over the unlearned examples of a batch.
            progress: show a bar on standard error.
            checkpoint: a file to save to about once a second, on an interrupt, and at the end.
            callback: called with the trainer at the end, and `callback_every` steps or else a few times a second.
        """
        schedule = Schedule(whole("steps", steps, 0), balance, count, batch_size)
        examples = self._examples(x, y)
        standing = self._begun(examples, self._now.input_scale or _engine.fitted_scale(examples))
        standing = standing._replace(fit=Fit(schedule, self._backend, None))
        return self._run_fit(examples, standing, progress, checkpoint, callback, callback_every)

    def resume(
        self,
        x: Any,
        y: Any,
        *,
        progress: bool = False,
        checkpoint: PathLike | None = None,
        callback: Callable[[Self], object] | None = None,
        callback_every: int | None = None,
    ) -> Self:
        """Finish an interrupted `fit` on the same data, with the result that it would have had."""
        if self._now.fit is None:
            raise ValueError("there is no fit to resume; call fit")
        examples = self._examples(x, y)
        if self._now.fit.data not in (None, _engine.fingerprint(examples)):
            raise ValueError("cannot resume: the data differ from those of the interrupted fit")
        return self._run_fit(examples, self._now, progress, checkpoint, callback, callback_every)

    def partial_fit(self, x: Any, y: Any, balance: str = "rate") -> Self:
        """Learn these rows once each, in order. How a stream is cut into calls never changes the result.

        `balance` is "rate", by the running counts of the stream, or "none". If interrupted, the call has no effect.
        """
        choice("the balance of a stream", balance, ("rate", "none"))
        examples = self._examples(x, y)
        scale = self._now.input_scale or 1.0
        standing, schedule = self._begun(examples, scale), Schedule(len(examples.labels), balance)
        backend = self._open(self._bank.job(examples, scale, schedule, stream=True))
        for state, _ in _engine.chunks(backend, standing.state, schedule):
            standing = standing._replace(state=state)
        self._now, self._backend = standing, backend.name
        return self

    def fit_stream(
        self,
        batches: Iterable[Any],
        balance: str = "rate",
        *,
        progress: bool = False,
        callback: Callable[[Self], object] | None = None,
    ) -> Self:
        """Call `partial_fit`, and then `callback`, for each (x, y) in `batches`, such as a DataLoader."""
        with progress_bar(progress, None, "examples") as bar:
            for batch in batches:
                if not isinstance(batch, tuple | list) or len(batch) != 2:
                    raise ValueError(f"each batch must be a pair (x, y), not this {type(batch).__name__}")
                before = self.steps
                self.partial_fit(batch[0], batch[1], balance)
                if progress:
                    bar.set_postfix(balanced_accuracy=f"{self.stream_balanced_accuracy:.4f}", refresh=False)
                bar.update(self.steps - before)
                if callback is not None:
                    callback(self)
        return self

    @property
    def model(self) -> SparsePerceptron:
        """A copy of the model as it stands, on the trainer's device. Further training leaves it alone."""
        now = self._now
        return next(_engine.models(self._bank, now.state, self._encoder, now.input_scale or 1.0, now.multilabel))

    @property
    def constraints(self) -> Constraints:
        return self._bank.runs[0].constraints

    @property
    def rule(self) -> Rule:
        return self._bank.rule

    @property
    def seed(self) -> int:
        return self._bank.runs[0].seed

    @property
    def device(self) -> torch.device:
        return self._bank.device

    @property
    def backend(self) -> str:
        """The back end that ran last, or the one that is expected to."""
        return self._backend

    @property
    def steps(self) -> int:
        """The steps of all calls so far."""
        return self._now.earlier_steps + int(self._now.state.counters.done.max())

    @property
    def updates(self) -> Tensor:
        """How often each perceptron has been updated."""
        return self._now.state.counters.updates[0].clone()

    @property
    def converged(self) -> Tensor:
        """Which perceptrons stopped early in the last fit, with all examples learned. Needs count="updates"."""
        return self._now.state.counters.converged[0] != 0

    @property
    def stream_balanced_accuracy(self) -> float:
        """Over all stream rows so far, each predicted before it was learned. NaN until both sides have been seen."""
        counts = map_tensors(lambda part: part.cpu().double(), self._now.state.counters)
        return float(
            (counts.true_positives / counts.positives + counts.true_negatives / counts.negatives).nanmean() / 2
        )

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, which `SparsePerceptron.load` opens too."""
        settings = {
            "constraints": given(self.constraints),
            "rule": self.rule.name,
            "rates": asdict(self.rule),
            "seed": self.seed,
            "input_scale_given": self._scale_given,
            **self._requested,
        }
        storage.write(path, with_standing(model_contents(self.model), self._now, settings))

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        device: str | torch.device | None = None,
        backend: str | None = None,
        threads: int | None = None,
    ) -> Self:
        """Open a checkpoint. Device and back end default to the saved ones, or to "auto" where those cannot run."""
        with storage.read(path) as contents:
            if "trainer" not in contents.settings:
                raise ValueError(f"{path} is a model, not a checkpoint; open it with SparsePerceptron.load")
            saved, frame = contents.settings["trainer"], read_model(contents)
            try:
                backends.resolve_device(device or saved["device"], backend or saved["backend"])
            except ValueError:
                saved["device"] = saved["backend"] = "auto"
            constraints, rule = Constraints(**saved["constraints"]), RULES[saved["rule"]](**saved["rates"])
            place = device or saved["device"], backend or saved["backend"]
            trainer = cls(frame.n_inputs, frame.n_outputs, constraints, rule, saved["seed"], *place, threads=threads)
            trainer._encoder, trainer._scale_given = frame.encoder, saved["input_scale_given"]
            trainer._now = read_standing(contents, trainer._now.state)
        return trainer

    def _examples(self, x: Any, y: Any) -> Examples:
        follows = self._requested["device"] == "auto" and self.device.type == "cuda"
        if follows and isinstance(x, Tensor) and x.is_cuda and x.device != self.device:
            bank = self._bank
            self._now = map_tensors(lambda part: part.to(x.device), self._now)
            self._bank = Bank(bank.rule, bank.runs, bank.n_inputs, bank.n_outputs, x.device)
        return as_examples(
            encode(self._encoder, x, self._bank.n_inputs), y, self._bank.n_inputs, self._bank.n_outputs, self.device
        )

    def _begun(self, examples: Examples, scale: float) -> Standing:
        if examples.peak * scale > _FAR_ABOVE_ONE and not self._scale_given:
            advice = "give the Trainer an input_scale such as 1/max|x|"
            warnings.warn(f"x has values far above 1 after scaling by {scale:g}; {advice}", stacklevel=3)
        multilabel = self._now.multilabel or _engine.is_multilabel(examples)
        return Standing(begin(self._now.state), scale, multilabel, self.steps)

    def _open(self, job: Job) -> backends.Backend:
        return backends.open_backend(self._requested["backend"], job, self._now.state, self._threads)

    def _run_fit(
        self,
        examples: Examples,
        standing: Standing,
        progress: bool,
        checkpoint: PathLike | None,
        callback: Callable[[Self], object] | None,
        every: int | None,
    ) -> Self:
        assert standing.fit is not None and standing.input_scale is not None
        schedule, before = standing.fit.schedule, self._now
        every = None if every is None else whole("callback_every", every)
        if checkpoint is not None:
            require_writable(checkpoint)
        backend = self._open(self._bank.job(examples, standing.input_scale, schedule))
        data = standing.fit.data or (_engine.fingerprint(examples) if checkpoint or callback else None)
        self._now, self._backend = standing._replace(fit=Fit(schedule, backend.name, data)), backend.name
        next_save, reported = 0.0, _engine.steps_done(standing.state, schedule)
        try:
            with progress_bar(progress, schedule.steps, schedule.count, reported) as bar:
                for state, done in _engine.chunks(backend, standing.state, schedule, every):
                    self._now = self._now._replace(state=state)
                    bar.update(done - bar.n)
                    if callback and (not every or done // every > reported // every or done == schedule.steps):
                        reported = done
                        callback(self)
                    if checkpoint is not None and (started := time.monotonic()) >= next_save:
                        self.save(checkpoint)
                        taken = time.monotonic() - started
                        next_save = started + max(_CHECKPOINT_SECONDS, taken / _CHECKPOINT_TIME_SHARE)
        except _engine.DivergedError:
            self._now, checkpoint = before, None
            raise
        except BaseException:
            self._now = self._now._replace(fit=Fit(schedule, backend.name, data or _engine.fingerprint(examples)))
            raise
        finally:
            if checkpoint is not None:
                self.save(checkpoint)
        return self
