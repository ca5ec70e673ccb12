"""Finds the function that translates an opcode."""

import re
from collections.abc import Callable, Iterable

Shape = list[int]  # the number of registers in each operand
Translator = Callable[..., str]


class Family:
    """Translators, each under a pattern. One is called with the shape, and then with the groups of its pattern."""

    def __init__(self) -> None:
        self._translators: dict[str, Translator] = {}

    def on(self, pattern: str) -> Callable[[Translator], Translator]:
        return lambda translator: self._translators.setdefault(pattern, translator)

    def translate(self, opcode: str, shape: Shape) -> str | None:
        for pattern, translator in self._translators.items():
            if match := re.fullmatch(pattern, opcode):
                return translator(shape, *match.groups())
        return None


def one_of(names: Iterable[str]) -> str:
    """A pattern with one group."""
    return f"({'|'.join(map(re.escape, names))})"
