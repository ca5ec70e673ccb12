"""What the callbacks for training frameworks share."""

import inspect
import warnings
from collections.abc import Iterable
from typing import Any

from torch import nn
from torch.optim import Optimizer

from ..constraints import Constraints, as_constraints
from .shards import local
from .sparsifier import Sparsifier


class Schedule:
    """Leads a Sparsifier through the runs of a trainer.

    Attributes:
        sparsifier: that of the present or the last run; None before the first.
    """

    def __init__(self, constraints: Constraints | None, options: dict[str, Any]) -> None:
        inspect.signature(Sparsifier).bind(None, constraints, 1, **options)  # a slip should not wait for the training
        self._constraints, self._options = as_constraints(constraints), options
        self.sparsifier: Sparsifier | None = None

    def begin(self, network: nn.Module, total_steps: int, done: int, optimizers: Iterable[Optimizer]) -> None:
        """The network and the optimisers have been loaded, if `done` steps are."""
        if self.sparsifier is not None and self.sparsifier._attachment.is_attached:  # that run was interrupted
            self.sparsifier._attachment.remove()
        would_be_cut_again = done > 0 and self._options.get("ramp") == 0
        loaded = {each: local(each).clone() for each in network.parameters()} if would_be_cut_again else {}
        with warnings.catch_warnings(action="ignore" if done else None):  # the start of the run has given them
            self.sparsifier = Sparsifier(network, self._constraints, total_steps, **self._options)
        attachment = self.sparsifier._attachment
        for parameter, values in loaded.items():
            local(parameter).copy_(values)
        if done:
            for matrix in attachment.matrices.values():
                matrix.restart()
            for optimizer in optimizers:
                attachment.recover(optimizer)
        for matrix in attachment.matrices.values():
            matrix.is_fresh = False  # all ranks have the same weights by now
        attachment.steps = done

    def advance_to(self, done: int) -> bool:
        """Returns whether these steps were on the ramp, so that no result from before them may count as the best."""
        assert self.sparsifier is not None
        attachment = self.sparsifier._attachment
        was_on_ramp = attachment.recipe.has_ramp and attachment.strength < 1 and attachment.steps < done
        while attachment.steps < done:
            self.sparsifier.step()
        return was_on_ramp

    def make_exact(self) -> None:
        """The zeros drift between two cuts, but a result or a checkpoint should meet the constraints."""
        if self.sparsifier is not None and (attachment := self.sparsifier._attachment).is_attached:
            attachment.resize(attachment.strength)

    def finish(self) -> None:
        if self.sparsifier is not None and self.sparsifier._attachment.is_attached:
            self.sparsifier.finish()
