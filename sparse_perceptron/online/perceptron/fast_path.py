"""A row or a few at a time on the numba back end, in microseconds: no tensors, no chunks and no threads."""

import numpy as np

from ...data.raw import raw_rows, raw_targets
from ...losses import Loss
from ..learner import FastScores
from .bank import MAX_SCALED_INPUT
from .diagnosis import Diagnosis
from .numba import NumbaBackend
from .types import Backend, Job

_FEW_ROWS = 16


class FastPath:
    """Gives the bits of the checked path. It raises no error of its own: it declines, and the checked path explains.

    `balance` is that of the stream that the back end is open for, or None if it is only to score.
    """

    def __init__(self, backend: Backend, job: Job, balance: str | None, diagnosis: Diagnosis) -> None:
        assert isinstance(backend, NumbaBackend)
        self._backend, self._balance, self._diagnosis = backend, balance, diagnosis
        self._n_inputs, self._n_outputs = job.limits.gap.shape[-1], job.keys.order.shape[1]
        self._largest = MAX_SCALED_INPUT / job.scale / 2
        self._scratch = np.empty((1, self._n_outputs))

    def learn(self, x: object, y: object, balance: str, loss: Loss) -> bool:
        rows = raw_rows(x, self._n_inputs)
        if rows is None or balance != self._balance:
            return False
        n_rows, backend, diagnosis = rows.n_rows, self._backend, self._diagnosis
        targets = raw_targets(y, n_rows)
        if targets is None or not (targets.shape[1] == 1 or (loss.multilabel and targets.shape[1] == self._n_outputs)):
            return False
        peak = backend.stage(rows, targets)
        if not (peak <= diagnosis.usual_peak and peak <= self._largest):
            return False
        if diagnosis.wants_rows:
            diagnosis.gather(rows.arrays)
        backend.mark()
        try:
            backend.restart()
            backend.advance(n_rows, n_rows)
            if backend.is_finite():
                return True
        except BaseException:
            backend.undo()
            raise
        backend.undo()
        return False

    def fast_scores(self, x: object, all_scores: bool) -> FastScores | None:
        rows = raw_rows(x, self._n_inputs)
        if rows is None:
            return None
        result = FastScores.allocate(rows.n_rows, self._scratch, all_scores=all_scores)
        return result if self._backend.fast_scores(rows, result.scores, result.classes) else None


def is_few(x: object, n_inputs: int) -> bool:
    rows = raw_rows(x, n_inputs)
    return rows is not None and rows.n_rows <= _FEW_ROWS
