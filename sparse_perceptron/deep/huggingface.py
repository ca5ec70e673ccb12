"""A Sparsifier for the `Trainer` of transformers."""

from typing import Any

from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from ..constraints import Constraints
from .callbacks import Schedule
from .sparsifier import Sparsifier

__all__ = ["SparsifierCallback"]


class SparsifierCallback(TrainerCallback):
    """Attaches a `Sparsifier` when training begins, steps it with the optimiser, and finishes it at the end.

    It resumes with the trainer. No checkpoint from the ramp counts as the best, nor stops the run early.

    Args:
        constraints, options: those of `Sparsifier`, but for the network and the steps.

    >>> callbacks = [SparsifierCallback(Constraints(sparsity=0.8), scope="layer", shape="smooth")]
    """

    def __init__(self, constraints: Constraints | None = None, **options: Any) -> None:
        self._schedule = Schedule(constraints, options)

    @property
    def sparsifier(self) -> Sparsifier | None:
        """None until training begins."""
        return self._schedule.sparsifier

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **given: Any
    ) -> None:
        self._schedule.begin(given["model"], state.max_steps, state.global_step, [given["optimizer"]])

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if self._schedule.advance_to(state.global_step):
            state.best_metric = state.best_model_checkpoint = state.best_global_step = None
        self.on_epoch_end(args, state, control)

    def on_epoch_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if control.should_evaluate or control.should_save:
            self._schedule.make_exact()

    def on_train_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self._schedule.finish()
