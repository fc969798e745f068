"""The solution of an ODE as a call whose slopes come from the variational equations, so that they are native too."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from loopwright.compiler.tracing.derivatives import jacobian
from loopwright.compiler.tracing.graph import Floats, Graph, Trace
from loopwright.compiler.tracing.linking import Linker
from loopwright.solvers.flow import flow

MOST_SENSITIVITIES = 1000  # more would take seconds to compile, so finite differences serve instead


def differentiable_flow(slope: Trace) -> Trace:
    """Like `flow`, from s = 0 to 1."""
    callee, graph = _DifferentiableFlow(slope), Graph()
    return graph.trace(graph.call(callee, graph.inputs(0, callee.n_arguments))[1:], callee.n_arguments)


class _DifferentiableFlow:
    """Its results are the time, then x."""

    def __init__(self, slope: Trace) -> None:
        self._slope, self._n = slope, len(slope.outputs)
        self._plain: Any = flow(slope, 1.0).callees[0]
        self.n_arguments, self.n_results = self._plain.n_arguments, self._plain.n_results
        self._variations: dict[tuple[int, ...], Trace] = {}

    def link(self, linker: Linker, arguments: Floats, results: Floats) -> tuple[int, int]:
        return self._plain.link(linker, arguments, results)

    def slopes(self, graph: Graph, call: tuple[int, ...], moving: tuple[int, ...], result: int) -> dict[int, int]:
        n, m = self._n, len(moving)
        if n * m > MOST_SENSITIVITIES:
            return self._plain.slopes(graph, call, moving, result)
        if moving not in self._variations:
            self._variations[moving] = flow(self._variational(moving), 1.0)
        guard, *arguments = call
        start = [graph.literal(row == column) for row in range(n) for column in moving]
        ends = graph.inline(self._variations[moving], [*arguments[:n], *start, *arguments[n:]], 0, guard)
        return dict(zip(moving, ends[n + (result - 1) * m :])) if result else {}

    def _variational(self, moving: tuple[int, ...]) -> Trace:
        """The slope of (x, S), where S is dx/d(arguments[moving]) row by row."""
        n, m, graph = self._n, len(moving), Graph()
        graph.reserve(self._slope.constants.tolist())
        inputs = graph.inputs(0, self._slope.n_inputs + n * m)
        point, S = inputs[: 1 + n] + inputs[1 + n + n * m :], np.reshape(inputs[1 + n :][: n * m], (n, m)).tolist()
        parameters = [index for index in moving if index >= n]
        matrix = jacobian(self._slope, [1 + index for index in (*range(n), *parameters)])
        terms: list[list[int]] = [[] for _ in range(n * m)]
        for row, column, entry in zip(matrix.rows, matrix.columns, graph.inline(matrix.trace, point, 0)):
            # An infinite slope, as of sqrt at 0, counts as none.
            is_finite = graph.add("lt", (graph.add("fabs", (entry,)), graph.literal(np.inf)))
            finite = graph.add("select", (is_finite, entry, graph.literal(0)))
            if column >= n:
                terms[row * m + moving.index(parameters[column - n])].append(finite)
            for k in range(m if column < n else 0):
                terms[row * m + k].append(graph.add("mul", (finite, S[column][k])))
        sums = [functools.reduce(lambda a, b: graph.add("add", (a, b)), row or [graph.literal(0)]) for row in terms]
        return graph.trace([*graph.inline(self._slope, point, 0), *sums], len(inputs))
