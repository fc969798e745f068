"""The chain rule through operations on matrices, on whole sparse Jacobians at a time.

The patterns are worked out here, with NumPy. The values are left to a few more operations on matrices, so that a
Jacobian with a million entries is still a short trace.

A value is known by its reference: its position plus SOURCE times where it lies. That is 0 for the nodes of the graph,
1 for the constants, and node + 2 for the matrix that a node gives.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopwright.compiler.tracing.algebra import Algebra, Factor, Indices, sparse_pattern
from loopwright.compiler.tracing.graph import Graph

SOURCE = 2**32
# Slopes are taken for a dense block, which needs no list of terms, if they are many and that is not much more work.
MANY_TERMS, MOST_WASTE = 4000, 3
_Given = tuple[Factor, tuple[int, ...]]  # with its operands


class Slopes(NamedTuple):
    """A sparse matrix of references, row after row."""

    rows: Indices
    columns: Indices
    values: Indices
    height: int

    @staticmethod
    def of(rows: Indices, columns: Indices, values: Indices, height: int) -> Slopes:
        order = np.argsort(rows, kind="stable") if (np.diff(rows) < 0).any() else slice(None)
        return Slopes(rows[order], columns[order], values[order], height)

    @staticmethod
    def stacked(parts: Sequence[Slopes]) -> Slopes:
        tops = np.cumsum([0, *(part.height for part in parts)])
        rows = np.concatenate([part.rows + top for part, top in zip(parts, tops)])
        columns, values = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
        return Slopes(rows, columns, values, int(tops[-1]))

    def counts(self) -> Indices:
        return np.bincount(self.rows, minlength=self.height)

    def take(self, rows: Indices) -> Slopes:
        """These rows, where -1 is an empty one."""
        firsts, counts = np.searchsorted(self.rows, rows), np.append(self.counts(), 0)[rows]
        new = np.repeat(np.arange(len(rows)), counts)
        entries = np.arange(len(new)) + (firsts - np.cumsum(counts) + counts)[new]
        return Slopes(new, self.columns[entries], self.values[entries], len(rows))


class Chain:
    """Adds to a graph what computes slopes."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.zero, self.one = graph.literal(0), graph.literal(1)

    def identity(self, size: int) -> Slopes:
        return Slopes(np.arange(size), np.arange(size), np.full(size, self.one), size)

    def _emit(self, operation: str, shape: tuple[int, int, int], a: _Given, b: _Given, pattern: bytes = b"") -> Indices:
        return self._results(self._graph.add(operation, a[1] + b[1], Algebra(*shape, a[0], b[0], pattern)))

    def _results(self, node: int) -> Indices:
        return (node + 2) * SOURCE + np.arange(self._graph.instructions[node][2].size)

    def _holding(self, values: Indices) -> tuple[_Given, Indices]:
        """A factor that holds these values among others, and their positions in it."""
        sources, positions = np.divmod(values, SOURCE)
        if (sources == 1).all():
            start = int(positions.min())
            return (Factor(int(positions.max()) + 1 - start, start), ()), positions - start
        operands: tuple[int, ...] = ()
        for source in np.flatnonzero(np.bincount(sources)).tolist():
            chosen = sources == source
            if source > 1:
                more, places = self._graph.whole(source - 2), positions[chosen]
            else:
                different, places = np.unique(values[chosen], return_inverse=True)
                more = self.nodes(different)
            positions[chosen] = len(operands) + places
            operands += more
        return (Factor(len(operands)), operands), positions

    def _scaled(self, values: Indices, factor: int) -> Indices:
        (a, left), each = self._holding(values), np.arange(len(values))
        pattern = sparse_pattern(each, left, 0 * each, len(values))
        return self._emit("sparse", (len(values), 0, 1), a, self._exactly(np.array([factor])), pattern)

    def nodes(self, values: Indices) -> tuple[int, ...]:
        """Operands or outputs for just these values."""
        if (values < SOURCE).all():
            return tuple(values.tolist())
        node = int(values[0]) // SOURCE - 2
        if node >= 0 and np.array_equal(values, self._results(node)):
            return self._graph.whole(node)
        return self.nodes(self._scaled(values, self.one))

    def _exactly(self, values: Indices) -> _Given:
        if values[0] // SOURCE == 1 and (np.diff(values) == 1).all():
            return Factor(len(values), int(values[0]) - SOURCE), ()
        return Factor(len(values)), self.nodes(values)

    def _dense(self, slopes: Slopes) -> tuple[_Given, Indices]:
        """As a block, with the columns that are left in it."""
        is_used = np.bincount(slopes.columns) > 0
        block = np.full((slopes.height, is_used.sum()), self.zero)
        block[slopes.rows, (np.cumsum(is_used) - 1)[slopes.columns]] = slopes.values
        return self._exactly(block.ravel()), np.flatnonzero(is_used)

    def times(self, left: Slopes, right: Slopes) -> Slopes:
        counts = right.counts()[left.columns]
        kept = counts > 0
        left, counts = Slopes(left.rows[kept], left.columns[kept], left.values[kept], left.height), counts[kept]
        if (np.diff(left.rows) > 0).all() and (left.values == self.one).all():
            return right.take(left.columns)._replace(rows=np.repeat(left.rows, counts), height=left.height)
        if counts.sum() > MANY_TERMS and counts.mean() > MOST_WASTE:
            used, inner = np.unique(left.columns, return_inverse=True)
            part = right.take(used)
            if np.count_nonzero(np.bincount(part.columns)) <= MOST_WASTE * counts.mean():
                (b, columns), (a, places) = self._dense(part), self._holding(left.values)
                rows, row = np.unique(left.rows, return_inverse=True)
                pattern = sparse_pattern(row, places, inner, len(rows))
                values = self._emit("sparse", (len(rows), 0, len(columns)), a, b, pattern)
                return Slopes(np.repeat(rows, len(columns)), np.tile(columns, len(rows)), values, left.height)
        owners, columns, values, _ = right.take(left.columns)
        keys = left.rows[owners] * SOURCE + columns
        order = np.argsort(keys, kind="stable")
        keys, weights, values = keys[order], left.values[owners[order]], values[order]
        is_first = np.diff(keys, prepend=-1) > 0
        rows, columns = np.divmod(keys[is_first], SOURCE)
        if is_first.all() and ((weights == self.one) | (values == self.one)).all():
            return Slopes(rows, columns, np.where(weights == self.one, values, weights), left.height)
        (a, lefts), (b, rights) = self._holding(weights), self._holding(values)
        pattern = sparse_pattern(np.cumsum(is_first) - 1, lefts, rights, len(rows))
        return Slopes(rows, columns, self._emit("sparse", (len(rows), 0, 1), a, b, pattern), left.height)

    def through(self, node: int, of_operands: Slopes) -> Slopes:
        """The slopes of an operation's results, from those of its operands."""
        operation, operands, detail = self._graph.instructions[node]
        n, results = detail.inner, self._results(node)
        (a, at_a), (b, at_b) = (
            (np.array(operands, np.int64)[at], at) if start is None else (SOURCE + start + np.arange(size), None)
            for (size, start), at in detail.split(np.arange(len(operands)))
        )
        if operation == "product":
            a, b = (
                np.where(kept, values.reshape(kept.shape), self.zero) for values, kept in zip((a, b), detail.nonzeros())
            )
            return self.times(self._of_product(a, b, at_a, at_b), of_operands)
        if operation == "sparse":
            row, left, right = detail.terms()
            across = np.arange(detail.columns)
            rows, rights = (np.add.outer(part * np.int64(len(across)), across).ravel() for part in (row, right))
            lefts = np.repeat(left, len(across))
            sides = [(at_a, lefts, b[rights]), (at_b, rights, a[lefts])]
            parts = [(rows, at[places], values) for at, places, values in sides if at is not None]
            return self.times(self._sum(parts, detail.size), of_operands)
        if not len(of_operands.rows):
            return of_operands._replace(height=detail.size)
        if operation == "solve":  # a dx = db - da x
            parts = [] if at_b is None else [(np.arange(len(b)), at_b, np.full(len(b), self.one))]
            if at_a is not None:
                x = self._scaled(results, self._graph.literal(-1)).reshape(n, -1)
                parts.append(self._of_product(a.reshape(n, n), x, at_a, None)[:3])
            block, columns = self._dense(self.times(self._sum(parts, len(b)), of_operands))
            values = self._emit("solve", (n, n, detail.columns * len(columns)), self._exactly(a), block)
            return Slopes(np.repeat(np.arange(len(b)), len(columns)), np.tile(columns, len(b)), values, len(b))
        each = np.arange(n * n).reshape(n, n)
        if operation == "det":  # it changes by det(a) times the trace of inv(a) da
            weights = self._scaled(self._inverse(a, n).T.ravel(), results[0])
            return self.times(Slopes(np.zeros(n * n, int), each.ravel(), weights, 1), of_operands)
        # For `cholesky`, du = p u, where p is the upper triangle of inv(u)' da inv(u), with half of its diagonal.
        is_upper = each <= each.T
        root, inverse = (np.where(is_upper, m.reshape(n, n), self.zero) for m in (results, self._inverse(results, n)))
        shares = np.where(each == each.T, self._graph.literal(0.5), self.one)
        slopes = of_operands.take(np.minimum(each, each.T).ravel())
        for step in (
            self._of_product(inverse.T, inverse, None, each.ravel()),
            self._of_product(inverse, inverse, each.ravel(), None),
            Slopes(each[is_upper], each[is_upper], shares[is_upper], n * n),
            self._of_product(root, root, each.ravel(), None),
        ):
            slopes = self.times(step, slopes)
        return slopes

    def _inverse(self, a: Indices, n: int) -> Indices:
        unit = np.where(np.eye(n), self.one, self.zero).ravel()
        return self._emit("solve", (n, n, n), self._exactly(a), self._exactly(unit)).reshape(n, n)

    def _sum(self, parts: Sequence[tuple[Indices, ...]], height: int) -> Slopes:
        """From rows, columns and values."""
        rows, columns, values = (np.concatenate(arrays) for arrays in zip(*parts))
        kept = values != self.zero
        return Slopes.of(rows[kept], columns[kept], values[kept], height)

    def _of_product(self, a: Indices, b: Indices, at_a: Indices | None, at_b: Indices | None) -> Slopes:
        """Those of a @ b by the entries of its factors, which have the columns `at_a` and `at_b`, or are fixed."""
        i, j, k = np.ogrid[: len(a), : b.shape[1], : len(b)]
        rows = i * b.shape[1] + j
        parts = [] if at_a is None else [(rows, at_a[i * len(b) + k], b[k, j])]
        parts += [] if at_b is None else [(rows, at_b[k * b.shape[1] + j], a[i, k])]
        return self._sum([tuple(m.ravel() for m in np.broadcast_arrays(*part)) for part in parts], rows.size)
