"""Finds the optimisers of constrained weights, and lets them step the hidden values.

A Sparsifier is not given its optimiser, and its `step()` may come only once an epoch. So while any is attached, torch
tells this module of every optimiser's step. One without a constrained weight is left as it is.

Torch's hooks cannot learn of an error in a step, and an optimiser's own hooks run between them. So the exchange of
values is wrapped around the step itself, inside all hooks. That, and `Optimizer.state_dict`, are put back when the last
Sparsifier leaves.
"""

import weakref
from collections.abc import Callable, Iterable, Iterator
from functools import partial, wraps
from itertools import count, product
from pathlib import Path
from types import CellType
from typing import Any, Protocol

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook

from ..common.modes import outside_compiler
from .matrix import Matrix

_PREFIX = "sparsifier_"
_STEPS = f"{_PREFIX}steps"
_Arguments = tuple[tuple[Any, ...], dict[str, Any]]


class Stepped(Protocol):
    """An `Attachment`."""

    def expose(self, optimizer: Optimizer, *, has_gradients: bool) -> bool: ...

    def conceal(self, optimizer: Optimizer | None = None) -> None: ...

    def after_step(self, optimizer: Optimizer) -> None: ...

    def before_saving(self, optimizer: Optimizer) -> None: ...


_watched: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()  # in one order on all ranks
_numbers = count()
_stepping = set[int]()
_undo: list[Callable[[], object]] = []
_HOOKED_STEP = Optimizer.profile_hook_step(len).__code__


def watch(attachment: Stepped) -> None:
    _watched[next(_numbers)] = attachment
    if not _undo:
        _undo.append(register_optimizer_step_pre_hook(_before_step).remove)
        _undo.append(register_optimizer_step_post_hook(_after_step).remove)
        _undo.append(partial(setattr, Optimizer, "state_dict", Optimizer.state_dict))
        Optimizer.state_dict = _announced(Optimizer.state_dict)  # type: ignore[assignment,method-assign]


def unwatch(attachment: Stepped) -> None:
    for number, each in list(_watched.items()):
        if each is attachment:
            del _watched[number]
    while _undo and not _watched:
        _undo.pop()()


def watched() -> list[Any]:
    return list(_watched.values())


def store(optimizer: Optimizer, matrix: Matrix, steps: int) -> None:
    """Training frameworks often save the weights in a form that drops all else, but they keep an optimiser's state."""
    state = optimizer.state[matrix.weight.parameter]
    state.update({_PREFIX + name: tensor for name, tensor in matrix.tensors().items()})
    state[_STEPS] = steps  # no tensor, which loading would cast to the type of the weights


def store_steps(optimizer: Optimizer, steps: int, parameters: Iterable[Tensor] = ()) -> None:
    """Also for those `parameters` that have no state: distributed checkpoints want one for all or for none."""
    for parameter in parameters:
        if not optimizer.state.get(parameter):
            optimizer.state[parameter][_STEPS] = steps
    for state in optimizer.state.values():
        if isinstance(state, dict) and _STEPS in state:
            state[_STEPS] = steps


def lacks(optimizer: Optimizer, matrix: Matrix) -> bool:
    """Whether it has a state for this weight, but not what `store` adds."""
    state = optimizer.state.get(matrix.weight.parameter, {})
    return bool(state) and _STEPS not in state


def recover(optimizer: Optimizer, matrix: Matrix) -> int | None:
    """Takes what `store` gave another optimiser, unless the weights have moved on since. Returns its steps."""
    state = optimizer.state.get(matrix.weight.parameter, {})
    keys = {name: _PREFIX + name for name in matrix.tensors()}
    if not all(key in state for key in (_STEPS, *keys.values())):
        return None
    if not matrix.take_if_current({name: state[key] for name, key in keys.items()}):
        return None
    return int(state[_STEPS][0] if isinstance(state[_STEPS], list) else state[_STEPS])  # a list in release 3


def load_sharded(folder: Path, matrices: Iterable[Matrix], optimizer_keys: Iterable[str]) -> None:
    """From a distributed checkpoint that was loaded before its optimisers knew what to ask it for."""
    from torch.distributed import checkpoint

    stored, wanted = checkpoint.FileSystemReader(folder).read_metadata().state_dict_metadata, {}
    for matrix, key in product(matrices, optimizer_keys):
        start = f"{key}.state.{matrix.weight.name.replace('_orig_mod.', '')}.{_PREFIX}"
        if all(start + name in stored for name in matrix.tensors()):
            wanted[matrix, start] = {name: tensor.clone() for name, tensor in matrix.tensors().items()}
    flat = {start + name: tensor for (_, start), tensors in wanted.items() for name, tensor in tensors.items()}
    checkpoint.load(flat, checkpoint_id=folder)
    for (matrix, _), tensors in wanted.items():
        matrix.take_if_current(tensors)


def forget(optimizer: Optimizer, parameters: Iterable[Tensor]) -> None:
    for parameter in parameters:
        state = optimizer.state.get(parameter, {})
        for name in [name for name in state if str(name).startswith(_PREFIX)]:
            del state[name]


def _announced(state_dict: Callable[[Optimizer], Any]) -> Callable[[Any], Any]:
    """A distributed checkpoint loads only the keys that a new optimiser's state has."""

    @wraps(state_dict)
    def announced(optimizer: Optimizer) -> Any:
        for attachment in watched():
            attachment.before_saving(optimizer)
        return state_dict(optimizer)

    return announced


@outside_compiler
def _before_step(optimizer: Optimizer, arguments: tuple[Any, ...], options: dict[str, Any]) -> _Arguments | None:
    cells = list(_step_cells(type(optimizer)))
    for cell in cells:
        if not hasattr(step := cell.cell_contents, "exchanges_values"):
            _undo.append(partial(setattr, cell, "cell_contents", step))
            cell.cell_contents = _with_hidden_values(step)
    return None if cells else _expose(optimizer, arguments, options)


def _step_cells(kind: type) -> Iterator[CellType]:
    """Where torch's hooked steps hold the real ones. A scheduler has bound the step, so replacing that is no use."""
    for each in kind.__mro__:
        step = vars(each).get("step")
        while step is not None:
            if getattr(step, "__code__", None) is _HOOKED_STEP and "func" in _HOOKED_STEP.co_freevars:
                yield step.__closure__[_HOOKED_STEP.co_freevars.index("func")]
            step = getattr(step, "__wrapped__", None)


def _with_hidden_values(step: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(step)
    def exchanging(*arguments: Any, **options: Any) -> Any:
        optimizer = arguments[0]
        if id(optimizer) in _stepping:  # a subclass has called it
            return step(*arguments, **options)
        try:
            _stepping.add(id(optimizer))
            arguments, options = _expose(optimizer, arguments, options) or (arguments, options)
            return step(*arguments, **options)
        finally:
            _stepping.discard(id(optimizer))
            _conceal(optimizer)

    exchanging.exchanges_values = True  # type: ignore[attr-defined]
    return exchanging


@outside_compiler
def _expose(optimizer: Optimizer, arguments: tuple[Any, ...], options: dict[str, Any]) -> _Arguments | None:
    is_positional = len(arguments) > 1 and callable(arguments[1])
    closure = arguments[1] if is_positional else options.get("closure")
    exposed = [each for each in watched() if each.expose(optimizer, has_gradients=closure is None)]
    if closure is None or not exposed:
        return None
    closure = partial(_with_allowed_values, closure, exposed, optimizer)
    if is_positional:
        return (arguments[0], closure, *arguments[2:]), options
    return arguments, options | {"closure": closure}


@outside_compiler
def _conceal(optimizer: Optimizer) -> None:
    try:
        for attachment in watched():
            attachment.conceal(optimizer)
    except KeyboardInterrupt:
        _conceal(optimizer)
        raise


def _with_allowed_values(closure: Callable[[], Any], attachments: list[Stepped], optimizer: Optimizer) -> Any:
    for attachment in attachments:
        attachment.conceal(optimizer)
    loss = closure()
    for attachment in attachments:
        attachment.expose(optimizer, has_gradients=True)
    return loss


@outside_compiler
def _after_step(optimizer: Optimizer, *_: object) -> None:
    for attachment in () if id(optimizer) in _stepping else watched():
        attachment.after_step(optimizer)
