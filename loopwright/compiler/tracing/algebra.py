"""The operations of a trace on whole matrices, with their meaning in numbers.

Each has two factors, a and b, and gives a matrix of `rows` x `columns`. All are flat, row after row.

    product   a @ b, where a has `inner` columns. Each sum is taken in order, as its unrolled form would be
    sparse    row r is the sum of a[left[p]] * (row right[p] of b), for p from starts[r] up to starts[r + 1].
              A term counts as zero if its a is zero and its b is NaN, as the slope of a branch not taken may be
    solve     the x of a @ x = b, by elimination with partial pivoting
    det       the determinant of a, which has `inner` rows
    cholesky  the upper triangular u with u' u = a, from the upper triangle of a. b is one number: where a pivot is
              not above that share of the diagonal, the row is zero
    absolute  |a|, entry by entry
"""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[Any]
ON_MATRICES = frozenset({"product", "sparse", "solve", "det", "cholesky", "absolute"})


class Factor(NamedTuple):
    """So many of the instruction's operands; or, if it has a `start`, a table in the constants."""

    size: int
    start: int | None = None


class Algebra(NamedTuple):
    """The detail of such an instruction.

    pattern: for `sparse`, starts | left | right. For a `product`, a bit for each entry of its table that is not zero.
    """

    rows: int
    inner: int
    columns: int
    a: Factor
    b: Factor = Factor(0)
    pattern: bytes = b""

    @property
    def size(self) -> int:
        return self.rows * self.columns

    def shifted(self, start: int) -> Algebra:
        """For a trace whose constants are copied into another's, at `start`."""
        a, b = (part if part.start is None else Factor(part.size, part.start + start) for part in (self.a, self.b))
        return self._replace(a=a, b=b)

    def split(self, operands: Any) -> list[tuple[Factor, Any]]:
        """Each factor with its operands, of which a table has none."""
        middle = self.a.size if self.a.start is None else 0
        return [(self.a, operands[:middle]), (self.b, operands[middle:])]

    def terms(self) -> tuple[Indices, Indices, Indices]:
        """Of a sparse product: the row of each term, left and right."""
        words = np.frombuffer(self.pattern, np.int32)
        left, right = words[self.rows + 1 :].reshape(2, -1)
        return np.repeat(np.arange(self.rows), np.diff(words[: self.rows + 1])), left, right

    def nonzeros(self) -> list[NDArray[np.bool_]]:
        """Of a dense product: where each factor can differ from zero."""
        bits, shapes = np.frombuffer(self.pattern, np.uint8), [(self.rows, self.inner), (self.inner, self.columns)]
        return [
            np.ones(shape, bool) if part.start is None else np.unpackbits(bits)[: part.size].reshape(shape).view(bool)
            for part, shape in zip((self.a, self.b), shapes)
        ]


def sparse_pattern(rows: Indices, left: Indices, right: Indices, n_rows: int) -> bytes:
    """From terms that are sorted by their rows."""
    starts = np.cumsum(np.bincount(rows, minlength=n_rows))
    return np.concatenate([[0], starts, left, right], dtype=np.int32).tobytes()


def operands_read(operation: str, detail: Algebra, results: list[int]) -> Indices:
    """The positions among its operands of those that some of its results depend on."""
    wanted = np.zeros((detail.rows, detail.columns), np.float32)
    wanted.flat[results] = 1
    a, b = (np.full(part.size, operation not in ("product", "sparse")) for part in (detail.a, detail.b))
    if operation == "product":
        left, right = detail.nonzeros()
        a, b = (wanted @ right.T > 0).ravel(), (left.T @ wanted > 0).ravel()
    elif operation == "sparse":
        rows, lefts, rights = detail.terms()
        terms, columns = np.nonzero(wanted[rows])
        a[lefts[terms]] = b[rights[terms] * detail.columns + columns] = True
    return np.flatnonzero(
        np.concatenate([a[: len(a) * (detail.a.start is None)], b[: len(b) * (detail.b.start is None)]])
    )


def evaluate(operation: str, detail: Algebra, a: Floats, b: Floats) -> Floats:
    """At several points at once. The factors and the result have a row for each; a table has one for all."""
    rows, inner, columns = detail[:3]
    if operation == "product":
        return (a.reshape(-1, rows, inner) @ b.reshape(-1, inner, columns)).reshape(-1, detail.size)
    if operation == "sparse":
        row, left, right = detail.terms()
        weights, values = a[:, left, None], b.reshape(len(b), -1, columns)[:, right]
        terms = np.where((weights == 0) & np.isnan(values), 0.0, weights * values)
        sums, firsts = np.zeros((len(terms), rows, columns)), np.flatnonzero(np.diff(row, prepend=-1))
        sums[:, row[firsts]] = np.add.reduceat(terms, firsts, axis=1)
        return sums.reshape(-1, detail.size)
    if operation == "absolute":
        return abs(a)
    results = np.full((max(len(a), len(b)), detail.size), np.nan)
    for k, result in enumerate(results):
        matrix, other = a[k % len(a)].reshape(inner, inner), b[k % len(b)]
        if operation == "det":
            result[:] = np.linalg.det(matrix)
        elif operation == "cholesky":
            result[:] = upper_root(matrix, other[0]).ravel()
        else:
            with contextlib.suppress(np.linalg.LinAlgError):
                result[:] = np.linalg.solve(matrix, other.reshape(inner, columns)).ravel()
    return results


def upper_root(a: Any, least_pivot: Any) -> Any:
    """The operation `cholesky`, on numbers or on tracers."""
    rows, rest = [], a
    for k in range(len(a)):
        pivot = rest[0, 0]
        is_positive = pivot > least_pivot * abs(a[k, k])
        row = np.where(is_positive, rest[0] / np.sqrt(np.where(is_positive, pivot, 1.0)), 0.0)
        rows.append(np.concatenate([np.zeros(k), row]))
        rest = rest[1:, 1:] - np.outer(row[1:], row[1:])
    return np.stack(rows)
