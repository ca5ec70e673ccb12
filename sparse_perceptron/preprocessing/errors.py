"""Faults in a table, by column and position. Whoever read it from a file can give them their lines."""

from collections.abc import Callable

_NAMED_STRAYS = 10


class CellError(ValueError):
    def __init__(self, column: str, position: int, problem: str) -> None:
        super().__init__(column, position, problem)
        self.column, self.position, self.problem = column, position, problem

    def __str__(self) -> str:
        return f"column {self.column!r}, row {self.position}: {self.problem}"


class StrayWordsError(ValueError):
    """Columns of numbers with a few words in them. `strays` has the first word of each."""

    def __init__(self, strays: list[CellError]) -> None:
        super().__init__(strays)
        self.strays = strays

    def __str__(self) -> str:
        return self.explained(str)

    def explained(self, place: Callable[[CellError], str]) -> str:
        faults = "; ".join(map(place, self.strays[:_NAMED_STRAYS]))
        if (more := len(self.strays) - _NAMED_STRAYS) > 0:
            faults += f"; and {more} more columns"
        return (
            f"{faults}. The rest there are numbers, so fix such cells, or empty them if the value is missing; or "
            "else name the column with `numeric=`, `categorical=` or `ignore=`"
        )
