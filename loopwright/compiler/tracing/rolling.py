"""Finding the loops in a trace: runs of outputs that follow one formula, as the cells of a column or a pipe do.

Lowered as vector loops, they run several times faster than straight-line code, and compile in no time.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

from loopwright.compiler.tracing.graph import Instruction, Trace

LANES = 8
LEAST_OUTPUTS = 4 * LANES
LONGEST_FORMULA = 48  # what outputs share is computed again for each, so formulas must be short
LONGEST_PATTERN = 4  # of outputs with different formulas, as when each cell has a level and a temperature
_ARITHMETIC = ("add", "sub", "mul", "div", "neg")


class Loop(NamedTuple):
    """Output `first + i * step`, for i below `size`, is the last instruction of `formula`.

    There the detail of an input or a constant is (position, stride): it is read at position + i * stride.
    """

    first: int
    step: int
    size: int
    formula: tuple[Instruction, ...]

    @property
    def outputs(self) -> range:
        return range(self.first, self.first + self.size * self.step, self.step)


class Copy(NamedTuple):
    """Outputs that are a call's results in a row, from node `result` on, where node `guard` holds; and else the
    inputs in a row from position `otherwise` on. That is how a block that runs in Python holds a wide signal."""

    outputs: range
    guard: int
    result: int
    otherwise: int


def find_copies(trace: Trace) -> list[Copy]:
    instructions = trace.instructions

    def pattern(output: int) -> tuple[int, ...] | None:
        """It is the same for all the outputs of one copy."""
        operation, operands, _ = instructions[trace.outputs[output]]
        if operation == "select":
            chosen, other = instructions[operands[1]], instructions[operands[2]]
            if chosen[0] == "result" and other[0] == "input":
                return operands[0], chosen[1][0], chosen[2] - output, other[2] - output
        return None

    copies = []
    for found, group in itertools.groupby(range(len(trace.outputs)), pattern):
        if found and len(run := list(group)) >= LEAST_OUTPUTS:
            guard, result, other = instructions[trace.outputs[run[0]]][1]
            copies.append(Copy(range(run[0], run[-1] + 1), guard, result, instructions[other][2]))
    return copies


def _formula(trace: Trace, output: int) -> tuple[tuple[Instruction, ...], list[int]] | None:
    """An output's instructions with the positions that they read left out, and those positions."""
    shape: list[Instruction] = []
    positions: list[int] = []
    number: dict[int, int] = {}
    budget = LONGEST_FORMULA

    def visit(node: int) -> bool:
        nonlocal budget
        if node in number:
            return True
        operation, operands, detail = trace.instructions[node]
        budget -= 1
        if operation in ("input", "constant"):
            positions.append(detail)
            detail = None
        elif budget < 0 or not (operation == "literal" or (operation in _ARITHMETIC and all(map(visit, operands)))):
            return False
        number[node] = len(shape)
        shape.append((operation, tuple([number[operand] for operand in operands]), detail))
        return True

    return (tuple(shape), positions) if visit(output) else None


def find_loops(trace: Trace, taken: set[int]) -> list[Loop]:
    """Among the outputs that are not taken."""
    if len(trace.outputs) - len(taken) < LEAST_OUTPUTS:
        return []
    formulas: list[Any] = [None if k in taken else _formula(trace, node) for k, node in enumerate(trace.outputs)]
    loops = []
    for step in range(1, LONGEST_PATTERN + 1):
        for phase in range(step):
            places = range(phase, len(formulas) - step, step)
            start = phase
            for strides, run in itertools.groupby([_strides(formulas[i], formulas[i + step]) for i in places]):
                length = len(list(run))
                if strides is not None and length + 1 >= LEAST_OUTPUTS and formulas[start]:
                    shape, positions = formulas[start]
                    reads = iter(zip(positions, strides))
                    formula = tuple(
                        (op, args, next(reads) if op in ("input", "constant") else d) for op, args, d in shape
                    )
                    loops.append(Loop(start, step, length + 1, formula))
                    for index in loops[-1].outputs:
                        formulas[index] = None
                start += length * step
    return loops


def _strides(one: Any, other: Any) -> list[int] | None:
    return [b - a for a, b in zip(one[1], other[1])] if one and other and one[0] == other[0] else None
