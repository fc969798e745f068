"""Functions of vectors that are traced once, and can then be differentiated, integrated and called."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from loopwright.blocks.dynamics import TraceFunction
from loopwright.blocks.values import vector
from loopwright.compiler.tracing.capture import capture
from loopwright.compiler.tracing.graph import Floats, Trace
from loopwright.compiler.tracing.repeating import repeated
from loopwright.compiler.tracing.tracer import recorder_of, tracers


class Equations(TraceFunction):
    """A function of several vectors, of these sizes. Unlike its parent, it is inlined even if it calls out."""

    def __init__(self, trace: Trace, sizes: Sequence[int]) -> None:
        super().__init__(trace)
        self.sizes = tuple(sizes)

    @staticmethod
    def of(function: Callable[..., Any], *sizes: int) -> Equations:
        """Traces a function. What it returns, an array or a list of them, is flattened row by row."""
        ends = list(itertools.pairwise(itertools.accumulate(sizes, initial=0)))

        def flat(v: Any) -> Any:
            value = function(*[v[start:stop] for start, stop in ends])
            return joined(*value) if isinstance(value, list | tuple) else np.ravel(value)

        return Equations(capture(flat, sum(sizes)), sizes)

    def __call__(self, *parts: Any) -> Any:
        flat = np.concatenate([vector(part) for part in parts])
        if recorder := recorder_of(flat):
            nodes = [recorder.node(value) for value in flat]
            return tracers(recorder, recorder.graph.inline(self.trace, nodes, recorder.reserve(self.trace.constants)))
        return super().__call__(flat.astype(float, copy=False))

    def _positions(self, argument: int) -> range:
        return range(sum(self.sizes[:argument]), sum(self.sizes[: argument + 1]))

    def reads(self, argument: int) -> bool:
        return not self.trace.inputs_read.isdisjoint(self._positions(argument))

    def dependence(self) -> Any:
        """Whether each result depends on each of the flat arguments."""
        masks: list[int] = []
        for operation, operands, detail in self.trace.instructions:
            own = 1 << detail if operation == "input" else 0
            masks.append(functools.reduce(operator.or_, [masks[operand] for operand in operands], own))
        columns = range(self.trace.n_inputs)
        return np.array([[masks[node] >> k & 1 for k in columns] for node in self.trace.outputs], dtype=bool)

    def slopes(self, *arguments: int) -> Callable[..., Any]:
        """The function that gives the Jacobian by these arguments. An infinite slope, as of sqrt at 0, counts as 0."""
        from loopwright.compiler.tracing.derivatives import jacobian

        matrix = jacobian(self.trace, [k for argument in arguments for k in self._positions(argument)])
        entries = Equations(matrix.trace, self.sizes)

        def at(*parts: Any) -> Any:
            values = entries(*parts) if len(matrix.rows) else np.zeros(0)
            return matrix.dense(np.where(np.isinf(values), 0.0, values))

        return at

    def repeated(self) -> Equations:
        """The function of a count and the same arguments that puts the results in place of the first so many times."""
        return Equations(repeated(self.trace), (1, *self.sizes))

    def integrated(self, typical: Floats, span: float, points: int = 1) -> Callable[..., Any]:
        """For dx/dt = self(t, x, ...): the function of (t, x, ...) that gives a row of x for each of `points` equally
        spaced times after t, up to t + span. They are NaN if there is no solution.

        typical: usual values of the first entries of x. Small ones tighten the absolute tolerance.
        """
        from loopwright.solvers.flow import flow

        _, n, *others = self.sizes
        unit = np.ones(n)
        unit[: len(typical)] = np.where(abs(typical) > 0, np.clip(abs(typical), 1e-30, 1), 1)
        slope = Equations.of(lambda since, v, t, *held: self(t + since, v * unit, *held) / unit, 1, n, 1, *others)
        path = Equations(flow(slope.trace, span, points), slope.sizes[1:])
        return lambda t, x, *held: path(x / unit, t, *held).reshape(points, n) * unit


def joined(*arrays: Any) -> Any:
    """Numbers, vectors and matrices, end to end in one vector."""
    return np.concatenate([array.ravel() if isinstance(array, np.ndarray) else vector(array) for array in arrays])


@functools.cache
def triangle_places(n: int) -> Any:
    """Where each entry of a symmetric matrix lies in the list of its upper triangle."""
    places = np.zeros((n, n), dtype=int)
    places[np.triu_indices(n)] = np.arange(n * (n + 1) // 2)
    return np.maximum(places, places.T)


def lengthened(values: Any, size: int) -> Any:
    """A vector or a matrix, with rows of zeros added up to this number."""
    return np.concatenate([values, np.zeros((size - len(values), *values.shape[1:]))]) if size > len(values) else values


def padded(matrix: Any, extra: int) -> Any:
    """A square matrix, which may be traced, with further rows and columns of zeros."""
    n = len(matrix)
    return np.vstack([np.hstack([matrix, np.zeros((n, extra))]), np.zeros((extra, n + extra))]) if extra else matrix


def symmetric(matrix: Any) -> Any:
    if matrix.dtype != object:
        return (matrix + matrix.T) / 2
    upper = np.triu_indices(len(matrix))
    return ((matrix[upper] + matrix.T[upper]) / 2)[triangle_places(len(matrix))]
