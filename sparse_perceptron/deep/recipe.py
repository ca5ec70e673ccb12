"""What a Sparsifier was asked for."""

from typing import NamedTuple

from ..common.checks import check_bool, check_choice
from ..constraints import Constraints, given, refuse_others
from .cuts import SHAPES, Pattern
from .survey import Weight

_SCOPES = ("global", "layer")


class Recipe(NamedTuple):
    sparsity: float
    relative_gap: float
    shape: str
    pattern: Pattern | None
    scope: str = "global"
    is_fixed: bool = False

    @classmethod
    def checked(cls, constraints: Constraints, shape: str, pattern: str | None, scope: str, fixed: bool) -> "Recipe":
        names = given(constraints)
        wording = "{all}: no meaning in {solver}; use gap, sparsity, signs or inhibitory"
        refuse_others("a Sparsifier", ("gap", "sparsity", "signs", "inhibitory"), names, wording)
        if isinstance(constraints.gap, tuple):
            raise ValueError("a Sparsifier takes one gap for all weights, not one per input")
        if not (check_bool("fixed", fixed) or names or pattern is not None):
            raise ValueError("the constraints are empty; give gap, sparsity, signs or inhibitory, a pattern, or fixed")
        if check_choice("shape", shape, SHAPES) == "smooth" and constraints.gap:
            raise ValueError('shape="smooth" has no gap; give it a sparsity instead')
        return cls(
            sparsity=constraints.sparsity or 0.0,
            relative_gap=names.get("gap", 0.0),
            shape=shape,
            pattern=None if pattern is None else Pattern.parse(pattern),
            scope=check_choice("scope", scope, _SCOPES),
            is_fixed=bool(fixed),
        )

    @property
    def has_ramp(self) -> bool:
        return bool(self.sparsity or self.relative_gap or self.pattern)

    def pattern_axis(self, weight: Weight) -> int | None:
        """The axis of the weight's inputs, or its last where that is unknown; if the pattern fits it."""
        shape = weight.parameter.shape
        axis = len(shape) - 1 if weight.input_axis is None else weight.input_axis
        return axis if self.pattern and shape[axis] % self.pattern.group == 0 else None
