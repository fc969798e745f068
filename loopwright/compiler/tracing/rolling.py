"""Finding the loops in a trace: values that follow one formula, as the cells of a column or the entries of a matrix do.

They are sought wherever many values go into one buffer: the outputs, the arguments of a call, the factors of a
product. As loops they run faster than straight-line code, and compile in no time.
"""

from __future__ import annotations

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from loopwright.compiler.tracing.algebra import ON_MATRICES, Indices
from loopwright.compiler.tracing.graph import TABLE_READS, Instruction, Trace, distinct
from loopwright.compiler.tracing.operations import C_FUNCTIONS

LANES = 8
LEAST_REGULAR = 4 * LANES  # values in a loop whose positions advance in equal strides
LEAST_LISTED = 12  # in one that looks its positions up. That is slower than straight-line code that is optimized,
LONG_TRACE = 600  # so it is kept for traces of more instructions than this
MOST_PIECES = 8  # regular loops for one formula
# What values share is computed again for each, unless it is long, costly or shared by many. Then it is kept.
LONGEST_FORMULA, LONGEST_SHARED, MOST_SHARERS = 48, 12, 8
LEAST_FOLDED = 100  # terms
DEEPEST = 100  # in kept values that lead to one another
_COSTLY = {*C_FUNCTIONS, *TABLE_READS, "uniform"} - {"fabs"}
_FOLDED = ("add", "mul", "min", "max", "and", "or")
_IN_MEMORY = ("input", "constant", "result", "entry", "entries", "fold")
_NOTHING: tuple[int, ...] = ()
_STEPS = {"call", "note", "fold", *ON_MATRICES}

INPUTS, CONSTANTS, OUTPUTS, WORK = "%in", "%const", "%out", "%work"
Place = tuple[str, int]  # a buffer, and a position in it


class Loop(NamedTuple):
    """Round i writes the last instruction of `formula` to buffers[0], at positions[0, i].

    There the instruction ("read", (), k) is what buffers[k] holds at positions[k, i].
    """

    formula: tuple[Instruction, ...]
    buffers: tuple[str, ...]
    positions: Indices
    is_regular: bool
    is_serial: bool = False  # whether a round reads what the last has written


class Fill(NamedTuple):
    """How values get to their places: some singly, from straight-line code, and then the others by loops."""

    singles: list[tuple[int, Place]]
    loops: list[Loop]


class Schedule:
    """The work of one trace, in order.

    instructions: those of the trace, with long sums and the like as folds.
    order: the nodes of the straight-line code, among them all calls, notes and operations on matrices.
    fills: what must be done before each call, fold and operation on matrices; and at the end, which counts as a node.
    matrices: for each such operation the places of its result, its factors, and room to eliminate in.
    work: the size of the work space.
    """

    def __init__(self, trace: Trace) -> None:
        self.instructions = _with_folds(trace) if len(trace.instructions) > LONG_TRACE else trace.instructions
        self._least = LEAST_LISTED if len(trace.instructions) > LONG_TRACE else LEAST_REGULAR
        self._shapes: dict[Any, int] = {}
        self._kept: dict[int, int] = {}  # the positions in the work space
        self.fills: dict[int, Fill] = {}
        self.matrices: dict[int, list[Place]] = {}
        self.work = 0
        steps = [node for node, instruction in enumerate(self.instructions) if instruction[0] in _STEPS]
        needed: set[int] = set()
        for node in steps:
            operation, operands, detail = self.instructions[node]
            if operation == "fold":
                self._fold(node, operands, detail)
            elif operation == "note":
                needed.update(operands)
            elif operation == "call":
                needed.add(operands[0])
                self.fills[node] = self._fill(operands[1:], f"%v{node}.arguments", 0)
            else:
                self._lay_out(node)
        self.fills[len(trace.instructions)] = self._fill(trace.outputs, OUTPUTS, 0)
        needed.update(node for fill in self.fills.values() for node, _ in fill.singles)
        pending = list(needed)
        while pending:
            operation, operands, _ = self.instructions[pending.pop()]
            for operand in () if operation in _IN_MEMORY else operands:
                if operand not in needed:
                    needed.add(operand)
                    pending.append(operand)
        self.order = sorted(needed.union(steps))

    def _reserve(self, size: int) -> int:
        self.work += size
        return self.work - size

    def place(self, node: int) -> Place:
        """Of a value that is in memory, or has been kept."""
        operation, operands, detail = self.instructions[node]
        if operation in ("input", "constant"):
            return INPUTS if operation == "input" else CONSTANTS, detail
        if operation == "result":
            return f"%v{operands[0]}.results", detail
        if operation in ("entry", "entries"):
            return WORK, self.matrices[operands[0]][0][1] + (detail if operation == "entry" else 0)
        return WORK, self._kept[node]

    def _in_a_row(self, nodes: Sequence[int]) -> Place | None:
        """Where the values lie, if they are neighbours in memory already."""
        starts = set()
        for position, node in distinct(self.instructions, nodes):
            if self.instructions[node][0] not in _IN_MEMORY:
                return None
            buffer, own = self.place(node)
            starts.add((buffer, own - position))
        return starts.pop() if len(starts) == 1 else None

    def _fold(self, node: int, terms: Sequence[int], operation: str) -> None:
        """Each term is replaced by the total so far."""
        start = self._reserve(len(terms))
        self.fills[node], self._kept[node] = self._fill(terms, WORK, start), start + len(terms) - 1
        formula = ("read", (), 1), ("read", (), 2), (operation, (0, 1), None)
        positions = np.add.outer([start + 1, start, start + 1], np.arange(len(terms) - 1))
        self.fills[node].loops.append(Loop(formula, (WORK,) * 3, positions, True, is_serial=True))

    def _lay_out(self, node: int) -> None:
        operation, operands, detail = self.instructions[node]
        places, whole = [(WORK, self._reserve(detail.size))], Fill([], [])
        for (size, start), nodes in detail.split(operands):
            place = self._in_a_row(nodes) if start is None else (CONSTANTS, start)
            if place is None:
                place = WORK, self._reserve(size)
                singles, loops = self._fill(nodes, *place)
                whole = Fill(whole.singles + singles, whole.loops + loops)
            places.append(place)
        places.append((WORK, self._reserve(detail.inner**2 if operation in ("solve", "det") else 0)))
        self.matrices[node], self.fills[node] = places, whole

    @functools.cached_property
    def _formulas(self) -> list[Any]:
        """For each node: a shape, the nodes that it reads, its length, and the depth of kept values beneath it.

        The shape is the same for values that differ only in what they read.
        """
        instructions, shapes = self.instructions, self._shapes
        uses = Counter(itertools.chain.from_iterable([step[1] for step in instructions if step[0] not in _STEPS]))
        own: list[Any] = []
        used: list[Any] = []  # what stands for each in the formulas of its users
        for node, (operation, operands, detail) in enumerate(instructions):
            formula: Any = None
            if operation in _IN_MEMORY:
                buffer = WORK if operation in ("entry", "entries", "fold") else self.place(node)[0]
                formula = shapes.setdefault(buffer, len(shapes)), (node,), 1, 0
            elif operation not in _STEPS:
                key, reads, length, depth = [operation, detail], _NOTHING, 1, 0
                for operand in operands:
                    part = used[operand]
                    key.append(part[0])
                    reads += part[1]
                    length += part[2]
                    depth = max(depth, part[3])
                formula = shapes.setdefault(tuple(key), len(shapes)), reads, length, depth
                is_dear = length > LONGEST_SHARED or operation in _COSTLY or uses[node] > MOST_SHARERS
                if operands and (length > LONGEST_FORMULA or (is_dear and uses[node] > 1)):
                    own.append(formula)
                    used.append((shapes.setdefault(WORK, len(shapes)), (node,), 1, depth + 1))
                    continue
            own.append(formula)
            used.append(formula)
        return own

    def _fill(self, nodes: Sequence[int], buffer: str, start: int) -> Fill:
        instructions, fill, values = self.instructions, Fill([], []), []
        for position, node in distinct(instructions, nodes):
            if instructions[node][0] == "entries":
                positions = np.add.outer([start + position, self.place(node)[1]], np.arange(instructions[node][2]))
                fill.loops.append(Loop((("read", (), 1),), (buffer, WORK), positions, True))
            else:
                values.append((node, start + position))
        if len(values) < self._least:
            fill.singles.extend((node, (buffer, position)) for node, position in values)
            return fill
        own = self._formulas
        groups: dict[tuple[int, int], list[tuple[int, int]]] = defaultdict(list)
        for value in values:
            shape, _, _, depth = own[value[0]]
            groups[shape, depth].append(value)
        for members in groups.values():
            self._roll(members, buffer, fill)
        return fill

    def _keep(self, nodes: set[int], fill: Fill) -> None:
        """Puts values in the work space, after those that they read there."""
        own = self._formulas
        groups = defaultdict(list)
        for node in sorted(nodes):
            groups[own[node][3], own[node][0]].append(node)
        for _, group in sorted(groups.items()):
            members = [(node, self._reserve(1)) for node in group if node not in self._kept]
            self._roll(members, WORK, fill)
            self._kept.update(members)

    def _roll(self, members: list[tuple[int, int]], buffer: str, fill: Fill) -> None:
        """For nodes of one shape and depth, each with its position in the buffer."""
        own = self._formulas
        rest: Sequence[int] = range(len(members))
        if len(members) >= self._least and own[members[0][0]][3] <= DEEPEST:
            reads = np.array([own[node][1] for node, _ in members], dtype=np.int64).T
            sources, which = np.unique(reads, return_inverse=True)
            steps, listed = self.instructions, sources.tolist()
            self._keep({node for node in listed if steps[node][0] not in _IN_MEMORY and node not in self._kept}, fill)
            found = np.array([self.place(node)[1] for node in listed], dtype=np.int64)[which].reshape(reads.shape)
            positions = np.vstack([[position for _, position in members], found])
            formula, buffers = self._written_out(own[members[0][0]][0], buffer)
            is_left = np.ones(len(members), bool)
            for piece in _regular_pieces(positions):
                fill.loops.append(Loop(formula, buffers, positions[:, piece], True))
                is_left[piece] = False
            rest = np.flatnonzero(is_left).tolist()
            if len(rest) >= LEAST_LISTED == self._least:
                fill.loops.append(Loop(formula, buffers, positions[:, rest], False))
                return
        fill.singles.extend((members[k][0], (buffer, members[k][1])) for k in rest)

    @functools.cached_property
    def _keys(self) -> list[Any]:
        return list(self._shapes)

    def _written_out(self, shape: int, target: str) -> tuple[tuple[Instruction, ...], tuple[str, ...]]:
        formula: list[Instruction] = []
        buffers = [target]

        def write(shape: int) -> int:
            key = self._keys[shape]
            if isinstance(key, str):
                formula.append(("read", (), len(buffers)))
                buffers.append(key)
            else:
                formula.append((key[0], tuple([write(part) for part in key[2:]]), key[1]))
            return len(formula) - 1

        write(shape)
        return tuple(formula), tuple(buffers)


def _with_folds(trace: Trace) -> Sequence[Instruction]:
    """The end of each long chain such as ((a + b) + c) + d becomes ("fold", its terms, the operation)."""
    instructions = list(trace.instructions)
    lengths: dict[int, int] = {}
    for node, (operation, operands, _) in enumerate(instructions):
        if operation in _FOLDED and instructions[operands[0]][0] == operation:
            lengths[node] = lengths.get(operands[0], 2) + 1
    if ends := {node for node, length in lengths.items() if length >= LEAST_FOLDED}:
        uses = Counter(itertools.chain(trace.outputs, *[operands for _, operands, _ in instructions]))
        for end in sorted(ends, reverse=True):
            if end in ends:
                operation, (link, last), _ = instructions[end]
                terms = [last]
                while instructions[link][0] == operation and uses[link] == 1:
                    ends.discard(link)
                    link, term = instructions[link][1]
                    terms.append(term)
                if len(terms) >= LEAST_FOLDED:
                    instructions[end] = "fold", (link, *reversed(terms)), operation
    return instructions


def _regular_pieces(positions: Indices) -> list[slice]:
    """The long runs of columns in which each row advances by a stride of its own."""
    turns = np.flatnonzero(np.diff(positions, 2).any(axis=0)) + 1
    ends, least = np.array([0, *turns, positions.shape[1] - 1]), max(LEAST_REGULAR, positions.shape[1] / MOST_PIECES)
    return [slice(ends[k], ends[k + 1] + 1) for k in np.flatnonzero(np.diff(ends) + 1 >= least)]
