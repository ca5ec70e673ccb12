"""The learner of the paper's rule and the latent rule: a bank of one run, on any back end."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import torch

from ...common import storage
from ...common.checks import STREAM_BALANCES
from ...common.devices import CPU, first_device, resolve_device
from ...data import Batch
from ...data.arrays import Rows, device_of, narrowed
from ...data.batch import for_kernels
from ...losses import Loss, PerceptronLoss
from ...model import SparsePerceptron
from ..checkpoints import stored_name
from ..learner import FastScores, Fit, Learner, Progress, Setup, stream_accuracy
from ..schedule import Schedule
from . import backends
from .bank import Bank, BankRun, Run, begin, fitted_scale, steps_done
from .diagnosis import Diagnosis
from .pocket import Pocket, with_best_weights
from .torch.state import TensorState
from .types import Backend, Data, Job, Parts, State, map_tensors

if TYPE_CHECKING:
    from .numba import FastPath

_FEW_ROWS = 16


class _Stream(NamedTuple):
    job: Job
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


class PerceptronLearner(Learner):
    """What the base keeps in attributes lies in one `_Status` here."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        needs_gpu_at_once = backends.streams_on_gpu(setup.n_inputs, setup.n_outputs)
        self.device = (resolve_device if needs_gpu_at_once else first_device)(setup.device, setup.backend)
        self._bank = self._bank_on(self.device)
        self._diagnosis = Diagnosis(scale_given=setup.input_scale is not None)
        expected = backends.preferred(setup.backend, self.device)
        self._now = _Status(TensorState(self._bank.start()), expected, setup.input_scale)

    @property
    def backend(self) -> str:  # type: ignore[override]
        return self._now.backend

    @property
    def loss(self) -> Loss:  # type: ignore[override]
        return self._now.loss

    @property
    def fit(self) -> Fit | None:
        return self._now.fit

    @fit.setter
    def fit(self, fit: Fit | None) -> None:
        self._now = self._now._replace(fit=fit)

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

    def expect_multilabel(self) -> None:
        self._now = self._now._replace(loss=PerceptronLoss(multilabel=True))

    def fit_steps_done(self) -> int:
        return 0 if self.fit is None else steps_done(self._now.holder.counters, self.fit.schedule)

    def prepared(self, batch: Batch) -> Batch:
        """Rows from the host go to the device only once a back end is open there."""
        home = device_of(batch.x)
        if self.setup.follows(batch.x):
            self._move_to(home)
        return for_kernels(batch, self.setup.n_outputs, home if home == self.device else CPU)

    def open_fit(self, batch: Batch, schedule: Schedule | None) -> "_FitRun":
        self._take_gpu_if_of_use(batch.x, schedule)
        before = now = self._now
        state, scale = self.state, now.input_scale or fitted_scale(batch)
        if schedule is not None:
            state = begin(state)
            now = now._replace(steps_offset=self.progress().steps, fit=Fit(schedule, now.backend, None))
            now = now._replace(pocket=Pocket.empty(state) if schedule.pocket else None)
        assert now.fit is not None
        job = self._bank.job(scale, now.fit.schedule)
        backend = self._open(job, state, batch.x)
        data = self._data_for(backend, batch, job)
        self._diagnosis.look(batch, scale, stream=False)
        backend.feed(data)
        self._now = _Status(
            holder=backend,
            backend=backend.name,
            input_scale=scale,
            loss=_loss_after(now.loss, batch),
            steps_offset=now.steps_offset,
            fit=now.fit._replace(backend=backend.name),
            fast_path=self._fast_path(backend, job, None),
            pocket=now.pocket,
        )
        run = _FitRun(self, backend, now.fit.schedule, before)
        if now.pocket is not None:
            run.keep_pocket(now.pocket, data)
        return run

    def learn(self, batch: Batch, balance: str) -> None:
        before, now = self._now, self._streaming(balance, batch.x)
        assert now.stream is not None
        job, backend = now.stream.job, cast(Backend, now.holder)
        data = self._data_for(backend, batch, job)
        self._diagnosis.look(batch, job.scale, stream=True)
        backend.feed(data)
        try:
            self._now = now._replace(loss=_loss_after(now.loss, batch))
            backend.learn_all(batch.y.shape[0])
        except BaseException:
            self._now = before
            raise
        backend.feed(None)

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

    def model(self) -> SparsePerceptron:
        return self._model_of(with_best_weights(self.state, self._now.pocket))

    def last_model(self) -> SparsePerceptron:
        return self._model_of(self.state)

    def stored(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        now = self._at_rest()
        groups = now.holder.state._asdict() | ({} if now.pocket is None else {"pocket": now.pocket})
        arrays = {
            stored_name(group, name): tensor.cpu().numpy()
            for group, parts in groups.items()
            for name, tensor in parts._asdict().items()
        }
        return arrays, {"input_scale": now.input_scale, "earlier_steps": now.steps_offset}

    @staticmethod
    def check_stored(contents: storage.Contents, n_inputs: int, n_outputs: int) -> None:
        if contents.arrays["weights.weight"].shape != (1, n_outputs, n_inputs):
            raise storage.DamagedError("its state is not of the size that its settings claim")

    def restore(self, contents: storage.Contents) -> None:
        def read(group: str, like: Parts) -> Parts:
            named = zip(like._fields, like, strict=True)  # type: ignore[attr-defined]
            arrays = (
                storage.stored_like(contents.arrays, stored_name(group, name), part.cpu().numpy())
                for name, part in named
            )
            return type(like)(*(torch.from_numpy(array).to(self.device) for array in arrays))

        state = State._make(read(group, like) for group, like in self.state._asdict().items())
        settings, fit = contents.settings["trainer"], self.fit
        self._now = _Status(
            holder=TensorState(state),
            backend=self.backend,
            input_scale=settings["input_scale"],
            loss=PerceptronLoss(contents.settings["model"]["multilabel"]),
            steps_offset=settings["earlier_steps"],
            fit=fit,
            pocket=read("pocket", Pocket.empty(state)) if fit and fit.schedule.pocket else None,
        )

    def _model_of(self, state: State) -> SparsePerceptron:
        return next(self._bank.models(state, self._now.input_scale or 1.0, self.loss))

    def _streaming(self, balance: str, x: Rows) -> _Status:
        """The status as it is if its back end can take this batch, and else one with a back end that can."""
        now = self._now
        takes_any_rows = self._stream_backend() != "triton"
        batches = (balance, None if takes_any_rows else getattr(x, "dtype", "sparse"))
        if now.stream is not None and now.stream.batches == batches:
            return now
        job = self._bank.job(now.input_scale or 1.0, Schedule(0, balance), stream=True)
        state = begin(self.state)
        backend = self._open(job, state, x)
        return _Status(
            holder=backend,
            backend=backend.name,
            input_scale=job.scale,
            loss=now.loss,
            steps_offset=self.progress().steps - int(state.counters.examples.max()),
            stream=_Stream(job, batches),
            fast_path=self._fast_path(backend, job, balance),
        )

    def _begin_raw_stream(self, x: object, y: object, balance: str) -> bool:
        """So that the first call compiles what the later ones need, and nothing else."""
        if balance not in STREAM_BALANCES or self._stream_backend() != "numba":
            return False
        from ...data.raw import raw_rows

        if (rows := raw_rows(x, self.setup.n_inputs)) is None or rows.n_rows > _FEW_ROWS:
            return False
        now = self._streaming(balance, torch.empty(0, device=CPU))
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
        return backends.preferred_for_stream(self.setup.backend, self.device, self.setup.n_outputs)

    def _open(self, job: Job, state: State, x: Rows) -> Backend:
        return backends.open_backend(self.setup.backend, job, state, x, self.setup.threads)

    def _open_for_scoring(self) -> "FastPath | None":
        is_at_rest = type(self._now.holder) is TensorState
        if not is_at_rest or self._stream_backend() != "numba":
            return None
        job = self._bank.job(self._now.input_scale or 1.0, Schedule(0, "none"), stream=True)
        backend = self._open(job, self.state, torch.empty(0, device=CPU))
        self._now = self._now._replace(holder=backend, fast_path=self._fast_path(backend, job, None))
        return self._now.fast_path

    def _fast_path(self, backend: Backend, job: Job, balance: str | None) -> "FastPath | None":
        if backend.name != "numba":
            return None
        from .numba import FastPath

        return FastPath(backend, job, balance, self._diagnosis)

    def _data_for(self, backend: Backend, batch: Batch, job: Job) -> Data:
        if backend.name != "numba":
            batch = batch._replace(x=narrowed(batch.x, self.device), y=batch.y.to(self.device))
        return self._bank.data(batch, job)

    def _take_gpu_if_of_use(self, x: Rows, schedule: Schedule | None) -> None:
        schedule = self.fit.schedule if schedule is None and self.fit else schedule
        is_free = self.setup.device == self.setup.backend == "auto" and self.device.type == "cpu"
        if is_free and schedule is not None and backends.suits_gpu(x, schedule.batch_size):
            self._move_to(resolve_device("auto", "auto"))

    def _move_to(self, device: torch.device) -> None:
        if device == self.device:
            return
        now = self._at_rest()
        state = map_tensors(lambda part: part.to(device), now.holder.state)
        pocket = now.pocket and map_tensors(lambda part: part.to(device), now.pocket)
        now = now._replace(holder=TensorState(state), pocket=pocket)
        self.device, self._bank, self._now = device, self._bank_on(device), now

    def _bank_on(self, device: torch.device) -> Bank:
        setup = self.setup
        return Bank(
            setup.rule, [Run(setup.constraints, setup.seed)], setup.n_inputs, setup.n_outputs, device, setup.wiring
        )


def _loss_after(loss: Loss, batch: Batch) -> Loss:
    return PerceptronLoss(multilabel=True) if batch.facts.is_multilabel else loss


class _FitRun(BankRun):
    def __init__(self, learner: PerceptronLearner, backend: Backend, schedule: Schedule, before: _Status) -> None:
        super().__init__(backend, schedule)
        self._learner, self._before = learner, before

    def _put(self, pocket: Pocket) -> None:
        super()._put(pocket)
        self._learner._now = self._learner._now._replace(pocket=pocket)

    def close(self, *, has_diverged: bool) -> None:
        self._backend.feed(None)
        if has_diverged:
            self._learner._now = self._before
