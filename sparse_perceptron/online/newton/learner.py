"""Gathers the rows of any calls into the Newton rule's blocks, on the device where they lie."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import keystr, tree_flatten_with_path, tree_map_only

from ...common import storage
from ...common.checks import FLOAT32_MAX
from ...common.devices import CPU, widest_type
from ...common.modes import plain_arithmetic
from ...common.sampling import Purpose, sequence_key
from ...data import Batch, Facts
from ...data.arrays import Rows, cast, dense_block, dense_blocks, device_of, values_of
from ...data.batch import as_labels, as_probabilities, as_values, checksum, doubt_regression, joined, targets
from ...losses import Loss, choose_loss
from ...model import SparsePerceptron
from ...model.building import from_standardised
from ...model.files import read_loss
from ...rules import NewtonRule
from ..learner import Learner, Progress, Setup, stream_accuracy
from . import definition
from .definition import Block, Plan, State
from .scales import first_scales

BLOCK_ROWS, WIDE_BLOCK_ROWS = 512, 256
MOST_INPUTS, MOST_WEIGHTS, MOST_POOL_VALUES = 2**18, 2**26, 2**28
_BLOCK_VALUES = 2**23  # beyond them, rows come in the smaller blocks
_SKETCH_VALUES = 2**24
_FINE_BUCKETS, _FINE_FROM = 2048, 12  # a larger budget needs finer correlations, and a solve after every block
_FIRST_BLOCKS = 4  # in which a stream may begin anew
_SAMPLE_ROWS = 64
_KEPT_BYTES = 48 * 2**20
_TO_DOTS = str.maketrans({"[": ".", "]": None, "'": None})


class _Tallies(NamedTuple):
    """Of the rows of streams, each as it was scored before it was learned."""

    counts: Tensor  # int64 [5, outputs]: positives, negatives, true ones of each, and rows that were all right
    sums: Tensor  # [2, outputs]: the log loss, or the squared errors of the model and of the mean so far


class _Status(NamedTuple):
    """It is replaced in one assignment, and nothing in it is ever changed, but for the free rows of `block`."""

    loss: Loss | None
    state: State | None = None
    tallies: _Tallies | None = None
    block: Block | None = None
    is_streamed: Tensor | None = None  # for each row of the block
    steps: int = 0
    streamed: int = 0
    most_rows: float = math.inf


class NewtonLearner(Learner):
    def __init__(self, setup: Setup) -> None:
        if setup.backend not in ("auto", "torch"):
            raise ValueError(f"the newton rule runs in torch ops, not on {setup.backend}; use the back end auto")
        super().__init__(setup)
        assert isinstance(setup.rule, NewtonRule)
        self._now = _Status(None if setup.rule.loss is None else self._usual_loss)
        if self.loss.is_coupled and setup.n_outputs == 1:
            raise ValueError("a softmax needs an output for each class; for one output, use the sigmoid loss")
        self._rule, self._allowed = setup.rule, setup.allowed()
        self._wiring_fingerprint = setup.wiring.fingerprint()
        self._is_fine = self._allowed.budget >= _FINE_FROM or self._rule.any_order
        self._rows = BLOCK_ROWS if BLOCK_ROWS * setup.n_inputs <= _BLOCK_VALUES else WIDE_BLOCK_ROWS
        self._plans: dict[tuple[Loss, torch.device], Plan] = {}
        self._finished: tuple[_Status, _Status] | None = None  # a status, and the same with its last rows learned
        _check_sizes(setup, self._allowed.budget, self._buckets(self.loss))
        if self._rows == BLOCK_ROWS:  # wider blocks are too large to keep
            _keep_freed_memory()

    @property
    def loss(self) -> Loss:
        return self._now.loss or self._usual_loss

    @loss.setter
    def loss(self, loss: Loss) -> None:
        self._usual_loss = loss

    def steps(self) -> int:
        return self._now.steps

    def prepared(self, batch: Batch) -> Batch:
        """With the rows of all ranks."""
        if self.setup.device == "auto" and device_of(batch.x) != CPU:
            self.device = device_of(batch.x)
        ranks = self.setup.ranks
        if ranks.size > 1:
            settings = self.setup._replace(device="", threads=None, ranks=None)._asdict()  # type: ignore[arg-type]
            batch = joined(
                batch, ranks, self.device, settings | {"steps": self.steps(), "wiring": self._wiring_fingerprint}
            )
        if not batch.facts.n_rows:
            return batch
        loss, n_outputs = self._loss_for(batch.facts), self.setup.n_outputs
        if self._now.loss is None and loss.is_regression:
            doubt_regression(batch.facts)
        try:
            if loss.is_regression:
                return batch._replace(y=as_values(batch, n_outputs, largest=FLOAT32_MAX))
            if batch.facts.n_columns == n_outputs:
                return batch._replace(y=as_probabilities(batch, are_exclusive=loss.is_coupled))
            return batch._replace(y=as_labels(batch, n_outputs))
        except ValueError as error:
            if self._rule.loss is None and self._now.loss is not None:
                raise ValueError(
                    f"{error}. The first targets chose the {loss.name} loss; NewtonRule(loss=...) names one"
                ) from None
            raise

    def learn(self, batch: Batch, balance: str) -> None:
        self._learn(batch, math.inf)

    def learn_drawn(self, batch: Batch, balance: str) -> None:
        self._learn(batch, self._now.streamed + batch.facts.n_rows)

    def fingerprint(self, batch: Batch) -> str:
        return checksum(batch)

    def scores(self, checked_rows: Callable[[], Rows]) -> Tensor | None:
        if (state := self._with_last_rows().state) is None:
            return None
        plan, like = self._plan(self.loss, state.bias.device), state.inputs.centre
        with plain_arithmetic(like.device):
            blocks = dense_blocks(checked_rows(), self._rows)
            return torch.cat([definition.scores_of(plan, state, cast(x, like.device, like.dtype)) for x in blocks])

    def model(self) -> SparsePerceptron:
        state = self._with_last_rows().state or self._blank(self.loss, torch.float32, CPU)
        units, of_targets, columns = state.inputs.unit, state.targets, state.support
        scaling = state.inputs.centre[columns], units.where(units > 0, 1)[columns]
        parts = state.weight.gather(1, columns), state.bias, columns, scaling, self.setup.n_inputs, self.loss
        target_scaling = (of_targets.centre, of_targets.unit) if self.loss.is_regression else None
        return from_standardised(*parts, target_scaling=target_scaling, keeps_type=True)

    def progress(self) -> Progress:
        now, n_outputs = self._now, self.setup.n_outputs
        updates = torch.full((n_outputs,), now.steps // self._rows, device=self.device)
        progress = Progress(now.steps, updates, torch.zeros_like(updates, dtype=torch.bool))
        if now.state is None or now.tallies is None:
            return progress
        tallies = now.tallies
        if now.block is not None:
            with plain_arithmetic(now.state.bias.device):
                block = self._padded(now)
                scores = definition.scores_of(self._plan(self.loss, block.x.device), now.state, block.x)
                tallies = _tallied(now, block, scores)
        counts, (errors, baseline) = tallies.counts.cpu(), tallies.sums.cpu().double()
        rows = int(counts[0, 0] + counts[1, 0]) or math.nan
        if self.loss.is_regression:
            r2 = float(1 - (errors / baseline)[baseline > 0].mean())
            return progress._replace(stream_rmse=math.sqrt(errors.mean() / rows), stream_r2=r2)
        return progress._replace(
            stream_balanced_accuracy=stream_accuracy(*counts[:4]),
            stream_accuracy=int(counts[4, 0]) / rows,
            stream_log_loss=float(errors.sum() if self.loss.is_coupled else errors.mean()) / rows,
        )

    def stored(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        now = self._now
        parts = {"state": now.state, "tallies": now.tallies, "waiting": self._waiting(now)}
        arrays = {name: tensor.cpu().numpy().copy() for name, tensor in _named(parts).items()}
        most_rows = None if now.most_rows == math.inf else now.most_rows
        return arrays, {"steps": now.steps, "streamed": now.streamed, "most_rows": most_rows}

    @staticmethod
    def check_stored(contents: storage.Contents, n_inputs: int, n_outputs: int) -> None:
        counts = [contents.settings["trainer"][name] for name in ("steps", "streamed")]
        if not all(type(count) is int and count >= 0 for count in counts):
            raise storage.DamagedError("its counts of rows are out of range")

    def restore(self, contents: storage.Contents) -> None:
        settings, arrays = contents.settings["trainer"], contents.arrays
        steps, most_rows = settings["steps"], settings["most_rows"] or math.inf
        if not steps:
            return
        loss = read_loss(contents.settings["model"])
        is_double = arrays["waiting.0" if steps < self._rows else "state.inputs.centre"].dtype == np.float64
        dtype = torch.float64 if is_double else torch.float32
        now = _Status(loss, steps=steps, streamed=settings["streamed"], most_rows=most_rows)
        if steps >= self._rows:
            now = now._replace(state=self._blank(loss, dtype, CPU), tallies=self._no_tallies(CPU))
        if steps % self._rows:
            now = self._with_empty_block(now, dtype, CPU)
        now = tree_map_only(Tensor, lambda part: part.clone(memory_format=torch.contiguous_format), now)
        for name, tensor in _named({"state": now.state, "tallies": now.tallies, "waiting": self._waiting(now)}).items():
            is_widest = name in ("state.totals", "tallies.sums")  # float32 if they were saved on MPS
            like = tensor.numpy().astype(arrays[name].dtype) if is_widest else tensor.numpy()
            tensor.copy_(torch.from_numpy(storage.stored_like(arrays, name, like)))
            if not tensor.isfinite().all():
                raise storage.DamagedError(f"{name} holds something other than finite numbers")
        if now.state and not 0 <= now.state.support.min() <= now.state.support.max() < self.setup.n_inputs:
            raise storage.DamagedError("its support is out of range")
        self._now = self._placed(now, dtype)

    def _learn(self, batch: Batch, most_rows: float) -> None:
        n_rows, loss = batch.y.shape[0], self._loss_for(batch.facts)
        if not n_rows:
            return
        raw = [values_of(batch.x), *[batch.y] * loss.is_regression]
        is_double = any(part.element_size() == 8 or part.dtype in (torch.int32, torch.uint32) for part in raw)
        dtype = torch.float64 if is_double and not raw[0].is_mps else torch.float32
        self._finished = None
        with plain_arithmetic(self.device):
            now, first = self._placed(self._now._replace(loss=loss, most_rows=most_rows), dtype), 0
            while first < n_rows:
                count = min(n_rows - first, self._rows - now.steps % self._rows)
                now = self._with_rows(now, batch, first, count, dtype)
                if not now.steps % self._rows:
                    now = self._with_block_learned(now)
                first += count
        self._now = now

    def _with_rows(self, now: _Status, batch: Batch, first: int, count: int, dtype: torch.dtype) -> _Status:
        if now.block is None:
            dtype = dtype if now.state is None else now.state.inputs.centre.dtype
            now = self._with_empty_block(now, dtype, self._device_for(dtype))
        assert now.block is not None and now.is_streamed is not None
        (x, y, weights, _), is_streamed = now.block, now.most_rows == math.inf
        place, given = slice(now.steps % self._rows, now.steps % self._rows + count), slice(first, first + count)
        x[place].copy_(_for(x, dense_block(batch.x, first, count)))
        answers = batch.y[given]
        y[place].copy_(_for(y, answers if answers.shape[1] == y.shape[1] else targets(answers, y.shape[1])))
        weights[place] = 1 if batch.weights is None else cast(batch.weights[given], x.device, weights.dtype)
        now.is_streamed[place] = is_streamed
        return now._replace(steps=now.steps + count, streamed=now.streamed + count * is_streamed)

    def _with_block_learned(self, now: _Status) -> _Status:
        assert now.loss is not None
        block, state = self._padded(now), now.state
        device = block.x.device
        plan = self._plan(now.loss, device)
        if now.steps <= _FIRST_BLOCKS * self._rows:
            n_rows = (now.steps - 1) % self._rows + 1
            rows = slice(0, n_rows, -(-n_rows // _SAMPLE_ROWS))
            sample = Block(block.x[rows], block.y[rows], block.weights[rows], block.most_rows)
            state = definition.begun(plan, state, sample, torch.zeros(3, dtype=widest_type(device), device=device))
        assert state is not None
        state, scores = definition.step(plan, state, block, self._solves(now.steps))
        tallies = self._no_tallies(device) if now.state is None else _tallied(now, block, scores)
        return now._replace(state=state, tallies=tallies, block=None, is_streamed=None)

    def _with_last_rows(self) -> _Status:
        """As if their block were full. The learner goes on from the status before."""
        now = self._now
        if now.block is None and self._solves(now.steps):
            return now
        if self._finished is None or self._finished[0] is not now:
            with plain_arithmetic(self.device):
                if now.block is None and now.state is not None:
                    plan = self._plan(self.loss, now.state.bias.device)
                    self._finished = now, now._replace(state=definition.solved(plan, now.state))
                else:
                    self._finished = now, self._with_block_learned(now)
        return self._finished[1]

    def _solves(self, steps: int) -> bool:
        """With many outputs a solve takes as long as a block's sums, so later on every other block goes without."""
        saves_time = self.setup.n_outputs >= definition.MANY_OUTPUTS and not self._is_fine
        return not saves_time or steps <= _FIRST_BLOCKS * self._rows or steps % (2 * self._rows) != self._rows

    def _padded(self, now: _Status) -> Block:
        """A call that failed may have left rows behind the last."""
        assert now.block is not None
        if n_rows := now.steps % self._rows:
            for part in now.block[:3]:
                part[n_rows:] = 0
        return now.block._replace(most_rows=now.block.weights.new_full((), now.most_rows))

    def _waiting(self, now: _Status) -> list[Tensor]:
        if now.block is None or now.is_streamed is None:
            return []
        return [part[: now.steps % self._rows] for part in (*now.block[:3], now.is_streamed)]

    def _with_empty_block(self, now: _Status, dtype: torch.dtype, device: torch.device) -> _Status:
        x, y = (torch.empty(self._rows, width, dtype=dtype, device=device) for width in self.setup[:2])
        weights = x.new_empty(self._rows, dtype=torch.float32)
        return now._replace(
            block=Block(x, y, weights, weights), is_streamed=torch.empty_like(weights, dtype=torch.bool)
        )

    def _placed(self, now: _Status, dtype: torch.dtype) -> _Status:
        """On the learner's device, and with rows of at least this precision."""
        if (like := now.block.x if now.block else now.state.inputs.centre if now.state else None) is None:
            return now
        dtype = torch.promote_types(like.dtype, dtype)
        device = self._device_for(dtype)
        if (like.dtype, like.device) == (dtype, device):
            return now
        now = tree_map_only(Tensor, lambda part: cast(part, device, _fitting(part.dtype, device)), now)
        if now.block is not None:
            now = now._replace(block=now.block._replace(x=now.block.x.to(dtype), y=now.block.y.to(dtype)))
        if now.state is not None:
            inputs, of_targets = (own._make([*(part.to(dtype) for part in own[:3]), *own[3:]]) for own in now.state[:2])
            now = now._replace(state=now.state._replace(inputs=inputs, targets=of_targets))
        return now

    def _device_for(self, dtype: torch.dtype) -> torch.device:
        """Rows that need float64 are learned on the CPU if the device has none."""
        return self.device if _fitting(dtype, self.device) == dtype else CPU

    def _loss_for(self, y: Facts) -> Loss:
        """As in `fit_path`: whole numbers are classes, and fractions a regression."""
        if self._now.loss is not None:
            return self._now.loss
        n_outputs = self.setup.n_outputs
        is_regression = y.n_columns == n_outputs and not y.is_binary
        return choose_loss("squared" if is_regression else None, n_outputs, multilabel=y.is_multilabel)

    def _buckets(self, loss: Loss) -> int:
        """0 where the products of all pairs of inputs are no larger than a sketch."""
        n_inputs = self.setup.n_inputs
        is_fine = self._is_fine or loss.is_quadratic
        buckets = max(_FINE_BUCKETS, 4 * self._allowed.budget) if is_fine else BLOCK_ROWS
        affordable = max(1, min(buckets, _SKETCH_VALUES * (1 + is_fine) // n_inputs) // self._rows) * self._rows
        return 0 if n_inputs <= buckets else affordable

    def _plan(self, loss: Loss, device: torch.device) -> Plan:
        if (loss, device) not in self._plans:
            rule, allowed = self._rule, self._allowed
            connected, signs = (torch.tensor(part, device=device) for part in (allowed.connected, allowed.signs))
            self._plans[loss, device] = Plan(
                loss=loss,
                allowed=allowed._replace(connected=connected, signs=signs.float(), gap=None),
                l2=rule.penalty(allowed.budget),
                any_order=rule.any_order,
                fading=0.5 ** (self._rows / (rule.half_life or math.inf)),
                buckets=self._buckets(loss),
                key=sequence_key(self.setup.seed, Purpose.SKETCH),
            )
        return self._plans[loss, device]

    def _blank(self, loss: Loss, dtype: torch.dtype, device: torch.device) -> State:
        n_inputs, n_outputs = self.setup[:2]
        widths = n_inputs, n_outputs * loss.is_regression
        inputs, of_targets = (first_scales(torch.zeros(1, width, dtype=dtype, device=device)) for width in widths)
        bias, totals = inputs.changes.new_zeros(n_outputs), torch.zeros(3, dtype=widest_type(device), device=device)
        return definition.blank(self._plan(loss, device), inputs, of_targets, bias, totals)

    def _no_tallies(self, device: torch.device) -> _Tallies:
        counts = torch.zeros(5, self.setup.n_outputs, dtype=torch.int64, device=device)
        return _Tallies(counts, torch.zeros_like(counts[:2], dtype=widest_type(device)))


def _tallied(now: _Status, block: Block, scores: Tensor) -> _Tallies:
    """With the block's rows, which got these scores. A soft label counts as its likelier side."""
    assert now.loss and now.state and now.tallies and now.is_streamed is not None
    loss, y, sums = now.loss, block.y, now.tallies.sums
    judged = (now.is_streamed & (block.weights > 0)).float()
    if loss.is_regression:
        errors = torch.stack([scores - y, now.state.targets.centre - y]).to(sums.dtype).mul_(judged[:, None])
        return _Tallies(
            now.tallies.counts + (judged.sum().long() * (torch.arange(5, device=y.device) == 0))[:, None],
            sums + errors.square_().sum(1),
        )
    y = y.float()
    wanted, fires = (loss.fires(y - 0.5).float(), loss.fires(scores).float())
    positives, firing, both = judged @ wanted, judged @ fires, judged @ (wanted * fires)
    negatives, right = judged.sum() - positives, judged @ ((wanted - fires).abs_().sum(1) == 0).float()
    counts = torch.stack([positives, negatives, both, negatives - firing + both, right.expand_as(both)])
    return _Tallies(now.tallies.counts + counts.long(), sums + judged @ loss.soft_value(scores, y))


def _named(parts: dict[str, Any]) -> dict[str, Tensor]:
    """By their names in a checkpoint."""
    leaves = tree_flatten_with_path(parts)[0]
    return {keystr(path).translate(_TO_DOTS).strip("."): leaf for path, leaf in leaves if leaf is not None}


def _fitting(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    return widest_type(device) if dtype == torch.float64 else dtype


def _for(buffer: Tensor, values: Tensor) -> Tensor:
    return values if values.device == buffer.device else cast(values, buffer.device, buffer.dtype)


def _keep_freed_memory() -> None:
    """Faulting in each block's temporaries anew takes a tenth of the time on a CPU.

    glibc keeps free memory up to twice the largest allocation that it has seen freed. This one is never touched.
    """
    np.empty(_KEPT_BYTES // 2, np.uint8)


def _check_sizes(setup: Setup, budget: int, buckets: int) -> None:
    n_inputs, n_outputs = setup[:2]
    if n_inputs > MOST_INPUTS or n_inputs * n_outputs > MOST_WEIGHTS:
        raise ValueError(
            f"the newton rule takes at most {MOST_INPUTS:,} inputs and {MOST_WEIGHTS:,} inputs times outputs, not "
            f"{n_inputs:,} by {n_outputs:,}; rule='logistic' has no such limit"
        )
    pool = definition.pool_size(budget, n_inputs)
    if n_outputs * pool * max(pool, buckets) > MOST_POOL_VALUES:
        raise ValueError(
            f"a budget of {budget:,} for {n_outputs:,} outputs is too large for the newton rule, which solves for "
            "all weights of an output together; give fewer `nonzeros=`, or use rule='logistic'"
        )
