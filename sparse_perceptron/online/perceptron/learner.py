"""The learner of the paper's rule and the latent rule: a bank of one run, on any back end."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from ...common import storage
from ...common.checks import STREAM_BALANCES
from ...common.devices import first_device, resolve_device
from ...data.arrays import Examples, Inputs, Rows, Targets, as_examples, device_of, moved
from ...losses import Loss, PerceptronLoss
from ...model import SparsePerceptron
from ...preprocessing.encoder import Encoder
from ...rules import refuse_sample_weight
from ..checkpoints import fit_settings, read_fit
from ..definition import stored_name
from ..fitting import chunks
from ..learner import FastScores, Fit, Progress, Setup, stream_accuracy
from ..schedule import Schedule
from . import backends
from .bank import Bank, BankRun, Run, begin, fitted_scale
from .diagnosis import Diagnosis
from .pocket import Pocket, with_best_weights
from .torch.state import TensorState
from .types import Backend, Data, Job, Parts, State, map_tensors

if TYPE_CHECKING:
    from .fast_path import FastPath

_CPU = torch.device("cpu")


class _Stream(NamedTuple):
    job: Job
    backend: Backend
    batches: Hashable  # the kind that this back end can go on with


class _Status(NamedTuple):
    """It is replaced in one assignment, so that an interrupt cannot tear it."""

    holder: Backend | TensorState
    backend: str
    input_scale: float | None
    loss: Loss = PerceptronLoss()
    steps_offset: int = 0  # steps are this plus the counter `done`, or on a stream plus `examples`
    fit: Fit | None = None
    stream: _Stream | None = None
    fast_path: "FastPath | None" = None
    pocket: Pocket | None = None


class PerceptronLearner:
    """A `Learner`."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        needs_gpu_at_once = backends.streams_on_gpu(setup.n_inputs, setup.n_outputs)
        self._bank = self._bank_on((resolve_device if needs_gpu_at_once else first_device)(setup.device, setup.backend))
        self._diagnosis = Diagnosis(scale_given=setup.input_scale is not None)
        expected = backends.preferred(setup.backend, self.device)
        self._now = _Status(TensorState(self._bank.start()), expected, setup.input_scale)

    @property
    def device(self) -> torch.device:
        return self._bank.device

    @property
    def backend(self) -> str:
        return self._now.backend

    @property
    def loss(self) -> Loss:
        return self._now.loss

    @property
    def fit(self) -> Fit | None:
        return self._now.fit

    @property
    def state(self) -> State:
        return self._now.holder.state

    def progress(self) -> Progress:
        now, counters = self._now, self._now.holder.counters
        return Progress(
            steps=now.steps_offset + int((counters.examples if now.stream else counters.done).max()),
            updates=counters.updates[0].to(self.device, copy=True),
            converged=(counters.converged[0] != 0).to(self.device),
            stream_balanced_accuracy=stream_accuracy(
                counters.positives, counters.negatives, counters.true_positives, counters.true_negatives
            ),
        )

    def examples(self, x: Inputs, y: Targets, sample_weight: object = None) -> Examples:
        refuse_sample_weight(self._setup.rule, sample_weight)
        setup, home = self._setup, device_of(x)
        if setup.device == "auto" and setup.backend != "numba" and home.type == "cuda":
            self._move_to(home)
        # Rows from the host go to the device only once a back end is open there.
        return as_examples(x, y, setup.n_inputs, setup.n_outputs, home if home == self.device else _CPU)

    def open_fit(self, examples: Examples, schedule: Schedule | None) -> "_FitRun":
        self._take_gpu_if_of_use(examples.x, schedule)
        before = now = self._now
        state, scale = self.state, now.input_scale or fitted_scale(examples)
        if schedule is not None:
            state = begin(state)
            now = now._replace(steps_offset=self.progress().steps, fit=Fit(schedule, now.backend, None))
            now = now._replace(pocket=Pocket.empty(state) if schedule.pocket else None)
        assert now.fit is not None
        job = self._bank.job(scale, now.fit.schedule)
        backend = self._open(job, state, examples.x)
        data = self._data_for(backend, examples, job)
        self._diagnosis.look(examples, scale, stream=False)
        backend.feed(data)
        self._now = _Status(
            holder=backend,
            backend=backend.name,
            input_scale=scale,
            loss=_loss_after(now.loss, examples),
            steps_offset=now.steps_offset,
            fit=now.fit._replace(backend=backend.name),
            fast_path=self._fast_path(backend, job, None),
            pocket=now.pocket,
        )
        run = _FitRun(self, backend, now.fit.schedule, before)
        if now.pocket is not None:
            run.keep_pocket(now.pocket, data)
        return run

    def learn(self, examples: Examples, balance: str) -> None:
        schedule, before = Schedule(len(examples.labels), balance), self._now
        now = self._streaming(schedule, examples.x)
        assert now.stream is not None
        job, backend, _ = now.stream
        data = self._data_for(backend, examples, job)
        self._diagnosis.look(examples, job.scale, stream=True)
        backend.feed(data)
        goes_on = now is before  # else the old state is still there to go back to
        if goes_on:
            backend.mark()
        try:
            backend.restart()
            for _ in chunks(BankRun(backend, schedule), schedule):
                pass
            backend.feed(None)
            self._now = now._replace(loss=_loss_after(now.loss, examples))
        except BaseException:
            if goes_on:
                backend.undo()
            self._now = before
            raise

    def learn_raw(self, x: object, y: object, sample_weight: object, balance: str) -> bool:
        now = self._now
        if sample_weight is not None:
            return False
        if now.stream is None:
            return self._begin_raw_stream(x, y, balance)
        return now.fast_path is not None and now.fast_path.learn(x, y, balance, now.loss)

    def fast_scores(self, x: object, *, all_scores: bool) -> FastScores | None:
        if self._now.pocket is not None:  # the state has the last weights
            return None
        fast_path = self._now.fast_path or self._open_for_scoring()
        return None if fast_path is None else fast_path.fast_scores(x, all_scores)

    def model(self, encoder: Encoder) -> SparsePerceptron:
        return self.model_of(with_best_weights(self.state, self._now.pocket), encoder)

    def model_of(self, state: State, encoder: Encoder) -> SparsePerceptron:
        return next(self._bank.models(state, encoder, self._now.input_scale or 1.0, self.loss))

    def stored(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        now = self._at_rest()
        groups = now.holder.state._asdict() | ({} if now.pocket is None else {"pocket": now.pocket})
        arrays = {
            stored_name(group, name): tensor.cpu().numpy()
            for group, parts in groups.items()
            for name, tensor in parts._asdict().items()
        }
        return arrays, {"input_scale": now.input_scale, "earlier_steps": now.steps_offset, "fit": fit_settings(now.fit)}

    def restore(self, contents: storage.Contents) -> None:
        def read(group: str, like: Parts) -> Parts:
            named = zip(like._fields, like, strict=True)  # type: ignore[attr-defined]
            arrays = (
                storage.stored_like(contents.arrays, stored_name(group, name), part.cpu().numpy())
                for name, part in named
            )
            return type(like)(*(torch.from_numpy(array).to(self.device) for array in arrays))

        state = State._make(read(group, like) for group, like in self.state._asdict().items())
        settings = contents.settings["trainer"]
        fit = read_fit(settings["fit"])
        self._now = _Status(
            holder=TensorState(state),
            backend=self.backend,
            input_scale=settings["input_scale"],
            loss=PerceptronLoss(contents.settings["model"]["multilabel"]),
            steps_offset=settings["earlier_steps"],
            fit=fit,
            pocket=read("pocket", Pocket.empty(state)) if fit and fit.schedule.pocket else None,
        )

    def _streaming(self, schedule: Schedule, x: Rows) -> _Status:
        """The status as it is if its back end can take this batch, and else one with a back end that can."""
        now = self._now
        takes_any_rows = self._stream_backend() != "triton"
        batches = (schedule.balance, None if takes_any_rows else getattr(x, "dtype", "sparse"))
        if now.stream is not None and now.stream.batches == batches:
            return now
        job = self._bank.job(now.input_scale or 1.0, schedule, stream=True)
        state = begin(self.state)
        backend = self._open(job, state, x)
        return _Status(
            holder=backend,
            backend=backend.name,
            input_scale=job.scale,
            loss=now.loss,
            steps_offset=self.progress().steps - int(state.counters.examples.max()),
            stream=_Stream(job, backend, batches),
            fast_path=self._fast_path(backend, job, schedule.balance),
        )

    def _begin_raw_stream(self, x: object, y: object, balance: str) -> bool:
        """So that the first call compiles what the later ones need, and nothing else."""
        if balance not in STREAM_BALANCES or self._stream_backend() != "numba":
            return False
        from .fast_path import is_few

        if not is_few(x, self._setup.n_inputs):
            return False
        now = self._streaming(Schedule(0, balance), torch.empty(0, device=_CPU))
        is_learned = now.fast_path is not None and now.fast_path.learn(x, y, balance, now.loss)
        if is_learned:
            self._now = now
        return is_learned

    def _at_rest(self) -> _Status:
        """Apart from any back end, and with no trace of how a stream was cut."""
        now, state = self._now, self.state
        if now.stream is not None:
            now, state = now._replace(steps_offset=self.progress().steps), begin(state)
        return now._replace(holder=TensorState(state), stream=None, fast_path=None)

    def _stream_backend(self) -> str:
        return backends.preferred_for_stream(self._setup.backend, self.device, self._setup.n_outputs)

    def _open(self, job: Job, state: State, x: Rows) -> Backend:
        return backends.open_backend(self._setup.backend, job, state, x, self._setup.threads)

    def _open_for_scoring(self) -> "FastPath | None":
        is_at_rest = type(self._now.holder) is TensorState
        if not is_at_rest or self._stream_backend() != "numba":
            return None
        job = self._bank.job(self._now.input_scale or 1.0, Schedule(0, "none"), stream=True)
        backend = self._open(job, self.state, torch.empty(0, device=_CPU))
        self._now = self._now._replace(holder=backend, fast_path=self._fast_path(backend, job, None))
        return self._now.fast_path

    def _fast_path(self, backend: Backend, job: Job, balance: str | None) -> "FastPath | None":
        if backend.name != "numba":
            return None
        from .fast_path import FastPath

        return FastPath(backend, job, balance, self._diagnosis)

    def _data_for(self, backend: Backend, examples: Examples, job: Job) -> Data:
        return self._bank.data(examples if backend.name == "numba" else moved(examples, self.device), job)

    def _take_gpu_if_of_use(self, x: Rows, schedule: Schedule | None) -> None:
        schedule = self.fit.schedule if schedule is None and self.fit else schedule
        is_free = self._setup.device == self._setup.backend == "auto" and self.device.type == "cpu"
        if is_free and schedule is not None and backends.suits_gpu(x, schedule.batch_size):
            self._move_to(resolve_device("auto", "auto"))

    def _move_to(self, device: torch.device) -> None:
        if device == self.device:
            return
        now = self._at_rest()
        state = map_tensors(lambda part: part.to(device), now.holder.state)
        pocket = now.pocket and map_tensors(lambda part: part.to(device), now.pocket)
        self._bank, self._now = self._bank_on(device), now._replace(holder=TensorState(state), pocket=pocket)

    def _bank_on(self, device: torch.device) -> Bank:
        setup = self._setup
        return Bank(setup.rule, [Run(setup.constraints, setup.seed)], setup.n_inputs, setup.n_outputs, device)


def _loss_after(loss: Loss, examples: Examples) -> Loss:
    return PerceptronLoss(multilabel=True) if examples.is_multilabel else loss


class _FitRun(BankRun):
    def __init__(self, learner: PerceptronLearner, backend: Backend, schedule: Schedule, before: _Status) -> None:
        super().__init__(backend, schedule)
        self._learner, self._before = learner, before

    def _put(self, pocket: Pocket) -> None:
        super()._put(pocket)
        self._learner._now = self._learner._now._replace(pocket=pocket)

    def note_data(self, fingerprint: str) -> None:
        now = self._learner._now
        assert now.fit is not None
        self._learner._now = now._replace(fit=now.fit._replace(data=fingerprint))

    def cancel(self) -> None:
        self._learner._now = self._before

    def close(self) -> None:
        self._backend.feed(None)
