"""Instructions that all 32 lanes execute together."""

from .families import Family, Shape, one_of
from .formulas import INTEGER_FORMULAS, formula

# The lane to read from, and how it must compare with the bound.
_SHUFFLES = {"bfly": ("l ^ b", "<="), "down": ("l + b", "<="), "up": ("l - b", ">="), "idx": ("low | b & ~fixed", "<=")}
_VOTES = {"all.pred": "set == ALL", "any.pred": "set != 0", "ballot.b32": "set"}
_FAMILY = Family()

translate = _FAMILY.translate


@_FAMILY.on(r"bar\.warp\.sync")
def _require_all_lanes(shape: Shape) -> str:
    return f'LANES if ((u32)R({sum(shape) - 1}) != ALL) FAIL("a partial member mask is not modelled"); '


@_FAMILY.on(rf"shfl\.sync\.{one_of(_SHUFFLES)}\.b32")
def _shuffle(shape: Shape, mode: str) -> str:
    source, within = _SHUFFLES[mode]
    value, step, bounds = (f"R({shape[0] + k})" for k in range(3))
    choice = f"int b = {step} & 31, fixed = {bounds} >> 8 & 31, low = l & fixed, j = {source}"
    check = f"ok = j {within} (int)(low | {bounds} & 31 & ~fixed)"
    results = "R(0) = v[ok ? j : l]; " + ("R(1) = ok" if shape[0] > 1 else "")
    return _require_all_lanes(shape) + f"u32 v[32]; LANES v[l] = {value}; LANEWISE({choice}, {check}; {results})"


@_FAMILY.on(r"redux\.sync\.(add|min|max|and|or|xor)\.([bsu]32)")
def _reduce(shape: Shape, name: str, kind: str) -> str:
    combined = formula(INTEGER_FORMULAS[name], kind, ["all", "R(1)"])
    return _require_all_lanes(shape) + f"u32 all; LANES all = l ? {combined} : R(1); LANES R(0) = all;"


@_FAMILY.on(rf"vote\.sync\.{one_of(_VOTES)}")
def _vote(shape: Shape, mode: str) -> str:
    return _require_all_lanes(shape) + f"u32 set = 0; LANES set |= (R(1) & 1) << l; LANES R(0) = {_VOTES[mode]};"


@_FAMILY.on(r"(ld|st)matrix\.sync\.aligned\.m8n8\.x([124])(\.trans)?\.shared(?:::cta)?\.b16")
def _move_matrices(shape: Shape, direction: str, count: str, transposed: str | None) -> str:
    """Lane 8 i + r points to row r of matrix i, and each lane holds two neighbouring elements of each matrix."""
    n = int(count)
    element = "t[8 * i + l % 4 * 2 + {}][l / 4]" if transposed else "t[8 * i + l / 4][l % 4 * 2 + {}]"
    low, high = element.format(0), element.format(1)
    each_row = f"LANES if (l < {8 * n})"
    each_pair = f"for (int i = 0; i < {n}; i++) LANES"
    if direction == "ld":
        fill = f"{each_row} memcpy(t[l], in_shared(w, R({n}) + R({n + 1}), 16, 0), 16);"
        drain = f"{each_pair} reg[op->slot[i]][l] = {low} | (u32){high} << 16;"
    else:
        fill = f"{each_pair} {low} = reg[op->slot[i + 2]][l], {high} = reg[op->slot[i + 2]][l] >> 16;"
        drain = f"{each_row} memcpy(in_shared(w, R(0) + R(1), 16, t[l]), t[l], 16);"
    return f"u16 t[32][8]; {fill} {drain}"
