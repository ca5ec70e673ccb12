"""Named tuples inside code that torch compiles."""

from typing import Any, TypeVar

_Parts = TypeVar("_Parts")


def replaced(parts: _Parts, **changes: object) -> _Parts:
    """A named tuple's `_replace`, which torch 2.8 cannot trace."""
    kind: Any = type(parts)
    return kind(*[changes.get(name, getattr(parts, name)) for name in kind._fields])
