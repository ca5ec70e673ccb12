"""PTX text as a table of instructions. Registers, constants and parameters are all slots of a warp's register file."""

import functools
import re
from typing import NamedTuple

import numpy as np

from .building import MAX_OPERANDS, handlers
from .instructions import BRANCH, UnsupportedError, translate

_SPECIAL = ("%tid.x", "%laneid", "%warpid", "%ctaid.x", "%ctaid.y", "%ctaid.z")  # the first slots, as runtime.c has it
_SET_AT_LAUNCH = ("%ntid.x", "%nctaid.x", "%nctaid.y", "%nctaid.z")


class Program(NamedTuple):
    ops: np.ndarray  # a row for each `Op` of runtime.h
    slots: list[str]
    constants: dict[str, int]
    parameters: list[str]
    statements: list[str]
    opcodes: list[str]


@functools.cache
def parse(ptx: str) -> Program:
    text = re.sub(r"//.*|^\s*\.(loc|file)\s.*", "", ptx, flags=re.MULTILINE).partition(".section")[0]
    head, body = text.partition(".entry")[2].split("{", 1)
    parameters = re.findall(r"\.param\s+\.\w+[^,)]*?(\w+)\s*[,)]", head)
    constants = dict.fromkeys(re.findall(r"\.extern \.shared .*?(\w+)\[\]", text), 0)
    constants |= {"%tid.y": 0, "%tid.z": 0, "%ntid.y": 1, "%ntid.z": 1}
    statements, labels, registers = _statements(body)
    declared = {*registers, *_SPECIAL, *_SET_AT_LAUNCH, *parameters, *constants, "_"}
    slots = {name: slot for slot, name in enumerate(_SPECIAL)}
    rows, codes, opcodes = [], [], []
    for statement in statements:
        negated, guard, opcode, rest = _groups(r"(?:@(!?)(\S+) )?(\S+)(.*)", statement)
        operands = _operands(rest)
        kind, code = translate(opcode, operands)
        target = labels[operands.pop()[0]] if kind == BRANCH else 0
        names = [] if code == ";" else [name for operand in operands for name in operand]
        for name in names:
            if (value := _literal(name)) is not None:
                constants[name] = value
            elif name not in declared:
                raise UnsupportedError(f"unknown operand {name} in `{statement}`")
        used = [slots.setdefault(name, len(slots)) for name in names]
        guard_slot = slots.setdefault(guard, len(slots)) if guard else -1
        rows.append([kind, guard_slot, bool(negated), target, *used, *[0] * (MAX_OPERANDS - len(used))])
        codes.append(code)
        opcodes.append(opcode)
    addresses = handlers(codes)
    ops = np.array([[addresses[code], *row] for code, row in zip(codes, rows, strict=True)], np.int64)
    return Program(ops, list(slots), constants, parameters, statements, opcodes)


def _statements(body: str) -> tuple[list[str], dict[str, int], set[str]]:
    """The instructions, the place of each label among them, and the declared registers."""
    statements: list[str] = []
    labels, registers = {}, set()
    for part in body.split(";"):
        prefix, statement = _groups(r"((?:[\s{}]|[\w$]+:(?!:))*)(.*)", part)
        for label in re.findall(r"([\w$]+):", prefix):
            labels[label] = len(statements)
        if statement.startswith(".reg"):
            for name, count in re.findall(r"([%\w]+)(?:<(\d+)>)?", statement.split(None, 2)[2]):
                registers.update([f"{name}{k}" for k in range(int(count))] if count else [name])
        elif statement and not statement.startswith(".pragma"):
            statements.append(" ".join(statement.split()))
    return statements, labels, registers


def _groups(pattern: str, text: str) -> tuple[str, ...]:
    found = re.fullmatch(pattern, text, re.DOTALL)
    assert found is not None
    return found.groups("")


def _operands(text: str) -> list[list[str]]:
    """Each as a list of names: a vector has several, and an address has its base and its offset."""
    found = []
    for operand in re.findall(r"\{[^}]*\}|\[[^]]*\]|[^,\s]+", text):
        names = re.findall(r"[^][{}|,+\s]+", operand)
        found.append([*names, "0"][:2] if operand[0] == "[" else names)
    return found


def _literal(name: str) -> int | None:
    if re.fullmatch(r"0[fd][0-9A-F]{8,16}", name, re.IGNORECASE):
        return int(name[2:], 16)
    return int(name.rstrip("U"), 0) % 2**64 if re.fullmatch(r"-?(0x[0-9a-fA-F]+|\d+)U?", name) else None
