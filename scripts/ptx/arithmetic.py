"""Instructions whose lanes are independent and touch no memory. R(k) is the lane's register number k."""

import re

from .families import Family, Shape, one_of
from .formulas import (
    COMPARISONS,
    FLOAT,
    FLOAT_CASTS,
    FLOAT_FORMULAS,
    INT,
    INTEGER_FORMULAS,
    bits_of,
    formula,
    value_of,
    width,
)

_ROUNDINGS = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_FAMILY = Family()


def translate(opcode: str, shape: Shape) -> str | None:
    if max(shape, default=0) == 1:
        return _FAMILY.translate(opcode, shape)
    if shape and (match := re.fullmatch(r"mov\.b(32|64)", opcode)):
        return _unpack(shape[0], int(match[1])) if shape[0] > 1 else _pack(shape[1], int(match[1]))
    return None


def _inputs(shape: Shape) -> list[str]:
    return [f"R({k})" for k in range(1, sum(shape))]


def _unpack(n_parts: int, size: int) -> str:
    parts = (f"R({k}) = whole >> {k * size // n_parts}" for k in range(n_parts))
    return f"u64 whole = R({n_parts}); " + "; ".join(parts)


def _pack(n_parts: int, size: int) -> str:
    part = size // n_parts
    return "R(0) = " + " | ".join(f"(u64)(u{part})R({k + 1}) << {k * part}" for k in range(n_parts))


@_FAMILY.on(rf"(?:mov|ld\.param|cvta(?:\.to)?\.global)\.({INT}|{FLOAT}|pred)")
def _move(shape: Shape, kind: str) -> str:
    is_number = kind[0] in "su"
    return f"R(0) = {value_of(kind, 'R(1)') if is_number else 'R(1)'}"


@_FAMILY.on(rf"selp\.(?:{INT}|{FLOAT})")
def _select(shape: Shape) -> str:
    return "u64 a = R(1), b = R(2); R(0) = R(3) & 1 ? a : b"


@_FAMILY.on(rf"setp\.{one_of(COMPARISONS)}(\.ftz)?\.({INT}|{FLOAT})")
def _compare(shape: Shape, name: str, ftz: str | None, kind: str) -> str:
    return f"R(0) = {formula(COMPARISONS[name], kind, _inputs(shape), ftz)}"


@_FAMILY.on(rf"cvt(?:\.rn|\.{one_of(_ROUNDINGS)})?(\.ftz)?(\.sat)?\.({INT}|{FLOAT})\.({INT}|{FLOAT})")
def _convert(shape: Shape, rounding: str | None, ftz: str | None, saturate: str | None, to: str, source: str) -> str:
    value = f"{_ROUNDINGS[rounding] if rounding else ''}({value_of(source, 'R(1)', ftz)})"
    if to in FLOAT_CASTS:
        return f"R(0) = {bits_of(to, f'fmin(fmax({value}, 0), 1)' if saturate else value)}"
    if source in FLOAT_CASTS or saturate:
        value = _clamped(value, to)
    return f"R(0) = {value_of(to, value)}"


def _clamped(value: str, kind: str) -> str:
    """Into the range of an integer type. NaN becomes 0."""
    is_signed = kind[0] == "s"
    top = f"((s128)1 << {width(kind) - is_signed})"
    low = f"-{top}" if is_signed else "0"
    choice = f"v != v ? 0 : v >= {top} ? {top} - 1 : v < {low} ? {low} : (s128)v"
    return f"({{ long double v = {value}; {choice}; }})"


@_FAMILY.on(r"cvt\.rn\.(b?f16)x2\.f32")
def _convert_pair(shape: Shape, to: str) -> str:
    high, low = (bits_of(to, value_of("f32", register)) for register in ("R(1)", "R(2)"))
    return f"R(0) = (u32){high} << 16 | {low}"


@_FAMILY.on(r"dp4a\.([su])32\.([su])32")
def _dot_bytes(shape: Shape, left_sign: str, right_sign: str) -> str:
    products = (f" + ({left_sign}8)(R(1) >> {k}) * ({right_sign}8)(R(2) >> {k})" for k in (0, 8, 16, 24))
    return "R(0) = R(3)" + "".join(products)


@_FAMILY.on(rf"{one_of(INTEGER_FORMULAS)}\.({INT}|pred)")
def _on_integers(shape: Shape, name: str, kind: str) -> str:
    return f"R(0) = {formula(INTEGER_FORMULAS[name], kind, _inputs(shape))}"


@_FAMILY.on(rf"{one_of(FLOAT_FORMULAS)}(?:\.rn|\.approx|\.full)?(\.ftz)?\.({FLOAT})(x2)?")
def _on_floats(shape: Shape, name: str, ftz: str | None, kind: str, paired: str | None) -> str:
    halves = []
    for shift in (0, width(kind)) if paired else (0,):
        inputs = [f"{register} >> {shift}" for register in _inputs(shape)]
        bits = bits_of(kind, formula(FLOAT_FORMULAS[name], kind, inputs, ftz))
        if ftz:
            bits = bits_of(kind, value_of(kind, bits, ftz))
        halves.append(f"(u64){bits} << {shift}")
    return "R(0) = " + " | ".join(halves)
