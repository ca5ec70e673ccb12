"""What the learning kernel is given, beside the state and the rows."""

from typing import NamedTuple

import numpy as np

from .definition import AdaptiveRates, Budget


class KernelSettings(NamedTuple):
    rates: AdaptiveRates
    limits: Budget
    key: int
    sketch_key: int
    n_outputs: int
    is_softmax: bool
    is_regression: bool
    has_signs: bool


class Scratch(NamedTuple):
    zero: np.ndarray  # one piece of zeros, whose type fixes the width of the vectors: 1 for a single output
    scores: np.ndarray  # float32 [width], as are the next four
    gradient: np.ndarray
    curvature: np.ndarray
    damping: np.ndarray  # the share of its step that an output takes
    reach: np.ndarray  # how far a unit of gradient would move each score
    keys: np.ndarray  # int64 [slots]
    passing: np.ndarray  # int64 [vectors of all slots]
