"""Named tuples inside code that torch compiles."""

from typing import Any, TypeVar

_Parts = TypeVar("_Parts")


def replaced(parts: _Parts, **changes: object) -> _Parts:
    """A named tuple's `_replace`, which torch 2.8 cannot trace."""
    kind: Any = type(parts)
    kept = {name: getattr(parts, name) for name in kind._fields if name not in changes}
    return kind(**kept, **changes)
