"""Instructions on global and shared memory. An address is two registers, a base and an offset."""

import re

from .families import Family, Shape, one_of
from .formulas import FLOAT, INT, INTEGER_FORMULAS, bits_of, formula, width

_ATOMICS = {name: INTEGER_FORMULAS[name] for name in ("add", "min", "max", "and", "or", "xor")}
_ATOMICS |= {"exch": "b", "cas": "a == b ? c : a"}
# Orderings and cache hints mean nothing where one warp runs at a time.
_HINTS = r"\.(weak|volatile|relaxed|acquire|release|acq_rel|cta|gpu|sys|nc|ca|cg|cs|cv|wb|wt|L[12]::\w+)\b|::cta"
_FIXED = {
    "cp.async.commit_group": "w->groups++;",
    "cp.async.wait_group": "int l = 0; finish_copies(w, R(0));",
    "cp.async.wait_all": "w->groups++; finish_copies(w, 0);",
    "trap": 'FAIL("trap");',
}
_ACCESS = rf"(global|shared)(?:\.v([248]))?\.({INT}|{FLOAT})"
_FAMILY = Family()


def translate(opcode: str, shape: Shape) -> str | None:
    """A trailing cache policy is ignored."""
    opcode = re.sub(_HINTS, "", opcode)
    if opcode == "cp.async.shared.global" and len(shape) <= 4:
        return f"ACTIVE start_copy(w, R(0) + R(1), R(2) + R(3), R(4), (u32)R({1 + len(shape)}));"
    return _FIXED.get(opcode) or _FAMILY.translate(opcode, shape)


def _integer_like(kind: str) -> str:
    return f"{'s' if kind[0] == 's' else 'u'}{width(kind)}"


@_FAMILY.on(rf"ld\.{_ACCESS}")
def _load(shape: Shape, space: str, vector: str | None, kind: str) -> str:
    n = int(vector or 1)
    place = f"in_{space}(w, R({n}) + R({n + 1}), {n} * sizeof *p, 0)"
    loads = "".join(f"R({k}) = p[{k}]; " for k in range(n))
    return f"ACTIVE {{ {_integer_like(kind)} *p = (void *){place}; {loads}}}"


@_FAMILY.on(rf"st\.{_ACCESS}")
def _store(shape: Shape, space: str, vector: str | None, kind: str) -> str:
    values = ", ".join(f"R({k + 2})" for k in range(int(vector or 1)))
    place = f"in_{space}(w, R(0) + R(1), sizeof v, v)"
    return f"ACTIVE {{ {_integer_like(kind)} v[] = {{{values}}}; memcpy({place}, v, sizeof v); }}"


@_FAMILY.on(rf"(atom|red)\.(global|shared)\.{one_of(_ATOMICS)}(?:\.noftz)?\.({INT}|{FLOAT})")
def _atomic(shape: Shape, form: str, space: str, name: str, kind: str) -> str:
    """Only `atom` has a register for the old value."""
    base, result = (1, "R(0) = old;") if form == "atom" else (0, "")
    place = "in_global(w, at, sizeof *p, 0)" if space == "global" else "in_shared_atomically(w, at, sizeof *p)"
    inputs = ["old", *(f"R({k})" for k in range(base + 2, sum(shape)))]
    new = bits_of(kind, formula(_ATOMICS[name], kind, inputs))
    start = f"u64 at = R({base}) + R({base + 1}); u{width(kind)} *p = (void *){place}, old = *p;"
    return f"ACTIVE {{ {start} *p = {new}; {result} }}"


@_FAMILY.on(r"membar(?:\.gl)?|fence(?:\.sc)?|prefetch\.global(?:\.L[12])?|createpolicy\.fractional\.b64")
def _without_effect(shape: Shape) -> str:
    return ";"
