"""What each PTX instruction does, as C over the lanes of a warp. The macros are those of runtime.h."""

import re

PLAIN, WARP_WIDE, BARRIER, BRANCH, EXIT = range(5)


class UnsupportedError(Exception):
    """The kernel uses something that is not modelled."""


# Every lane of every register has 64 bits. An instruction reads as many of them as its type has.
_INT, _FLOAT = r"[bsu](?:8|16|32|64)", r"b?f16|f32|f64"
_FLOAT_CASTS = {
    "f16": ("(float)CAST(u16, _Float16, {})", "CAST(_Float16, u16, {})"),
    "bf16": ("CAST(u32, float, (u32)({}) << 16)", "to_bf16({})"),
    "f32": ("CAST(u32, float, {})", "CAST(float, u32, {})"),
    "f64": ("CAST(u64, double, {})", "CAST(double, u64, {})"),
}
# In the formulas a, b, c and d are the inputs, N is the width, and WIDE a type of twice that width.
_INTEGER_FORMULAS = {
    "add": "a + b",
    "sub": "a - b",
    "neg": "-a",
    "abs": "a < 0 ? -a : a",
    "min": "MIN(a, b)",
    "max": "MAX(a, b)",
    "mul.lo": "a * b",
    "mul.hi": "(WIDE)a * b >> N",
    "mad.lo": "a * b + c",
    "mad.hi": "((WIDE)a * b >> N) + c",
    "mul.wide": "(WIDE)a * b",
    "mad.wide": "(WIDE)a * b + R(3)",
    "div": "b ? (s128)a / b : -1",
    "rem": "b ? (s128)a % b : -1",
    "and": "a & b",
    "or": "a | b",
    "xor": "a ^ b",
    "not": "~a",
    "shl": "(u32)R(2) < N ? R(1) << (u32)R(2) : 0",
    "shr": "(u32)R(2) < N ? a >> (u32)R(2) : a >> (N - 1) >> 1",
    "shf.l.wrap": "((u64)b << 32 | a) << (c & 31) >> 32",
    "shf.r.wrap": "((u64)b << 32 | a) >> (c & 31)",
    "shf.l.clamp": "((u64)b << 32 | a) << MIN(c, 32) >> 32",
    "shf.r.clamp": "((u64)b << 32 | a) >> MIN(c, 32)",
    "popc": "__builtin_popcountll(a)",
    "clz": "a ? __builtin_clzll(a) - (64 - N) : N",
    "brev": "({ u64 r = 0; for (int i = 0; i < N; i++) r |= (u64)(a >> i & 1) << (N - 1 - i); r; })",
    "bfe": "(u8)c ? (typeof(a))(a >> MIN((u8)b, N - 1) << (N - MIN((u8)c, N))) >> (N - MIN((u8)c, N)) : 0",
    "bfi": "b ^ ((b ^ (u64)a << (u8)c) & (((u128)1 << (u8)d) - 1) << (u8)c)",
    "prmt": "permute((u64)b << 32 | a, c)",
    "lop3": "({ u32 r = 0; for (int i = 0; i < 8; i++) r |= -(d >> i & 1) & (i & 4 ? a : ~a) & (i & 2 ? b : ~b)"
    " & (i & 1 ? c : ~c); r; })",
}
_FLOAT_FORMULAS = {
    "add": "a + b",
    "sub": "a - b",
    "mul": "a * b",
    "div": "a / b",
    "rcp": "1 / a",
    "neg": "-a",
    "abs": "fabs(a)",
    "fma": "N == 32 ? fmaf(a, b, c) : fma(a, b, c)",
    "copysign": "copysign(b, a)",
    "min": "a < b || b != b ? a : b",
    "max": "a > b || b != b ? a : b",
    "min.NaN": "a < b || a != a ? a : b",
    "max.NaN": "a > b || a != a ? a : b",
    "sqrt": "sqrt(a)",
    "rsqrt": "1 / sqrt(a)",
    "ex2": "exp2(a)",
    "lg2": "log2(a)",
    "sin": "sin(a)",
    "cos": "cos(a)",
    "tanh": "tanh(a)",
}
_COMPARISONS = {
    "eq": "a == b",
    "ne": "a < b || a > b",
    "lt": "a < b",
    "le": "a <= b",
    "gt": "a > b",
    "ge": "a >= b",
    "equ": "!(a < b || a > b)",
    "neu": "a != b",
    "ltu": "!(a >= b)",
    "leu": "!(a > b)",
    "gtu": "!(a <= b)",
    "geu": "!(a < b)",
    "lo": "a < b",
    "ls": "a <= b",
    "hi": "a > b",
    "hs": "a >= b",
    "num": "a == a && b == b",
    "nan": "a != a || b != b",
}
_ATOMICS = {name: _INTEGER_FORMULAS[name] for name in ("add", "min", "max", "and", "or", "xor")}
_ATOMICS |= {"exch": "b", "cas": "a == b ? c : a"}
_ROUNDINGS = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_SHUFFLES = {"bfly": ("l ^ b", "<="), "down": ("l + b", "<="), "up": ("l - b", ">="), "idx": ("low | b & ~fixed", "<=")}
# Orderings and cache hints mean nothing where one warp runs at a time.
_HINTS = r"\.(weak|volatile|relaxed|acquire|release|acq_rel|cta|gpu|sys|nc|ca|cg|cs|cv|wb|wt|L[12]::\w+)\b|::cta"


def _width(kind: str) -> int:
    return 1 if kind == "pred" else int(re.sub(r"\D", "", kind))


def _get(kind: str, bits: str, ftz: object = False) -> str:
    if kind not in _FLOAT_CASTS:
        return f"({bits} & 1)" if kind == "pred" else f"({kind.replace('b', 'u')})({bits})"
    value = _FLOAT_CASTS[kind][0].format(bits)
    return f"({value} * (fabs({value}) >= 0x1p-126))" if ftz else value


def _put(kind: str, value: str) -> str:
    return _FLOAT_CASTS[kind][1].format(value) if kind in _FLOAT_CASTS else f"({value})"


def _formula(text: str, kind: str, inputs: list[str], ftz: object = False) -> str:
    """A C expression for `text`, with a, b, ... read from the bits in `inputs`."""
    names = "".join(f"__auto_type {n} = {_get(kind, bits, ftz)}; " for n, bits in zip("abcd", inputs, strict=False))
    wide = f"{'s' if kind[0] == 's' else 'u'}{2 * _width(kind)}"
    text = re.sub(r"\bN\b", str(_width(kind)), text).replace("WIDE", wide)
    return f"({{ {names}{text}; }})"


def _arithmetic(opcode: str, shape: list[int]) -> str | None:
    """The C for an instruction whose lanes are independent. `shape` has the number of registers in each operand."""
    inputs = [f"R({k})" for k in range(1, sum(shape))]
    if (m := re.fullmatch(r"mov\.b(32|64)", opcode)) and max(shape) > 1:
        n, part = max(shape), int(m[1]) // max(shape)
        if shape[0] > 1:
            return f"u64 whole = R({n}); " + "; ".join(f"R({k}) = whole >> {k * part}" for k in range(n))
        return "R(0) = " + " | ".join(f"(u64)(u{part})R({k + 1}) << {k * part}" for k in range(n))
    if max(shape, default=0) != 1:
        return None
    if re.fullmatch(rf"(mov|ld\.param|cvta(\.to)?\.global)\.({_INT}|{_FLOAT}|pred)", opcode):
        kind = opcode.rpartition(".")[2]
        return f"R(0) = {_get(kind, 'R(1)') if kind[0] in 'su' else 'R(1)'}"
    if re.fullmatch(rf"selp\.({_INT}|{_FLOAT})", opcode):
        return "u64 a = R(1), b = R(2); R(0) = R(3) & 1 ? a : b"
    if (m := re.fullmatch(rf"setp\.(\w+)(\.ftz)?\.({_INT}|{_FLOAT})", opcode)) and m[1] in _COMPARISONS:
        return f"R(0) = {_formula(_COMPARISONS[m[1]], m[3], inputs, m[2])}"
    if m := re.fullmatch(rf"cvt(?:\.rn|\.(r[nzmp]i))?(\.ftz)?(\.sat)?\.({_INT}|{_FLOAT})\.({_INT}|{_FLOAT})", opcode):
        rounding, ftz, saturate, to, source = m.groups()
        value = f"{_ROUNDINGS.get(rounding, '')}({_get(source, 'R(1)', ftz)})"
        if to in _FLOAT_CASTS:
            return f"R(0) = {_put(to, f'fmin(fmax({value}, 0), 1)' if saturate else value)}"
        if source in _FLOAT_CASTS or saturate:
            top = f"((s128)1 << {_width(to) - (to[0] == 's')})"
            low = f"-{top}" if to[0] == "s" else "0"
            clamped = f"v != v ? 0 : v >= {top} ? {top} - 1 : v < {low} ? {low} : (s128)v"
            value = f"({{ long double v = {value}; {clamped}; }})"
        return f"R(0) = {_get(to, value)}"
    if m := re.fullmatch(r"cvt\.rn\.(b?f16)x2\.f32", opcode):
        return f"R(0) = (u32){_put(m[1], _get('f32', 'R(1)'))} << 16 | {_put(m[1], _get('f32', 'R(2)'))}"
    if m := re.fullmatch(r"dp4a\.([su])32\.([su])32", opcode):
        return "R(0) = R(3)" + "".join(f" + ({m[1]}8)(R(1) >> {k}) * ({m[2]}8)(R(2) >> {k})" for k in (0, 8, 16, 24))
    if (m := re.fullmatch(rf"([\w.]+)\.({_INT}|pred)", opcode)) and m[1] in _INTEGER_FORMULAS:
        return f"R(0) = {_formula(_INTEGER_FORMULAS[m[1]], m[2], inputs)}"
    m = re.fullmatch(rf"(\w+(?:\.NaN)?)(?:\.rn|\.approx|\.full)?(\.ftz)?\.({_FLOAT})(x2)?", opcode)
    if m and m[1] in _FLOAT_FORMULAS:
        name, ftz, kind, paired = m.groups()
        halves = []
        for shift in (0, _width(kind)) if paired else (0,):
            bits = _put(kind, _formula(_FLOAT_FORMULAS[name], kind, [f"{r} >> {shift}" for r in inputs], ftz))
            halves.append(f"(u64){_put(kind, _get(kind, bits, ftz)) if ftz else bits} << {shift}")
        return "R(0) = " + " | ".join(halves)
    return None


def _memory(opcode: str, shape: list[int]) -> str | None:
    """An address is two operands, a base and an offset. A trailing cache policy is ignored."""
    opcode = re.sub(_HINTS, "", opcode)
    if m := re.fullmatch(rf"(ld|st)\.(global|shared)(?:\.v([248]))?\.({_INT}|{_FLOAT})", opcode):
        n, kind = int(m[3] or 1), f"{'s' if m[4][0] == 's' else 'u'}{_width(m[4])}"
        if m[1] == "ld":
            loads = "".join(f"R({k}) = p[{k}]; " for k in range(n))
            return f"ACTIVE {{ {kind} *p = (void *)in_{m[2]}(w, R({n}) + R({n + 1}), {n} * sizeof *p, 0); {loads}}}"
        values = ", ".join(f"R({k + 2})" for k in range(n))
        return f"ACTIVE {{ {kind} v[] = {{{values}}}; memcpy(in_{m[2]}(w, R(0) + R(1), sizeof v, v), v, sizeof v); }}"
    if m := re.fullmatch(
        rf"(atom|red)\.(global|shared)\.({'|'.join(_ATOMICS)})(?:\.noftz)?\.({_INT}|{_FLOAT})", opcode
    ):
        k, kind = int(m[1] == "atom"), m[4]
        place = "in_global(w, at, sizeof *p, 0)" if m[2] == "global" else "in_shared_atomically(w, at, sizeof *p)"
        new = _put(kind, _formula(_ATOMICS[m[3]], kind, ["old", *(f"R({i})" for i in range(k + 2, sum(shape)))]))
        start = f"u64 at = R({k}) + R({k + 1}); u{_width(kind)} *p = (void *){place}, old = *p;"
        return f"ACTIVE {{ {start} *p = {new}; {'R(0) = old;' * k} }}"
    if opcode == "cp.async.shared.global" and len(shape) <= 4:
        return f"ACTIVE start_copy(w, R(0) + R(1), R(2) + R(3), R(4), (u32)R({1 + len(shape)}));"
    if re.fullmatch(r"membar(\.gl)?|fence(\.sc)?|prefetch\.global(\.L[12])?|createpolicy\.fractional\.b64", opcode):
        return ";"
    return {
        "cp.async.commit_group": "w->groups++;",
        "cp.async.wait_group": "int l = 0; finish_copies(w, R(0));",
        "cp.async.wait_all": "w->groups++; finish_copies(w, 0);",
        "trap": 'FAIL("trap");',
    }.get(opcode)


def _warp_wide(opcode: str, shape: list[int]) -> str | None:
    """The C for an instruction that all 32 lanes execute together."""
    whole = f'LANES if ((u32)R({sum(shape) - 1}) != ALL) FAIL("a partial member mask is not modelled"); '
    if (m := re.fullmatch(r"shfl\.sync\.(\w+)\.b32", opcode)) and m[1] in _SHUFFLES:
        k, (source, within) = shape[0], _SHUFFLES[m[1]]
        return whole + (
            f"u32 v[32]; LANES v[l] = R({k}); LANEWISE(int b = R({k + 1}) & 31, fixed = R({k + 2}) >> 8 & 31, "
            f"low = l & fixed, j = {source}, ok = j {within} (int)(low | R({k + 2}) & 31 & ~fixed); "
            f"R(0) = v[ok ? j : l]; {'R(1) = ok' * (k - 1)})"
        )
    if m := re.fullmatch(r"redux\.sync\.(add|min|max|and|or|xor)\.([bsu]32)", opcode):
        combined = _formula(_INTEGER_FORMULAS[m[1]], m[2], ["all", "R(1)"])
        return whole + f"u32 all; LANES all = l ? {combined} : R(1); LANES R(0) = all;"
    if m := re.fullmatch(r"vote\.sync\.(?:(all|any)\.pred|ballot\.b32)", opcode):
        result = {"all": "set == ALL", "any": "set != 0", None: "set"}[m[1]]
        return whole + f"u32 set = 0; LANES set |= (R(1) & 1) << l; LANES R(0) = {result};"
    if m := re.fullmatch(r"(ld|st)matrix\.sync\.aligned\.m8n8\.x([124])(\.trans)?\.shared(?:::cta)?\.b16", opcode):
        # Lane 8 i + r points to row r of matrix i, and each lane holds two neighbouring elements of each matrix.
        n, element = int(m[2]), "t[8 * i + l % 4 * 2 + {}][l / 4]" if m[3] else "t[8 * i + l / 4][l % 4 * 2 + {}]"
        low, high = element.format(0), element.format(1)
        rows, each = f"LANES if (l < {8 * n})", f"for (int i = 0; i < {n}; i++) LANES"
        if m[1] == "ld":
            fill = f"{rows} memcpy(t[l], in_shared(w, R({n}) + R({n + 1}), 16, 0), 16);"
            return f"u16 t[32][8]; {fill} {each} reg[op->slot[i]][l] = {low} | (u32){high} << 16;"
        fill = f"{each} {low} = reg[op->slot[i + 2]][l], {high} = reg[op->slot[i + 2]][l] >> 16;"
        return f"u16 t[32][8]; {fill} {rows} memcpy(in_shared(w, R(0) + R(1), 16, t[l]), t[l], 16);"
    return whole if opcode == "bar.warp.sync" else None


def translate(opcode: str, operands: list[list[str]]) -> tuple[int, str]:
    """The kind of an instruction, and its C."""
    shape = [len(operand) for operand in operands]
    if re.fullmatch(r"bar(rier)?(\.cta)?\.sync(\.aligned)?", opcode) and operands == [["0"]]:
        return BARRIER, ";"
    if opcode in ("ret", "exit"):
        return EXIT, ";"
    if opcode in ("bra", "bra.uni"):
        return BRANCH, ";"
    if opcode.startswith("ld.param"):  # a parameter is held like a constant, so it needs no offset
        shape = [1, 1] if shape == [1, 2] and operands[1][1] == "0" else []
    if code := _arithmetic(opcode, shape):
        return PLAIN, f"LANEWISE({code})"
    if code := _memory(opcode, shape):
        return PLAIN, code
    if code := _warp_wide(opcode, shape):
        return WARP_WIDE, code
    raise UnsupportedError(f"unknown instruction {opcode} with operands {operands}")
