"""Expression graphs, and the traces cut from them.

An instruction is (operation, operands, detail), where operands are the numbers of earlier instructions.
Besides those of `operations` there are:

    input     detail: position in the input vector
    constant  detail: position in the constants. Native code loads it, so a new value needs no new code
    literal   detail: the value, which is part of the program's structure
    lookup    entry `operand` of the table at detail = (start, length) in the constants; the index is clipped
    search    how many entries of that table are at most `operand`
    call      detail: a `Callee`. Operands: a guard, then the arguments. It is skipped when the guard is 0
    result    detail: which of the results of the call in `operand`
    note      detail: a `Log`, which says what it does. It has no value, and only the scheduler's programs hold one
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from loopwright.compiler.tracing.operations import BOOLEAN, NUMERIC

Floats = NDArray[np.float64]
Instruction = tuple[str, tuple[int, ...], Any]
TABLE_READS = ("lookup", "search")
_ON_ARRAYS: dict[str, Any] = NUMERIC | {
    "select": np.where,
    **{name: np.vectorize(NUMERIC[name], otypes=[float]) for name in ("erf", "uniform")},
}


class Callee(Protocol):
    """Something that native code calls out to: Python code, a Newton iteration, a delay's history."""

    n_arguments: int
    n_results: int

    def slopes(self, graph: Graph, call: tuple[int, ...], moving: tuple[int, ...], result: int) -> dict[int, int]:
        """For a call with these operands, the nodes of one result's slopes by the `moving` arguments."""


class Differentiable:
    """A callee that has a twin, `partials`, which gives d(results)/d(arguments[wanted]) row by row."""

    def partials(self, wanted: tuple[int, ...]) -> Callee:
        raise NotImplementedError

    def slopes(self, graph: Graph, call: tuple[int, ...], moving: tuple[int, ...], result: int) -> dict[int, int]:
        twins = self.__dict__.setdefault("_twins", {})
        if moving not in twins:
            twins[moving] = self.partials(moving)
        twin = graph.add("call", call, twins[moving])
        return {index: graph.add("result", (twin,), result * len(moving) + k) for k, index in enumerate(moving)}


class Graph:
    """A growing list of instructions in which equal instructions are shared."""

    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self.constants: list[float] = []
        self._known: dict[Instruction, int] = {}

    def add(self, operation: str, operands: tuple[int, ...] = (), detail: Any = None) -> int:
        instruction = (operation, operands, detail)
        node = self._known.setdefault(instruction, len(self.instructions))
        if node == len(self.instructions):
            self.instructions.append(instruction)
        return node

    def inputs(self, start: int, size: int) -> list[int]:
        return [self.add("input", (), position) for position in range(start, start + size)]

    def literal(self, value: float) -> int:
        return self.add("literal", (), float(value))

    def constant(self, value: float) -> int:
        return self.add("constant", (), self.reserve([value]))

    def reserve(self, values: Iterable[float]) -> int:
        """Appends to the constants, and gives the position of the first new one."""
        start = len(self.constants)
        self.constants.extend(values)
        return start

    def call(self, callee: Callee, arguments: Sequence[int], guard: int | None = None) -> list[int]:
        call = self.add("call", (self.literal(1) if guard is None else guard, *arguments), callee)
        return [self.add("result", (call,), index) for index in range(callee.n_results)]

    def inline(self, trace: Trace, arguments: Sequence[int], start: int, guard: int | None = None) -> list[int]:
        """Copies in a trace whose constants are at `start`, and gives the nodes of its outputs.

        Its calls are made only where `guard` holds.
        """
        nodes: list[int] = []
        for operation, operands, detail in trace.instructions:
            if operation == "input":
                nodes.append(arguments[detail])
                continue
            if operation == "constant":
                detail += start
            elif operation in TABLE_READS:
                detail = (detail[0] + start, detail[1])
            elif operation == "call" and start and hasattr(detail, "shifted"):  # it reads the trace's constants too
                detail = detail.shifted(start)
            operands = tuple([nodes[operand] for operand in operands])
            if operation == "call" and guard is not None:
                operands = (self.add("and", (guard, operands[0])), *operands[1:])
            nodes.append(self.add(operation, operands, detail))
        return [nodes[output] for output in trace.outputs]

    def trace(self, outputs: Sequence[int], n_inputs: int) -> Trace:
        """The program that computes `outputs`, and nothing else."""
        instructions, renumbered = prune(self.instructions, outputs)
        return Trace(instructions, renumbered, np.array(self.constants, dtype=float), n_inputs)


def needed_by(instructions: Sequence[Instruction], outputs: Iterable[int], cut: Container[int] = ()) -> set[int]:
    """The nodes that `outputs` are computed from, themselves included, but nothing beyond those in `cut`."""
    needed = set(outputs)
    pending = list(needed)
    while pending:
        node = pending.pop()
        if node not in cut:
            for operand in instructions[node][1]:
                if operand not in needed:
                    needed.add(operand)
                    pending.append(operand)
    return needed


def prune(
    instructions: Sequence[Instruction], outputs: Sequence[int], inputs: Sequence[int] = ()
) -> tuple[tuple[Instruction, ...], tuple[int, ...]]:
    """What `outputs` need, renumbered. The nodes listed in `inputs` are replaced by inputs, in that order."""
    cut = {node: ("input", (), position) for position, node in enumerate(inputs)}
    number: dict[int, int] = {}
    kept: list[Instruction] = []
    for node in sorted(needed_by(instructions, outputs, cut)):
        operation, operands, detail = cut.get(node) or instructions[node]
        number[node] = len(kept)
        kept.append((operation, tuple([number[operand] for operand in operands]), detail))
    return tuple(kept), tuple([number[output] for output in outputs])


@dataclass(frozen=True, eq=False)
class Trace:
    """A straight-line program from one flat input vector to one flat output vector."""

    instructions: tuple[Instruction, ...]
    outputs: tuple[int, ...]
    constants: Floats = field(repr=False)
    n_inputs: int

    def same_structure(self, other: Trace) -> bool:
        """Whether the two differ in nothing but the values of their constants."""
        return (
            self.instructions == other.instructions
            and self.outputs == other.outputs
            and len(self.constants) == len(other.constants)
        )

    def only(self, positions: Iterable[int]) -> Trace:
        """The program for some of the outputs."""
        instructions, outputs = prune(self.instructions, [self.outputs[position] for position in positions])
        return Trace(instructions, outputs, self.constants, self.n_inputs)

    @property
    def inputs_read(self) -> set[int]:
        return {detail for operation, _, detail in self.instructions if operation == "input"}

    @property
    def callees(self) -> list[Callee]:
        return [detail for operation, _, detail in self.instructions if operation == "call"]

    def interpret(self, inputs: Floats, disturb: Callable[[str, Any], Any] | None = None) -> Floats:
        """Evaluates a trace that has no calls, without compiling it: at one point, or at each column of a matrix.

        disturb: changes the value of each operation, given its name.
        """
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for operation, operands, detail in self.instructions:
                if operation == "input":
                    value = inputs[detail]
                elif operation == "constant":
                    value = self.constants[detail]
                elif operation == "literal":
                    value = detail
                elif operation in TABLE_READS:
                    table = self.constants[detail[0] : detail[0] + detail[1]]
                    value = read_table(operation, table, values[operands[0]])
                else:
                    value = _ON_ARRAYS[operation](*[values[operand] for operand in operands])
                    value = value.astype(float) if operation in BOOLEAN else value
                values.append(disturb(operation, value) if disturb else value)
        results = np.empty((len(self.outputs), *np.shape(inputs)[1:]))
        for position, output in enumerate(self.outputs):
            results[position] = values[output]
        return results


def read_table(operation: str, table: Floats, key: Any) -> Any:
    """The instructions `lookup` and `search`, in numbers."""
    if operation == "search":
        return np.searchsorted(table, key, side="right").astype(float)
    return table[np.clip(np.nan_to_num(key), 0, len(table) - 1).astype(int)]
