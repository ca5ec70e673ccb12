"""Finds the optimisers of constrained weights, and lets them step the hidden values.

A Sparsifier is not given its optimiser, and its `step()` may come only once an epoch. So while any is attached, torch
tells this module of every optimiser's step. One without a constrained weight is left as it is.
"""

import weakref
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any, Protocol

import torch
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook
from torch.utils.hooks import RemovableHandle

from .matrix import Matrix

_PREFIX = "sparsifier_"
_STEPS = f"{_PREFIX}steps"
_Arguments = tuple[tuple[Any, ...], dict[str, Any]]


class Stepped(Protocol):
    """An `Attachment`."""

    def expose(self, optimizer: Optimizer, *, has_gradients: bool) -> bool: ...

    def conceal(self, optimizer: Optimizer | None = None) -> None: ...

    def after_step(self, optimizer: Optimizer) -> None: ...


_watched: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()  # in one order on all ranks
_numbers = count()
_handles: list[RemovableHandle] = []


def watch(attachment: Stepped) -> None:
    _watched[next(_numbers)] = attachment
    if not _handles:
        _handles.append(register_optimizer_step_pre_hook(_before_step))
        _handles.append(register_optimizer_step_post_hook(_after_step))


def unwatch(attachment: Stepped) -> None:
    for number, each in list(_watched.items()):
        if each is attachment:
            del _watched[number]
    while _handles and not _watched:
        _handles.pop().remove()


def watched() -> list[Any]:
    return list(_watched.values())


def store(optimizer: Optimizer, matrix: Matrix, steps: list[int]) -> None:
    """Training frameworks often save the weights in a form that drops all else, but they keep an optimiser's state."""
    state = optimizer.state[matrix.weight.parameter]
    state.update({_PREFIX + name: tensor for name, tensor in matrix.tensors().items()})
    state[_STEPS] = steps  # a list, since loading would cast a tensor to the type of the weights


def recover(optimizer: Optimizer, matrix: Matrix, steps: list[int]) -> None:
    """If the optimiser has loaded what `store` gave another."""
    state = optimizer.state.get(matrix.weight.parameter, {})
    names = [_PREFIX + name for name in matrix.tensors()]
    if state.get(_STEPS, steps) is not steps and all(name in state for name in names):
        matrix.take({name.removeprefix(_PREFIX): state[name] for name in names})
        steps[:] = state[_STEPS]


def forget(optimizer: Optimizer, matrix: Matrix) -> None:
    state = optimizer.state.get(matrix.weight.parameter, {})
    for name in [name for name in state if str(name).startswith(_PREFIX)]:
        del state[name]


def _outside_compiler(hook: Callable[..., Any]) -> Callable[..., Any]:
    """As `torch.compiler.disable`, which would import the compiler at once."""
    return torch._disable_dynamo(hook)


@_outside_compiler
def _before_step(optimizer: Optimizer, arguments: tuple[Any, ...], options: dict[str, Any]) -> _Arguments | None:
    is_positional = len(arguments) > 1 and callable(arguments[1])
    closure = arguments[1] if is_positional else options.get("closure")
    exposed = [each for each in watched() if each.expose(optimizer, has_gradients=closure is None)]
    if closure is None or not exposed:
        return None
    closure = partial(_with_allowed_values, closure, exposed, optimizer)
    if is_positional:
        return (arguments[0], closure, *arguments[2:]), options
    return arguments, options | {"closure": closure}


def _with_allowed_values(closure: Callable[[], Any], attachments: list[Stepped], optimizer: Optimizer) -> Any:
    for attachment in attachments:
        attachment.conceal(optimizer)
    loss = closure()
    for attachment in attachments:
        attachment.expose(optimizer, has_gradients=True)
    return loss


@_outside_compiler
def _after_step(optimizer: Optimizer, *_: object) -> None:
    for attachment in watched():
        attachment.after_step(optimizer)
