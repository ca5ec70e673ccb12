"""What stands between raw columns and a model's weights: their names and their scaling."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .columns import Column, Term, locate, offsets, term_name, with_terms
from .labels import label_type_of, typed_labels
from .numbers import ANY_UNIT, DAYS
from .reading import Reading, doubt_index, find_names, frame_names, from_records, in_order, is_frame, positional_names

if TYPE_CHECKING:  # files are read while torch loads
    from torch import Tensor

    from ..data.arrays import Inputs, Targets

SCALING = ("input_cut", "input_mean", "input_std")


@dataclass(frozen=True, kw_only=True, eq=False)
class Encoder:
    """Turns raw columns into a model's inputs. A trainer applies it, and passes it on to its models.

    Attributes:
        input_names, class_names: lists of text. The columns of data frames are matched to them.
        input_cut: a scalar; x is first replaced by x > input_cut.
        input_mean, input_std: arrays or tensors [inputs]; x is then replaced by (x - input_mean) / input_std.
        columns, reading, n_inputs: set by the package. They say how each column of a raw table becomes inputs, how
            the training file was read, and how many inputs there are. With `columns`, `input_names` names those.
        terms: also set by the package: the hinges and products that follow the columns' inputs.

    >>> from sparse_perceptron import Trainer
    >>> Trainer(2, 1, encoder=Encoder(input_names=["age", "dose"])).model.input_names
    ['age', 'dose']
    """

    input_names: list[str] | None = None
    class_names: list[str] | None = None
    input_cut: Tensor | None = None
    input_mean: Tensor | None = None
    input_std: Tensor | None = None
    columns: tuple[Column, ...] | None = None
    reading: Reading = field(default_factory=Reading)
    n_inputs: int = 0
    terms: tuple[Term, ...] = ()

    def __post_init__(self) -> None:
        if isinstance(self.reading, dict):  # as earlier releases had it
            object.__setattr__(self, "reading", Reading.of(self.reading))
        for name in ("input_names", "class_names"):
            if hasattr(names := getattr(self, name), "tolist"):
                object.__setattr__(self, name, names.tolist())
        for name in SCALING:
            if (values := getattr(self, name)) is not None and not hasattr(values, "detach"):
                from ..data.arrays import as_tensor

                object.__setattr__(self, name, as_tensor(name, values).double().clone())

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def classes(self) -> list[str]:
        """The class names as text, or none."""
        return list(map(str, self.class_names or ()))


def as_encoder(encoder: Encoder | None, n_inputs: int) -> Encoder:
    if encoder is None:
        return Encoder()
    if not isinstance(encoder, Encoder):
        raise TypeError(f"encoder must be an Encoder, not {encoder!r}")
    if (encoder.input_mean is None) != (encoder.input_std is None):
        raise ValueError("the encoder needs both input_mean and input_std, or neither")
    if encoder.columns is not None and (width := offsets(encoder.columns)[-1] + len(encoder.terms)) != n_inputs:
        raise ValueError(f"the encoder's columns give {width} inputs, but there are {n_inputs}")
    for name in ("input_mean", "input_std", *(["input_names"] if encoder.columns is None else [])):
        if (values := getattr(encoder, name)) is not None and len(values) != n_inputs:
            raise ValueError(f"the encoder has {len(values)} {name}, but there are {n_inputs} inputs")
    return replace(
        encoder, **{name: tensor.cpu() for name in SCALING if (tensor := getattr(encoder, name)) is not None}
    )


def rescales(encoder: Encoder) -> bool:
    return encoder.input_cut is not None or encoder.input_mean is not None


def has_bare_columns(encoder: Encoder) -> bool:
    """Whether each column of the table is an input as it stands."""
    columns = encoder.columns or ()
    is_bare = (
        (each.kind, each.width, each.centre, each.scale, each.limits) == ("number", 1, 0, 1, ()) for each in columns
    )
    return all(is_bare) and not encoder.terms


def user_labels(encoder: Encoder) -> np.ndarray:
    """The classes. Those of a file are kept as text, and get the type that they would have in a data frame."""
    if encoder.reading == Reading():
        return np.array(encoder.class_names)
    return typed_labels(encoder.classes, encoder.reading.label_type or label_type_of(encoder.classes))


def with_any_unit(encoder: Encoder, names: list[str]) -> Encoder:
    """These columns take the number in each cell of a later table, as if `numeric=` had named them in training."""
    if not names:
        return encoder
    columns = list(encoder.columns or ())
    for name, place in zip(names, find_names(names, [column.name for column in columns]), strict=True):
        if place is None or columns[place].kind != "number":
            raise ValueError(f"`numeric=` names {name!r}, which is not one of the model's columns of numbers")
        if columns[place].unit != DAYS:
            mark = columns[place].mark or encoder.reading.decimal or ","
            columns[place] = replace(columns[place], unit=ANY_UNIT, mark=mark)
    return replace(encoder, columns=tuple(columns))


def with_frame_names(encoder: Encoder, x: Inputs, y: Targets) -> Encoder:
    """With the names of data frames, unless it has some already."""
    doubt_index(x, y)
    if encoder.input_names is None and (names := frame_names(x)):
        encoder = replace(encoder, input_names=names)
    if encoder.class_names is None and len(names := frame_names(y) or []) > 1:
        encoder = replace(encoder, class_names=names)
    return encoder


def align_columns(encoder: Encoder, x: Inputs, used: Callable[[], list[int]] | None = None) -> Inputs:
    """A data frame, records, or an array of a table's raw cells, as the model's inputs. All else is those already.

    If a model tells which inputs are `used`, a frame may lack the other columns.
    """

    def fills() -> dict[str, float]:
        return dict.fromkeys(unused_columns(encoder, used()) if used else (), np.nan if encoder.columns else 0.0)

    x = from_records(x)
    if encoder.columns is None:
        return _in_training_order(encoder, x, fills) if is_frame(x) else x
    if not (is_frame(x) or _holds_raw_cells(encoder, x)):
        return x
    import pandas as pd

    from .cells import as_pandas, flattened
    from .encoding import encode_frame

    frame = as_pandas(x) if is_frame(x) else pd.DataFrame(x)
    if not set(encoder.input_names or ()) <= set(frame_names(frame) or ()):  # some may be parts of nested columns
        frame = flattened(frame)
    frame = flattened(_in_training_order(encoder, frame, fills))
    if frame.shape[1] != len(encoder.columns):
        raise ValueError(f"x has {frame.shape[1]} columns without names, but the model takes {len(encoder.columns)}")
    inputs = encode_frame(frame.set_axis(encoder.input_names, axis=1), encoder.columns, encoder.reading.notation)
    return with_terms(inputs, encoder.terms)


def unused_columns(encoder: Encoder, used: list[int]) -> list[str]:
    """The names of those that none of these inputs comes from."""
    if encoder.columns is not None:
        first_term = offsets(encoder.columns)[-1]
        factors = [factor.input for each in used if each >= first_term for factor in encoder.terms[each - first_term]]
        used = [index for index, _ in locate(encoder.columns, used + factors)]
    needed = set(used)
    return [name for place, name in enumerate(encoder.input_names or ()) if place not in needed]


def _in_training_order(encoder: Encoder, frame: Any, fills: Callable[[], dict[str, float]]) -> Any:
    if encoder.input_names and (frame_names(frame) is None or encoder.reading.headerless):
        names = positional_names(encoder.reading, frame.shape[1])
        frame = frame.set_axis(names, axis=1) if names and hasattr(frame, "set_axis") else frame
    return in_order(frame, encoder.input_names, "x", fills)


def _holds_raw_cells(encoder: Encoder, x: object) -> bool:
    if not isinstance(x, np.ndarray) or x.ndim != 2 or encoder.columns is None:
        return False
    return x.dtype.kind in "OU" or x.shape[1] == len(encoder.columns) != offsets(encoder.columns)[-1] + len(
        encoder.terms
    )


def input_labels(encoder: Encoder, inputs: list[int]) -> list[str]:
    """What to call these inputs in a report."""
    if (columns := encoder.columns) is not None:
        return [
            columns[index].input_name(place)
            if index < len(columns)
            else term_name(encoder.terms[place], lambda each: input_labels(encoder, [each])[0])
            for index, place in locate(columns, inputs)
        ]
    if encoder.input_names is not None:
        return [str(encoder.input_names[each]) for each in inputs]
    if (label := encoder.reading.label_position) is not None:  # a table without a header
        return [f"column {each + 1 + (each >= label)}" for each in inputs]
    return [f"input {each + (encoder.reading.first_index or 0)}" for each in inputs]


def align_targets(encoder: Encoder, y: Targets) -> Targets:
    return in_order(y, encoder.class_names, "y") if len(frame_names(y) or []) > 1 else y
