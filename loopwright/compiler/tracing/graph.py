"""Expression graphs, and the traces cut from them.

An instruction is (operation, operands, detail), where operands are the numbers of earlier instructions.
Besides those of `operations`, and those of `algebra` on whole matrices, there are:

    input     detail: position in the input vector
    constant  detail: position in the constants. Native code loads it, so a new value needs no new code
    literal   detail: the value, which is part of the program's structure
    lookup    entry `operand` of the table at detail = (start, length) in the constants; the index is clipped
    search    how many entries of that table are at most `operand`
    call      detail: a `Callee`. Operands: a guard, then the arguments. It is skipped when the guard is 0
    result    detail: which of the results of the call in `operand`
    entry     detail: which entry of the matrix that the instruction in `operand` gives
    entries   detail: their number. It stands that many times in a row, among operands or outputs, for all those entries
              in turn. That keeps a large Jacobian short. `Graph.inline` spells it out, so other code never meets it
    note      detail: a `Log`, which says what it does. It has no value, and only the scheduler's programs hold one
"""

from __future__ import annotations

import array
import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from loopwright.compiler.tracing.algebra import ON_MATRICES, Factor, evaluate, operands_read
from loopwright.compiler.tracing.operations import NUMERIC

Floats = NDArray[np.float64]
Instruction = tuple[str, tuple[int, ...], Any]
TABLE_READS = ("lookup", "search")
LEAST_BATCHED = 500  # instructions
_ONE_BY_ONE = {"literal", "entries", *ON_MATRICES}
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
        self.constants = array.array("d")
        self._known: dict[Instruction, int] = {}
        self._shared = np.zeros(0)  # the constants as its traces hold them

    @staticmethod
    def of(trace: Trace) -> tuple[Graph, list[int]]:
        """A new graph that holds a trace, and the nodes of its outputs."""
        graph = Graph()
        return graph, graph.inline(trace, graph.inputs(0, trace.n_inputs), graph.reserve(trace.constants))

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
        self.constants.append(value)
        return self.add("constant", (), len(self.constants) - 1)

    def reserve(self, values: Sequence[float] | Floats) -> int:
        """Appends to the constants, and gives the position of the first new one."""
        start = len(self.constants)
        self.constants.frombytes(np.asarray(values, dtype=float).tobytes())
        return start

    def call(self, callee: Callee, arguments: Sequence[int], guard: int | None = None) -> list[int]:
        call = self.add("call", (self.literal(1) if guard is None else guard, *arguments), callee)
        return [self.add("result", (call,), index) for index in range(callee.n_results)]

    def entries(self, matrix: int) -> list[int]:
        """The nodes of the entries that an operation on matrices gives."""
        return [self.add("entry", (matrix,), index) for index in range(self.instructions[matrix][2].size)]

    def whole(self, matrix: int) -> tuple[int, ...]:
        """Those entries in their short form."""
        size = self.instructions[matrix][2].size
        return (self.add("entries", (matrix,), size),) * size

    def inline(self, trace: Trace, arguments: Sequence[int], start: int, guard: int | None = None) -> list[int]:
        """Copies in a trace whose constants are at `start`, and gives the nodes of its outputs.

        Its calls are made only where `guard` holds.
        """
        nodes: list[int] = []

        def spelled_out(listed: Sequence[int]) -> list[int]:
            copies: list[int] = []
            for _, node in distinct(trace.instructions, listed):
                copies += self.entries(nodes[node]) if trace.instructions[node][0] == "entries" else [nodes[node]]
            return copies

        for operation, operands, detail in trace.instructions:
            if operation == "input":
                nodes.append(arguments[detail])
                continue
            if operation == "entries":
                nodes.append(nodes[operands[0]])
                continue
            if operation in ON_MATRICES:
                nodes.append(self.add(operation, tuple(spelled_out(operands)), detail.shifted(start)))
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
        return spelled_out(trace.outputs)

    def trace(self, outputs: Sequence[int], n_inputs: int) -> Trace:
        """The program that computes `outputs`, and nothing else."""
        instructions, renumbered = prune(self.instructions, outputs)
        if len(self._shared) != len(self.constants):
            self._shared = np.array(self.constants, dtype=float)
        return Trace(instructions, renumbered, self._shared, n_inputs)


def distinct(instructions: Sequence[Instruction], nodes: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Operands or outputs with their positions, but without the repeats of `entries`."""
    position = 0
    while position < len(nodes):
        operation, _, detail = instructions[nodes[position]]
        yield position, nodes[position]
        position += detail if operation == "entries" else 1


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
        instructions, every = self.instructions, self.outputs
        if any(instructions[node][0] == "entries" for node in set(every)):
            graph, nodes = Graph.of(self)
            instructions, every = tuple(graph.instructions), tuple(nodes)
        instructions, outputs = prune(instructions, [every[position] for position in positions])
        return Trace(instructions, outputs, self.constants, self.n_inputs)

    @property
    def inputs_read(self) -> set[int]:
        """Those that the outputs depend on, other than through a zero of a constant matrix."""
        needed, read, entries = set(self.outputs), set(), defaultdict[int, list[int]](list)
        for node in reversed(range(len(self.instructions))):
            if node in needed:
                operation, operands, detail = self.instructions[node]
                if operation == "input":
                    read.add(detail)
                elif operation in ("entry", "entries"):
                    entries[operands[0]] += [detail] if operation == "entry" else range(detail)
                elif operation in ON_MATRICES:
                    operands = tuple(np.array(operands)[operands_read(operation, detail, entries[node])].tolist())
                needed.update(operands)
        return read

    @property
    def callees(self) -> list[Callee]:
        return [detail for operation, _, detail in self.instructions if operation == "call"]

    @functools.cached_property
    def _batches(self) -> Sequence[tuple[Any, Any]]:
        """Pairs of a node and its instruction. In a long trace, those that can be done together are arrays."""
        if len(self.instructions) < LEAST_BATCHED:
            return list(enumerate(self.instructions))
        depths: list[int] = []
        groups = defaultdict(list)
        for node, (operation, operands, detail) in enumerate(self.instructions):
            depths.append(max([depths[operand] for operand in operands], default=-1) + 1)
            shared = operands if operation == "entry" else detail if operation in TABLE_READS else None
            groups[depths[node], operation, node if operation in _ONE_BY_ONE else shared].append(node)
        batches: list[tuple[Any, Any]] = []
        for (_, operation, shared), nodes in sorted(groups.items(), key=lambda group: group[0][0]):
            if len(nodes) < 4:
                batches += [(node, self.instructions[node]) for node in nodes]
                continue
            _, given, details = zip(*[self.instructions[node] for node in nodes])
            own = shared if operation in TABLE_READS else np.array(details)
            batches.append((np.array(nodes), (operation, shared if operation == "entry" else np.array(given).T, own)))
        return batches

    def interpret(self, inputs: Floats, disturb: Callable[[str, Any], Any] | None = None) -> Floats:
        """Evaluates a trace that has no calls, without compiling it: at one point, or at each column of a matrix.

        disturb: changes the value of each operation, given its name. The last axis of a value is that of the points.
        """
        points = np.reshape(inputs, (len(inputs), math.prod(np.shape(inputs)[1:])))
        values, matrices = np.empty((len(self.instructions), points.shape[1])), dict[int, Floats]()
        if disturb:
            disturb = _separately(disturb, points.shape[1])

        def gathered(nodes: Sequence[int]) -> Floats:
            rows = values[list(nodes)]
            for position, node in distinct(self.instructions, nodes) if matrices.keys() & set(nodes) else ():
                if node in matrices:
                    rows[position : position + len(matrices[node])] = matrices[node]
            return rows

        def factor(part: Factor, nodes: Sequence[int]) -> Floats:
            if part.start is not None:
                return self.constants[None, part.start : part.start + part.size]
            return (disturb("mul", gathered(nodes)) if disturb else gathered(nodes)).T

        with np.errstate(all="ignore"):
            for node, (operation, operands, detail) in self._batches:
                if operation == "input":
                    value = points[detail]
                elif operation == "constant":
                    value = self.constants[detail, None]
                elif operation == "literal":
                    value = detail
                elif operation in TABLE_READS:
                    table = self.constants[detail[0] : detail[0] + detail[1]]
                    value = read_table(operation, table, values[operands[0]])
                elif operation == "entry":
                    value = matrices[operands[0]][detail]
                elif operation == "entries":
                    matrices[node] = matrices[operands[0]]
                    continue
                elif operation in ON_MATRICES:
                    matrices[node] = evaluate(operation, detail, *itertools.starmap(factor, detail.split(operands))).T
                    continue
                else:
                    value = _ON_ARRAYS[operation](*[values[operand] for operand in operands])
                values[node] = value
                if disturb and len(operands):
                    values[node] = disturb(operation, values[node])
        return gathered(self.outputs).reshape(len(self.outputs), *np.shape(inputs)[1:])


def _separately(disturb: Callable[[str, Any], Any], n_points: int) -> Callable[[str, Any], Any]:
    """Has the rows of a batch disturbed in different ways, by showing their points in different orders."""
    random = np.random.default_rng(0)
    orders = np.argsort(random.random((1024, n_points)))

    def call(operation: str, value: Floats) -> Any:
        if value.ndim == 1:
            return disturb(operation, value)
        places = orders[random.integers(len(orders), size=len(value))] + n_points * np.arange(len(value))[:, None]
        result = np.empty(value.size)
        result[places] = disturb(operation, value.ravel()[places])
        return result.reshape(value.shape)

    return call


def read_table(operation: str, table: Floats, key: Any) -> Any:
    """The instructions `lookup` and `search`, in numbers."""
    if operation == "search":
        return np.searchsorted(table, key, side="right").astype(float)
    return table[np.clip(np.nan_to_num(key), 0, len(table) - 1).astype(int)]
