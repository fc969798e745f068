"""Exact sparse Jacobians of traces, and traces as CasADi functions."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from loopwright.compiler.tracing.algebra import ON_MATRICES, Algebra, Factor, sparse_pattern
from loopwright.compiler.tracing.chaining import Chain, Slopes
from loopwright.compiler.tracing.graph import TABLE_READS, Floats, Graph, Trace
from loopwright.compiler.tracing.matrices import unrolled
from loopwright.compiler.tracing.operations import BOOLEAN, C_FUNCTIONS
from loopwright.compiler.tracing.tangents import gradients
from loopwright.compiler.tracing.tracer import Untraceable

_WITHOUT_TWIN = ("trunc", "rint", "log2", "log10", "cbrt")
_STEPWISE = BOOLEAN | {*TABLE_READS, "trunc", "rint", "floor", "ceil", "sign", "uniform"}


@dataclass(frozen=True, eq=False)
class Jacobian:
    """A sparse Jacobian: `trace` gives the entries at (`rows`, `columns`), column after column."""

    trace: Trace
    rows: NDArray[np.int64]
    columns: NDArray[np.int64]
    shape: tuple[int, int]

    def dense_trace(self) -> Trace:
        """A trace of every entry, row by row."""
        zero = len(self.trace.instructions)
        if self.trace.outputs and self.trace.instructions[self.trace.outputs[0]][0] == "entries":
            places, size = self.rows * self.shape[1] + self.columns, self.shape[0] * self.shape[1]
            pattern = sparse_pattern(np.sort(places), np.argsort(places), 0 * places, size)
            spread = (
                "sparse",
                (*self.trace.outputs, zero),
                Algebra(size, 0, 1, Factor(len(places)), Factor(1), pattern),
            )
            steps = (*self.trace.instructions, ("literal", (), 1.0), spread, ("entries", (zero + 1,), size))
            return Trace(steps, (zero + 2,) * size, self.trace.constants, self.trace.n_inputs)
        outputs = np.full(self.shape, zero)
        outputs[self.rows, self.columns] = self.trace.outputs
        instructions = (*self.trace.instructions, ("literal", (), 0.0))
        return Trace(instructions, tuple(outputs.ravel().tolist()), self.trace.constants, self.trace.n_inputs)

    def dense(self, entries: Any) -> Any:
        matrix = np.zeros(self.shape, dtype=entries.dtype).view(type(entries))
        matrix[self.rows, self.columns] = entries
        return matrix


def jacobian(trace: Trace, wanted: Sequence[int]) -> Jacobian:
    """d(outputs)/d(inputs[wanted]). The new trace has the same inputs and constants.

    The scalar code is differentiated first, with the entries that operations on matrices give as further variables.
    """
    graph, outputs = Graph.of(trace)
    variables = [graph.add("input", (), position) for position in wanted]
    steps = _moving_matrices(graph, variables)
    moved = list(dict.fromkeys(operand for step in steps for operand in graph.instructions[step][1]))
    variables += [node for entries in steps.values() for node in entries]
    rows, columns, entries = _scalar_slopes(graph, outputs + moved, variables)
    if steps:
        local = Slopes.of(rows, columns, np.array(entries, np.int64), len(outputs) + len(moved))
        rows, columns, entries = _chained(graph, local, len(wanted), steps, moved)
    return Jacobian(graph.trace(entries, trace.n_inputs), rows, columns, (len(outputs), len(wanted)))


def _moving_matrices(graph: Graph, variables: Sequence[int]) -> dict[int, list[int]]:
    """The operations on matrices that depend on the variables, each with the nodes of its entries."""
    moving, steps = set(variables), dict[int, list[int]]()
    if any(operation in ON_MATRICES for operation, _, _ in graph.instructions):
        for node, (operation, operands, _) in enumerate(graph.instructions):
            if operation not in _STEPWISE and not moving.isdisjoint(operands):
                moving.add(node)
                if operation == "entry":
                    steps.setdefault(operands[0], []).append(node)
    return dict(sorted(steps.items()))


def _chained(
    graph: Graph, local: Slopes, n_wanted: int, steps: dict[int, list[int]], moved: list[int]
) -> tuple[Any, Any, Sequence[int]]:
    """Eliminates the entries of matrices from the variables. The last rows of `local` are those of `moved`."""
    chain, n_outputs = Chain(graph), local.height - len(moved)
    row_of = {node: n_outputs + k for k, node in enumerate(moved)}
    groups, starts = [chain.identity(n_wanted)], np.cumsum([0, n_wanted, *map(len, steps.values())])

    def total(rows: Sequence[int]) -> Slopes:
        part = local.take(np.array(rows, np.int64))
        group = np.searchsorted(starts, part.columns, side="right") - 1
        used, which = np.unique(np.append(group, 0), return_inverse=True)
        tops = np.cumsum([0, *(groups[k].height for k in used)])
        columns = part.columns - starts[group] + tops[which[:-1]]
        return chain.times(part._replace(columns=columns), Slopes.stacked([groups[k] for k in used]))

    for step, entries in steps.items():
        slopes = chain.through(step, total([row_of[operand] for operand in graph.instructions[step][1]]))
        groups.append(slopes.take(np.array([graph.instructions[node][2] for node in entries])))
    rows, columns, values, _ = total(range(n_outputs))
    order = np.argsort(columns, kind="stable")
    return rows[order], columns[order], chain.nodes(values[order])


def _scalar_slopes(graph: Graph, outputs: list[int], sources: list[int]) -> tuple[Any, Any, Sequence[int]]:
    """The rows, the columns and the nodes of the entries, column after column."""
    found = gradients(graph, outputs, sources)
    rows = np.repeat(np.arange(len(found)), np.array([len(gradient) for gradient in found], np.int64))
    columns = np.array([column for gradient in found for column in gradient], np.int64)
    entries = np.array([node for gradient in found for node in gradient.values()], np.int64)
    order = np.argsort(columns, kind="stable")
    return rows[order], columns[order], entries[order].tolist()


def to_casadi(trace: Trace) -> Any:
    """The trace as a CasADi function of one vector, with the constants filled in."""
    import casadi as ca

    twins = _twins(ca)
    trace, inputs = unrolled(trace), ca.SX.sym("in", trace.n_inputs)
    symbols = inputs.elements()
    values: list[Any] = []
    for operation, operands, detail in trace.instructions:
        if operation == "input":
            values.append(symbols[detail])
        elif operation in ("constant", "literal"):
            values.append(ca.SX(float(trace.constants[detail]) if operation == "constant" else detail))
        elif operation in TABLE_READS:
            table = trace.constants[detail[0] : detail[0] + detail[1]]
            values.append(_read_table(ca, operation, table, values[operands[0]]))
        elif operation in twins:
            values.append(twins[operation](*[values[operand] for operand in operands]))
        else:
            raise Untraceable("it holds noise, a delay, an algebraic loop or code that runs in Python")
    return ca.Function("trace", [inputs], [ca.vertcat(ca.SX(0, 1), *[values[node] for node in trace.outputs])])


def _twins(ca: Any) -> dict[str, Callable[..., Any]]:
    return {
        **{name: getattr(ca, name) for name in C_FUNCTIONS if name not in (*_WITHOUT_TWIN, "pow")},
        **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow", "lt", "le", "eq", "ne")},
        "div": operator.truediv,
        "and": ca.logic_and,
        "or": ca.logic_or,
        "not": ca.logic_not,
        "sign": ca.sign,
        "trunc": lambda a: ca.sign(a) * ca.floor(ca.fabs(a)),
        "rint": lambda a: ca.floor(a + 0.5),
        "log2": lambda a: ca.log(a) / math.log(2),
        "log10": lambda a: ca.log(a) / math.log(10),
        "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
        "select": ca.if_else,
        # CasADi's own fmin and fmax have the slope 1/2 at a tie.
        "min": lambda a, b: ca.if_else(a <= b, a, b),
        "max": lambda a, b: ca.if_else(b <= a, a, b),
    }


def _read_table(ca: Any, operation: str, table: Floats, key: Any) -> Any:
    if operation == "search":
        return ca.sum1(ca.DM(table) <= key)
    return ca.conditional(ca.fmax(ca.floor(key), 0), [ca.SX(value) for value in table.tolist()], ca.SX(table[-1]))
