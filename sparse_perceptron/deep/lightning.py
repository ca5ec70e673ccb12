"""A Sparsifier for Lightning's `Trainer`."""

import math
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from ..constraints import Constraints
from .callbacks import Schedule
from .optimizers import load_sharded
from .sparsifier import Sparsifier

__all__ = ["SparsifierCallback"]


class SparsifierCallback(Callback):
    """Attaches a `Sparsifier` when training begins, steps it with the optimisers, and finishes it at the end.

    It resumes with the trainer. No checkpoint from the ramp counts as the best, nor stops the run early.

    Args:
        constraints, options: those of `Sparsifier`, but for the network and the steps.

    >>> callbacks = [SparsifierCallback(Constraints(), pattern="2:4")]
    """

    def __init__(self, constraints: Constraints | None = None, **options: Any) -> None:
        self._schedule = Schedule(constraints, options)

    @property
    def sparsifier(self) -> Sparsifier | None:
        """None until training begins."""
        return self._schedule.sparsifier

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        total = trainer.estimated_stepping_batches
        if not 0 < total < math.inf:
            raise ValueError("a SparsifierCallback must know the length of the run; give the Trainer max_steps")
        self._schedule.begin(module, int(total), _steps_done(trainer, int(total)), trainer.optimizers)
        assert self.sparsifier is not None
        self._total = int(total)
        if trainer.ckpt_path and Path(trainer.ckpt_path, ".metadata").is_file():
            keys = [f"optimizer_{number}" for number in range(len(trainer.optimizers))]
            load_sharded(Path(trainer.ckpt_path), self.sparsifier._attachment.matrices.values(), keys)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self._schedule.advance_to(_steps_done(trainer, self._total)):
            _forget_results(trainer)

    def on_validation_start(self, *_: Any) -> None:
        self._schedule.make_exact()

    def on_train_epoch_end(self, *_: Any) -> None:
        self._schedule.make_exact()

    def on_fit_end(self, *_: Any) -> None:
        """Not earlier, since weight averaging replaces the weights as training ends."""
        self._schedule.finish()


def _steps_done(trainer: Trainer, total: int) -> int:
    """Under manual optimisation, Lightning counts each step of each optimiser. The run ends at its nearer limit."""
    if trainer.lightning_module.automatic_optimization:
        return trainer.global_step
    n_batches = trainer.num_training_batches * (trainer.max_epochs or -1)
    batches = trainer.fit_loop.epoch_loop.batch_progress.total.processed
    limits = (batches, n_batches), (trainer.global_step, trainer.max_steps)
    return max(total * done // int(limit) for done, limit in limits if 0 < limit < math.inf)


def _forget_results(trainer: Trainer) -> None:
    """Each becomes the worst possible, so that later checkpoints replace the earlier ones as usual."""
    for callback in trainer.callbacks:
        if isinstance(callback, EarlyStopping | ModelCheckpoint):
            worst = torch.tensor(math.inf if callback.mode == "min" else -math.inf)
        if isinstance(callback, EarlyStopping):
            callback.best_score, callback.wait_count = worst, 0
        elif isinstance(callback, ModelCheckpoint) and callback.monitor and callback.best_k_models:
            callback.best_k_models = dict.fromkeys(callback.best_k_models, worst)
            callback.kth_value = callback.best_model_score = worst
