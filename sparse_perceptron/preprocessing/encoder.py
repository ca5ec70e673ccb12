"""What stands between raw columns and a model's weights: their names and their scaling."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from .columns import Column, locate
from .names import frame_names, in_order, is_frame, positional_names
from .reading import Reading

if TYPE_CHECKING:  # files are read while torch loads
    from torch import Tensor

    from ..data.arrays import Inputs, Targets

SCALING = ("input_cut", "input_mean", "input_std")


@dataclass(frozen=True, kw_only=True, eq=False)
class Encoder:
    """Turns raw columns into a model's inputs. A trainer applies it, and passes it on to its models.

    Attributes:
        input_names, class_names: lists of text. The columns of data frames are matched to them.
        input_cut: a scalar tensor; x is first replaced by x > input_cut.
        input_mean, input_std: [inputs]; x is then replaced by (x - input_mean) / input_std.
        columns, reading, n_inputs: set by the package. They say how each column of a raw table becomes inputs, how
            the training file was read, and how many inputs there are. With `columns`, `input_names` names those.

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

    def __post_init__(self) -> None:
        if isinstance(self.reading, dict):  # as earlier releases had it
            object.__setattr__(self, "reading", Reading.of(self.reading))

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
    if encoder.columns is not None and (width := sum(column.width for column in encoder.columns)) != n_inputs:
        raise ValueError(f"the encoder's columns give {width} inputs, but there are {n_inputs}")
    for name in ("input_mean", "input_std", *(["input_names"] if encoder.columns is None else [])):
        if (values := getattr(encoder, name)) is not None and len(values) != n_inputs:
            raise ValueError(f"the encoder has {len(values)} {name}, but there are {n_inputs} inputs")
    return replace(
        encoder, **{name: tensor.cpu() for name in SCALING if (tensor := getattr(encoder, name)) is not None}
    )


def rescales(encoder: Encoder) -> bool:
    return encoder.input_cut is not None or encoder.input_mean is not None


def with_frame_names(encoder: Encoder, x: Inputs, y: Targets) -> Encoder:
    """With the names of data frames, unless it has some already."""
    if encoder.input_names is None and (names := frame_names(x)):
        encoder = replace(encoder, input_names=names)
    if encoder.class_names is None and len(names := frame_names(y) or []) > 1:
        encoder = replace(encoder, class_names=names)
    return encoder


def align_columns(encoder: Encoder, x: Inputs) -> Inputs:
    """A data frame as the model's inputs. Anything else is taken to be those already."""
    if not is_frame(x):
        return x
    frame: Any = x
    if encoder.input_names and (frame_names(x) is None or encoder.reading.headerless):
        names = positional_names(encoder.reading, frame.shape[1])
        frame = frame.set_axis(names, axis=1) if names and hasattr(frame, "set_axis") else frame
    frame = in_order(frame, encoder.input_names, "x")
    if encoder.columns is None:
        return frame
    from .encoding import encode_frame

    if frame.shape[1] != len(encoder.columns):
        raise ValueError(f"x has {frame.shape[1]} columns without names, but the model takes {len(encoder.columns)}")
    frame = (frame if hasattr(frame, "iloc") else frame.to_pandas()).set_axis(encoder.input_names, axis=1)
    return encode_frame(frame, encoder.columns, encoder.reading.notation)


def input_labels(encoder: Encoder, inputs: list[int]) -> list[str]:
    """What to call these inputs in a report."""
    if encoder.columns is not None:
        return [encoder.columns[index].input_name(place) for index, place in locate(encoder.columns, inputs)]
    if encoder.input_names is not None:
        return [str(encoder.input_names[each]) for each in inputs]
    if (label := encoder.reading.label_position) is not None:  # a table without a header
        return [f"column {each + 1 + (each >= label)}" for each in inputs]
    return [f"input {each + (encoder.reading.first_index or 0)}" for each in inputs]


def align_targets(encoder: Encoder, y: Targets) -> Targets:
    return in_order(y, encoder.class_names, "y") if len(frame_names(y) or []) > 1 else y
