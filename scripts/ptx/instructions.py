"""What each PTX instruction does, as C over the lanes of a warp. The macros are those of runtime.h."""

import re

from . import arithmetic, memory, warp_wide

PLAIN, WARP_WIDE, BARRIER, BRANCH, EXIT = range(5)


class UnsupportedError(Exception):
    """The kernel uses something that is not modelled."""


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
    if code := arithmetic.translate(opcode, shape):
        return PLAIN, f"LANEWISE({code})"
    if code := memory.translate(opcode, shape):
        return PLAIN, code
    if code := warp_wide.translate(opcode, shape):
        return WARP_WIDE, code
    raise UnsupportedError(f"unknown instruction {opcode} with operands {operands}")
