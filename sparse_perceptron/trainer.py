"""The trainer: online learning of sparse linear models."""

import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, distributed

from .common import storage
from .common.checks import STREAM_BALANCES, check_choice, check_float, check_int
from .common.devices import CPU
from .common.files import PathLike, require_writable
from .common.modes import ordinary_tensors, outside_compiler, plain_arithmetic
from .common.progress import progress_bar
from .common.ranks import Ranks
from .common.sampling import MAX_SEED
from .common.text import warn_the_caller
from .common.threads import Locks, guard_forks, let_forks_pass
from .compat import trainer_1
from .constraints import Constraints, as_constraints, budget
from .data import Batch, Facts
from .data.arrays import Inputs, Targets, answer_for, checked_rows, device_of, is_sparse, require_rows
from .data.batch import as_classes, checked
from .model import SparsePerceptron
from .model.files import read_encoder
from .model.linear import on_device
from .online.checkpoints import checkpoint_contents, read_setup, restore
from .online.fitting import FitObservers, run_fit
from .online.learner import Fit, Progress, Setup
from .online.ordering import ClassOrder
from .online.schedule import Request
from .preprocessing.encoder import Encoder, align_targets, as_encoder, rescales, with_frame_names
from .preprocessing.scaling import encode
from .rules import Rule, as_rule
from .wiring import Start, Wiring

_MOST_WEIGHTLESS_ROWS = 64
_FEWEST_PRODUCT_ROWS, _FEWEST_PRODUCT_TERMS = 32, 2**16


class Trainer:
    """Trains a linear model with `n_outputs` outputs. Each call goes on from where the last one stopped.

    Threads may share a trainer: their calls take turns.

    Args:
        constraints: on the weights of each perceptron; none by default.
        rule: "paper", "latent", "logistic", "regression", "newton", or a rule object with its rates.
        seed: fixes every random draw. The global generators of torch and NumPy are neither read nor changed.
        device: "auto" begins on the CPU. It moves to CUDA for a fit that runs there, and follows CUDA tensors.
        backend: "auto", "numba" (CPU), "triton" (CUDA) or "torch" (any device).
        input_scale: multiplies x. By default the first `fit` takes 1 / max|x|, and a stream takes 1. Only the
            perceptron rules use it, since the others scale each column themselves.
        threads: for the numba back end; by default as many as torch uses.
        encoder: names and scaling for the raw columns. Without one, a data frame's names are recorded.
        group: a process group, for the newton rule. Its ranks make the same calls, each with rows of its own, and all
            learn one model.
        mask: booleans [outputs, inputs], False where there is no connection. For the perceptron and newton rules.
        start: for the perceptron rules, the first weights in units of their mean magnitude, or a model, which also
            gives its bias, input scale and encoder. Those that break a constraint are moved into it.
        frozen: booleans [outputs, inputs], True for the weights that keep their start.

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
        group: "distributed.ProcessGroup | None" = None,
        mask: ArrayLike | None = None,
        start: Start | None = None,
        frozen: ArrayLike | None = None,
    ) -> None:
        guard_forks()
        n_inputs, n_outputs = check_int("n_inputs", n_inputs), check_int("n_outputs", n_outputs)
        wiring = Wiring.of((n_outputs, n_inputs), mask, start, frozen)
        if isinstance(start, SparsePerceptron):
            input_scale = float(start.input_scale) if input_scale is None else input_scale
            encoder = start.encoder if encoder is None else encoder
        self._setup = Setup(
            n_inputs=n_inputs,
            n_outputs=n_outputs,
            constraints=as_constraints(constraints),
            rule=as_rule(rule),
            seed=check_int("seed", seed, 0, MAX_SEED),
            device=str(device),
            backend=backend,
            input_scale=None if input_scale is None else check_float("input_scale", input_scale, "(1e-38, inf)"),
            threads=None if threads is None else check_int("threads", threads, 1, 4096),
            ranks=Ranks.of(group),
            wiring=wiring,
        )
        self.rule.refuse_others([] if group is None else ["group"])
        self._encoder = as_encoder(encoder, self._setup.n_inputs)
        self._takes_raw_rows = not rescales(self._encoder)
        with ordinary_tensors():
            self._learner = self._setup.learner()
        if isinstance(start, SparsePerceptron) and start.multilabel:
            self._learner.expect_multilabel()
        self._weightless_rows: int | None = 0  # of a stream; None once a row has had a weight, or that has been said
        self._stream_balance = self._setup.rule.stream_balance
        self._class_order = ClassOrder(max(2, self._setup.n_outputs) if self.rule.forgets_classes else 0)
        self._locks = Locks()
        self._scored_rows = 0, 0  # the steps at that time, and the rows
        self._cached_model: SparsePerceptron | None = None

    @outside_compiler
    def fit(
        self,
        x: Inputs,
        y: Targets,
        steps: float | None = None,
        balance: str | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        count: str = "examples",
        batch_size: int = 1,
        pocket: bool = False,
        progress: bool = False,
        checkpoint: PathLike | None = None,
        callback: Callable[[Self], object] | None = None,
        callback_every: int | None = None,
    ) -> Self:
        """Train on examples drawn at random.

        Args:
            x: [examples, inputs]: a tensor, an array or a sparse matrix. Images are flattened.
            y: class indices, or a 0/1 matrix with one column per output; for a regression, values. The newton rule
                also takes soft labels.
            steps: for each output. For the perceptron rules 1,000,000 by default, and else it follows the data.
            balance: "sample" draws positives and negatives equally often, "rate" draws uniformly and gives the
                rarer side larger steps, and "none" does neither. By default "sample" for the perceptron rules.
            sample_weight: one for each row, but not for the perceptron rules. Only their ratios count.
            count: a step is one of the "examples" shown, or one of the "updates". Counting updates stops a
                perceptron once it has learned every example.
            batch_size: above 1, an update takes the mean over the unlearned examples of a batch.
            pocket: for the paper's rule, which never settles on data that it cannot separate. Each perceptron then
                gives `model` the best weights that it passed through, judged on a sample of x. Further training goes
                on from its last weights.
            progress: show a bar on standard error.
            checkpoint: a file to save to about once a second, on an interrupt, and at the end.
            callback: called with the trainer at the end, and `callback_every` steps or else a few times a second.
        """
        request = Request(steps, balance, count, batch_size, pocket)
        return self._fit(x, y, sample_weight, request, self._observers(progress, checkpoint, callback, callback_every))

    @outside_compiler
    def resume(
        self,
        x: Inputs,
        y: Targets,
        *,
        sample_weight: ArrayLike | None = None,
        progress: bool = False,
        checkpoint: PathLike | None = None,
        callback: Callable[[Self], object] | None = None,
        callback_every: int | None = None,
    ) -> Self:
        """Finish an interrupted `fit` on the same data, with the result that it would have had."""
        return self._fit(x, y, sample_weight, None, self._observers(progress, checkpoint, callback, callback_every))

    @outside_compiler
    def partial_fit(
        self, x: Inputs, y: Targets, balance: str | None = None, *, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Learn these rows once each, in order. How a stream is cut into calls never changes the result.

        `balance` is "rate", by the running counts of the stream, or "none". The first is the default of the
        perceptron rules. If interrupted, the call has no effect.
        """
        balance = self._stream_balance if balance is None else balance
        let_forks_pass()
        with self._locks.state:
            self._cached_model = None
            is_usual = not self._locks.fitting_thread and (sample_weight is None or self._weightless_rows is None)
            if is_usual and self._takes_raw_rows and self._learner.learn_raw(x, y, sample_weight, balance):
                self._class_order.add(y)
                return self
        with self._locks.call, self._locks.state, plain_arithmetic(self._working_device(x)):
            self._require_no_fit()
            with self._setup.ranks.sharing_faults():
                if check_choice("the balance of a stream", balance, STREAM_BALANCES) != "none":
                    self.rule.refuse_others(["balance"])
                batch, encoder = self._checked(x, y, sample_weight, is_whole_set=False)
            learner, self._cached_model = self._learner, None
            batch, labels = learner.prepared(batch), batch.y
            if batch.facts.n_rows:
                with self._setup.ranks.sharing_faults():
                    learner.learn(batch, balance)
                self._encoder, learner.fit = encoder, None
                self._note_weights(batch.facts)
                are_classes = batch.facts.is_whole and not learner.loss.is_regression
                if are_classes and (labels.is_cpu or learner.backend == "numba"):  # else they stay where they are
                    self._class_order.add(labels.cpu())
            return self

    @outside_compiler
    def fit_stream(
        self,
        batches: Iterable[Sequence[Any]],
        balance: str | None = None,
        *,
        progress: bool = False,
        callback: Callable[[Self], object] | None = None,
    ) -> Self:
        """Call `partial_fit`, and then `callback`, for each (x, y) or (x, y, sample_weight) in `batches`."""
        before = self.steps if progress else 0
        with progress_bar(progress, None, "examples") as bar:
            for batch in batches:
                if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
                    raise ValueError(f"each batch must be a pair (x, y), not this {type(batch).__name__}")
                self.partial_fit(batch[0], batch[1], balance, sample_weight=batch[2] if len(batch) == 3 else None)
                if progress:
                    now = self._progress()
                    name = "r2" if self._learner.loss.is_regression else "balanced_accuracy"
                    bar.set_postfix({name: f"{getattr(now, f'stream_{name}'):.4f}"}, refresh=False)
                    bar.update(now.steps - before - bar.n)
                if callback is not None:
                    callback(self)
        return self

    @outside_compiler
    def predict(self, x: Inputs) -> Tensor:
        """What `model.predict(x)` would say. For a few rows it makes no model."""
        with self._locks.state:
            learner, loss = self._learner, self._learner.loss
            needs_scores = loss.multilabel or loss.is_regression
            if self._suits_a_product(x):
                return self._prediction_by_model(x)
            fast = learner.fast_scores(x, all_scores=needs_scores) if self._takes_raw_rows else None
            if fast is None:
                return self._checked_prediction(x)
            return self._on_own_device(
                x, torch.from_numpy(loss.decision(fast.scores) if needs_scores else fast.classes)
            )

    @property
    @outside_compiler
    def model(self) -> SparsePerceptron:
        """A copy of the model as it stands, on the trainer's device. Further training leaves it alone."""
        with self._locks.state, plain_arithmetic(self.device):
            return on_device(self._learner.model(), self.device, self._encoder)

    @property
    def constraints(self) -> Constraints:
        return self._setup.constraints

    @property
    def rule(self) -> Rule:
        return self._setup.rule

    @property
    def seed(self) -> int:
        return self._setup.seed

    @property
    def device(self) -> torch.device:
        return self._learner.device

    @property
    def backend(self) -> str:
        """The back end that ran last, or the one that is expected to."""
        return self._learner.backend

    @property
    def steps(self) -> int:
        """The steps of all calls so far."""
        with self._locks.state:
            return self._learner.steps()

    @property
    def updates(self) -> Tensor:
        """How often each perceptron has been updated."""
        return self._progress().updates

    @property
    def converged(self) -> Tensor:
        """Which perceptrons stopped early in the last fit, with all examples learned. Needs count="updates"."""
        return self._progress().converged

    @property
    def stream_balanced_accuracy(self) -> float:
        """Over all stream rows so far, each predicted before it was learned. NaN until both sides have been seen."""
        return self._progress().stream_balanced_accuracy

    @property
    def stream_accuracy(self) -> float:
        """The same for plain accuracy. The logistic and the newton rule keep it; else NaN."""
        return self._progress().stream_accuracy

    @property
    def stream_log_loss(self) -> float:
        """The same for the log loss."""
        return self._progress().stream_log_loss

    @property
    def stream_rmse(self) -> float:
        """The same for the regression rule's error. The first three rows, which set the scale, do not count."""
        return self._progress().stream_rmse

    @property
    def stream_r2(self) -> float:
        """The share of the squared error that this saves, against always giving the mean so far."""
        return self._progress().stream_r2

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, which `SparsePerceptron.load` opens too."""
        storage.write(path, self._contents())

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        device: str | torch.device | None = None,
        backend: str | None = None,
        threads: int | None = None,
        group: "distributed.ProcessGroup | None" = None,
    ) -> Self:
        """Open a checkpoint. Device and back end default to the saved ones, or to "auto" where those cannot run."""
        trainer = cls.__new__(cls)
        with storage.read(path) as contents:
            setup = read_setup(contents, path, None if device is None else str(device), backend)
            trainer._restore(contents, setup._replace(threads=threads, ranks=Ranks.of(group)))
        return trainer

    def state_dict(self) -> dict[str, Tensor]:
        """A copy of all state, for a checkpoint of your own. It holds the bytes that `save` would write."""
        return {"checkpoint": torch.frombuffer(bytearray(storage.to_bytes(self._contents())), dtype=torch.uint8)}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Like an optimiser, it takes the state's settings too. Its sizes must fit, and it stays on its device."""
        if not isinstance(checkpoint := state.get("checkpoint"), Tensor) or checkpoint.dtype != torch.uint8:
            raise ValueError("this is not the state_dict of a Trainer, which has its bytes under 'checkpoint'")
        origin, own, loaded = "the state_dict", self._setup, Trainer.__new__(Trainer)
        with storage.from_bytes(checkpoint.numpy(force=True).tobytes(), origin) as contents:
            setup = read_setup(contents, origin, own.device, None if own.backend == "auto" else own.backend)
            loaded._restore(contents, setup._replace(threads=own.threads, ranks=own.ranks))
        if setup[:2] != own[:2]:
            raise ValueError(f"the state_dict is for {setup[:2]} inputs and outputs, but this trainer has {own[:2]}")
        with self._locks.call, self._locks.state:
            self._require_no_fit()
            vars(self).update(vars(loaded), _locks=self._locks)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds a checkpoint, so that it opens on any device and in any later release."""
        users_own = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {"checkpoint": storage.to_bytes(self._contents()), "threads": self._setup.threads, "own": users_own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_bank" in state:
            users_own = {name: value for name, value in state.items() if not name.startswith("_")}
            checkpoint = storage.to_bytes(trainer_1.pickled_contents(state))
            state = {"checkpoint": checkpoint, "threads": state["_threads"], "own": users_own}
        origin = "the pickled trainer"
        with storage.from_bytes(state["checkpoint"], origin) as contents:
            self._restore(contents, read_setup(contents, origin, None, None)._replace(threads=state["threads"]))
        vars(self).update(state["own"])

    def _contents(self) -> storage.Contents:
        with self._locks.state:
            return checkpoint_contents(self._setup, self._learner, self.model)

    def _restore(self, contents: storage.Contents, setup: Setup) -> None:
        *arguments, input_scale, threads, ranks, wiring = setup
        options = {"input_scale": input_scale, "threads": threads, "group": ranks.group}
        options |= {name: getattr(wiring, name) for name in wiring.given()}
        Trainer.__init__(self, *arguments, **options, encoder=read_encoder(contents))  # type: ignore[arg-type]
        with ordinary_tensors():
            restore(self._learner, contents)

    def _progress(self) -> Progress:
        with self._locks.state:
            return self._learner.progress()

    def _checked(self, x: Inputs, y: Targets, sample_weight: object, *, is_whole_set: bool) -> tuple[Batch, Encoder]:
        """Also the encoder to keep, if the batch is learned."""
        if sample_weight is not None:
            self.rule.refuse_others(["sample_weight"])
        encoder, n_inputs = with_frame_names(self._encoder, x, y), self._setup.n_inputs
        batch = checked(encode(encoder, x, n_inputs), align_targets(encoder, y), sample_weight, n_inputs)
        if not self._learner.loss.is_regression:
            batch = as_classes(batch, self._setup.n_outputs, is_whole_set=is_whole_set)
        return batch, encoder

    def _working_device(self, x: Inputs) -> torch.device:
        return device_of(x) if self.device == CPU else self.device

    def _note_weights(self, facts: Facts) -> None:
        if self._weightless_rows is None:
            return
        rows = self._weightless_rows + facts.n_rows
        is_weightless = not facts.heaviest and rows == self._learner.steps()
        self._weightless_rows = rows if is_weightless and rows < _MOST_WEIGHTLESS_ROWS else None
        if is_weightless and rows >= _MOST_WEIGHTLESS_ROWS:
            advice = "fit_stream takes the third item of a batch for its weights"
            warn_the_caller(f"sample_weight has been 0 for all {rows:,} rows, so nothing is learned; {advice}")

    def _observers(
        self, progress: bool, checkpoint: PathLike | None, callback: Callable[[Self], object] | None, every: int | None
    ) -> FitObservers:
        if checkpoint is not None:
            require_writable(checkpoint)
        return FitObservers(
            progress=progress,
            save=None if checkpoint is None else partial(self.save, checkpoint),
            callback=None if callback is None else partial(callback, self),
            callback_every=None if every is None else check_int("callback_every", every),
        )

    def _fit(
        self, x: Inputs, y: Targets, sample_weight: object, request: Request | None, observers: FitObservers
    ) -> Self:
        """Without a request, the last fit goes on."""
        with self._locks.call:
            self._require_no_fit()
            last = self._learner.fit
            if request is None and last is None:
                raise ValueError("there is no fit to resume; call fit")
            try:
                with self._locks.state, plain_arithmetic(self._working_device(x)):
                    self._locks.fitting_thread, self._cached_model = threading.get_ident(), None
                    with self._setup.ranks.sharing_faults():
                        batch, encoder = self._checked(x, y, sample_weight, is_whole_set=True)
                    batch = self._learner.prepared(batch)
                    require_rows(batch.x)
                    if request is None and last and last.data not in (None, self._learner.fingerprint(batch)):
                        raise ValueError("cannot resume: the data differ from those of the interrupted fit")
                    size = budget(self.constraints, self._setup.n_inputs)
                    schedule = None if request is None else request.schedule(self.rule, batch.y, size)
                    run = self._learner.open_fit(batch, schedule)
                    self._encoder = encoder
                run_fit(self._learner, run, batch, observers, self._locks.state)
            finally:
                self._locks.fitting_thread = None
        return self

    def _require_no_fit(self) -> None:
        if self._locks.fitting_thread:
            raise ValueError("a callback cannot train the trainer whose fit is under way; train a copy")

    def _suits_a_product(self, x: Inputs) -> bool:
        """The kernel scores dense rows one by one. That beats making a model, until it has scored a few dozen."""
        if self._learner.backend != "numba":
            return False
        n_rows = len(x) if isinstance(x, np.ndarray | Tensor) and x.ndim > 1 else 0
        if n_rows < 2 or n_rows * self._setup.n_inputs * self._setup.n_outputs < _FEWEST_PRODUCT_TERMS or is_sparse(x):
            return False
        steps, earlier = self._scored_rows
        self._scored_rows = self.steps, n_rows + earlier * (steps == self.steps)
        return self._scored_rows[1] >= _FEWEST_PRODUCT_ROWS

    def _checked_prediction(self, x: Inputs) -> Tensor:
        """For any form of x, with errors that explain."""
        learner, n_inputs = self._learner, self._setup.n_inputs
        scores = learner.scores(lambda: checked_rows(encode(self._encoder, x, n_inputs), n_inputs))
        if scores is None:
            return self._prediction_by_model(x)
        return self._on_own_device(x, learner.loss.decision(scores))

    def _prediction_by_model(self, x: Inputs) -> Tensor:
        model = self._cached_model or self.model
        self._cached_model = None if self._locks.fitting_thread else model
        return model.predict(x)

    def _on_own_device(self, x: Inputs, predictions: Tensor) -> Tensor:
        if self.device == CPU:
            return answer_for(x, predictions)
        lacks_type = self.device.type == "mps" and predictions.dtype == torch.float64
        return predictions if lacks_type else predictions.to(self.device)

    # The rest serves the estimators and the command line.

    def _fast_scores(self, x: Inputs) -> np.ndarray | None:
        """float64 scores straight from the state, if x needs no conversion and the back end allows it."""
        with self._locks.state:
            fast = self._learner.fast_scores(x, all_scores=True)
        return None if fast is None else fast.scores

    def _last_model(self) -> SparsePerceptron:
        return on_device(self._learner.last_model(), self.device, self._encoder)

    def _last_fit(self) -> tuple[Fit | None, bool]:
        """Also whether it came to its end."""
        fit = self._learner.fit
        return fit, fit is not None and self._learner.fit_steps_done() >= fit.schedule.steps

    def _expect_multilabel(self) -> None:
        self._learner.expect_multilabel()

    def _copy_to(self, device: str, backend: str, threads: int | None) -> "Trainer":
        copy = Trainer.__new__(Trainer)
        copy._restore(self._contents(), self._setup._replace(device=device, backend=backend, threads=threads))
        return copy
