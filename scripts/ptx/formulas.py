"""PTX's types and operations as C expressions."""

import re

# Every lane of every register has 64 bits. An instruction reads as many of them as its type has.
INT, FLOAT = r"[bsu](?:8|16|32|64)", r"b?f16|f32|f64"
FLOAT_CASTS = {
    "f16": ("(float)CAST(u16, _Float16, {})", "CAST(_Float16, u16, {})"),
    "bf16": ("CAST(u32, float, (u32)({}) << 16)", "to_bf16({})"),
    "f32": ("CAST(u32, float, {})", "CAST(float, u32, {})"),
    "f64": ("CAST(u64, double, {})", "CAST(double, u64, {})"),
}
# In the formulas a, b, c and d are the inputs, N is the width, and WIDE a type of twice that width.
INTEGER_FORMULAS = {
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
FLOAT_FORMULAS = {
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
COMPARISONS = {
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


def width(kind: str) -> int:
    return 1 if kind == "pred" else int(re.sub(r"\D", "", kind))


def value_of(kind: str, bits: str, ftz: str | None = None) -> str:
    """A register's bits as a C value. With the modifier `ftz`, subnormal floats count as zero."""
    if kind not in FLOAT_CASTS:
        return f"({bits} & 1)" if kind == "pred" else f"({kind.replace('b', 'u')})({bits})"
    value = FLOAT_CASTS[kind][0].format(bits)
    return f"({value} * (fabs({value}) >= 0x1p-126))" if ftz else value


def bits_of(kind: str, value: str) -> str:
    return FLOAT_CASTS[kind][1].format(value) if kind in FLOAT_CASTS else f"({value})"


def formula(text: str, kind: str, inputs: list[str], ftz: str | None = None) -> str:
    """A C expression for `text`, with a, b, ... read from the bits in `inputs`."""
    names = "".join(f"__auto_type {n} = {value_of(kind, bits, ftz)}; " for n, bits in zip("abcd", inputs, strict=False))
    wide = f"{'s' if kind[0] == 's' else 'u'}{2 * width(kind)}"
    text = re.sub(r"\bN\b", str(width(kind)), text).replace("WIDE", wide)
    return f"({{ {names}{text}; }})"
