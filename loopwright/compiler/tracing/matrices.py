"""Products, solves and factorizations of matrices, while tracing.

Small ones are unrolled into scalar operations. Each of the others becomes one instruction of `algebra`.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from loopwright.compiler.tracing.algebra import ON_MATRICES, Algebra, Factor, Indices, sparse_pattern, upper_root
from loopwright.compiler.tracing.graph import Graph, Trace
from loopwright.compiler.tracing.numpy_rules import rule, where
from loopwright.compiler.tracing.tracer import (
    Recorder,
    Tracer,
    apply,
    hazardous,
    is_boolean,
    plain,
    recorder_of,
    traced,
    tracers,
)

MOST_UNROLLED_TERMS = 256  # of a product
MOST_UNROLLED_ROWS = 3  # of a matrix that is factored
LEAST_DIVIDED, MOST_LEFT = 10_000, 0.8  # entries of a matrix that is cut in two, and the share of them that remains
SPARSE_BELOW = 0.2  # the share of a factor's entries that are not zero


def stand_in(value: Any) -> Any:
    """What traced code gets in place of an object of another library that it names."""
    module = str(getattr(value, "__module__", "") if callable(value) else type(value).__module__)
    if module.startswith(("scipy.sparse", "scipy.linalg")) or type(value).__name__ == "SuperLU":
        from loopwright.compiler.tracing.scipy_matrices import for_tracing

        return for_tracing(value)
    return value


def _is_zero(value: Any) -> bool:
    return type(value) is not Tracer and value == 0


def _array(value: Any) -> np.ndarray:
    return np.asarray(value) if isinstance(value, np.ndarray) else plain(value)


def _is_signal(matrix: np.ndarray) -> np.ndarray:
    if matrix.dtype != object:
        return np.zeros(matrix.shape, bool)
    return np.array([type(value) is Tracer for value in matrix.flat], dtype=bool).reshape(matrix.shape)


def _nonzero(matrix: np.ndarray) -> Any:
    if matrix.dtype != object:
        return matrix != 0
    return np.array([not _is_zero(value) for value in matrix.flat], dtype=bool).reshape(matrix.shape)


def _record(operation: str, shape: tuple[int, int, int], *factors: np.ndarray, pattern: bytes = b"") -> np.ndarray:
    """One instruction, for factors of which at least one holds a tracer. It gives a plain array of tracers."""
    recorder = recorder_of(*factors)
    assert recorder is not None
    operands, parts = list[int](), []
    for factor in factors:
        if recorder_of(factor):
            zero = recorder.graph.literal(0)
            operands += [zero if _is_zero(value) else recorder.node(value) for value in factor.flat]
            parts.append(Factor(factor.size))
        else:
            parts.append(Factor(factor.size, recorder.reserve(factor.astype(float, casting=_casting(factor)).ravel())))
    node = recorder.graph.add(operation, tuple(operands), Algebra(*shape, *parts)._replace(pattern=pattern))  # type: ignore[arg-type]
    return np.asarray(tracers(recorder, recorder.graph.entries(node))).reshape(shape[0], shape[2])


def _casting(numbers: np.ndarray) -> Any:
    """Complex numbers must not lose their imaginary parts."""
    return "unsafe" if numbers.dtype == object else "same_kind"


def _sum_of_products(left: Any, right: Any) -> Any:
    terms = [apply("mul", a, b) for a, b in zip(left, right) if not (_is_zero(a) or _is_zero(b))]
    return functools.reduce(functools.partial(apply, "add"), terms) if terms else 0.0


class Entries(NamedTuple):
    """A matrix by those of its entries that are not zero, row after row."""

    rows: Indices
    columns: Indices
    values: np.ndarray
    height: int

    @staticmethod
    def of(matrix: np.ndarray) -> Entries:
        rows, columns = np.nonzero(_nonzero(matrix))
        return Entries(rows, columns, matrix[rows, columns], len(matrix))


def _is_unrolled(n_terms: int, n_results: int) -> bool:
    return n_terms <= max(MOST_UNROLLED_TERMS, n_results)


def sparse_product(left: Entries, right: np.ndarray) -> np.ndarray:
    (rows, columns, values, height), in_right = left, _nonzero(right)
    if _is_unrolled(in_right.sum(axis=1)[columns].sum(), height * right.shape[1]) or not recorder_of(values, right):
        return _unrolled_product(left, right)
    pattern = sparse_pattern(rows, np.arange(len(rows)), columns, height)
    product = _record("sparse", (height, 0, right.shape[1]), values, right, pattern=pattern)
    is_reached = np.zeros(product.shape, bool)
    np.logical_or.at(is_reached, rows, in_right[columns])
    return np.where(is_reached, product, 0.0)


def _unrolled_product(left: Entries, right: np.ndarray) -> np.ndarray:
    product = np.empty((left.height, right.shape[1]), dtype=object)
    starts = np.searchsorted(left.rows, np.arange(left.height + 1))
    for i, j in np.ndindex(product.shape):
        row = slice(starts[i], starts[i + 1])
        product[i, j] = _sum_of_products(left.values[row], right[left.columns[row], j])
    return product


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    in_left, in_right = _nonzero(left), _nonzero(right)
    if _is_unrolled(in_left.sum(axis=0) @ in_right.sum(axis=1), len(left) * right.shape[1]):
        return _unrolled_product(Entries.of(left), right)
    if not recorder_of(left, right):
        return (left.astype(float) @ right.astype(float)).astype(object)
    inner = in_left.any(axis=0) & in_right.any(axis=1)
    rows, columns = in_left[:, inner].any(axis=1), in_right[inner].any(axis=0)
    if not (rows.all() and inner.all() and columns.all()):
        product = np.zeros((len(left), right.shape[1])).astype(object)
        product[np.ix_(rows, columns)] = _product(left[np.ix_(rows, inner)], right[np.ix_(inner, columns)])
        return product
    is_signal = _is_signal(left)
    if 0 < is_signal.sum() < in_left.sum() / 4 - MOST_UNROLLED_TERMS:  # the many numbers become a table
        return _product(np.where(is_signal, 0.0, left).astype(float), right) + _product(
            np.where(is_signal, left, 0.0), right
        )
    if min(in_left.mean(), in_right.mean()) < SPARSE_BELOW:
        if in_right.mean() < in_left.mean():
            return _product(right.T, left.T).T
        return sparse_product(Entries.of(left), right)
    if middle := _division(in_left):
        return np.vstack([_product(left[:middle], right), _product(left[middle:], right)])
    if right.shape[1] < min(len(left), 4):  # the loops run along the rows of the result
        return _dense_product(right.T, left.T).T
    return _dense_product(left, right)


def _division(nonzero: np.ndarray) -> int:
    """The row at which to cut a matrix of blocks, so that much of either part is empty columns; or else 0."""
    if nonzero.size < LEAST_DIVIDED or nonzero.mean() > MOST_LEFT:
        return 0
    above, below = (
        np.logical_or.accumulate(m).sum(axis=1) * np.arange(1, len(m) + 1) for m in (nonzero, nonzero[::-1])
    )
    sizes = above[:-1] + below[-2::-1]
    return int(sizes.argmin()) + 1 if len(sizes) and sizes.min() <= MOST_LEFT * nonzero.size else 0


def _dense_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    pattern = b"".join(
        np.packbits(_nonzero(factor).ravel()).tobytes() for factor in (left, right) if not recorder_of(factor)
    )
    return _record("product", (len(left), len(right), right.shape[1]), left, right, pattern=pattern)


@rule(np.matmul)
def matmul(a: Any, b: Any) -> Any:
    """Leaves out the products with exact zeros, unless the factors are large and dense."""
    a, b = _array(a), _array(b)
    if not (1 <= a.ndim <= 2 and 1 <= b.ndim <= 2) or a.shape[-1] != b.shape[0]:
        raise ValueError(f"cannot multiply arrays of shapes {a.shape} and {b.shape}")
    result = traced(_product(np.atleast_2d(a), b if b.ndim == 2 else b[:, None]).reshape(a.shape[:-1] + b.shape[1:]))
    return result != 0 if all(m.size and all(map(is_boolean, m.flat)) for m in (a, b)) else result


@rule(np.dot)
def dot(a: Any, b: Any) -> Any:
    return a * b if _array(a).ndim == 0 or _array(b).ndim == 0 else matmul(a, b)


def _square(a: Any) -> np.ndarray:
    a = _array(a)
    if a.ndim != 2 or len(a) != a.shape[1]:
        raise ValueError(f"a square matrix is needed, not an array of the shape {a.shape}")
    return a


def _eliminated(matrix: np.ndarray) -> tuple[list[Any], Any]:
    """Gaussian elimination, with the row exchanges of partial pivoting as selections. Also the sign that they give."""
    rows, sign = [traced(row) for row in matrix.astype(object)], 1.0
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            if not _is_zero(rows[i][k]):
                swap = abs(rows[i][k]) > abs(rows[k][k])
                rows[k], rows[i] = where(swap, rows[i], rows[k]), where(swap, rows[k], rows[i])
                sign = where(swap, -sign, sign)
        for i in range(k + 1, len(rows)):
            if not _is_zero(rows[i][k]):
                rows[i] = rows[i] - rows[i][k] / rows[k][k] * rows[k]
    return rows, sign


def _unrolled_solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    (rows, _), n = _eliminated(np.column_stack([a, b])), len(a)
    solution: dict[int, Any] = {}
    for k in reversed(range(n)):
        solution[k] = (rows[k][n:] - sum(rows[k][j] * known for j, known in solution.items())) / rows[k][k]
    return np.array([plain(solution[k]) for k in range(n)])


def _unrolled_det(a: np.ndarray) -> Any:
    """The smallest go by cofactors, which have slopes even where the matrix is singular."""
    if len(a) > MOST_UNROLLED_ROWS:
        rows, sign = _eliminated(a)
        return functools.reduce(lambda total, k: where(total == 0, total, total * rows[k][k]), range(len(a)), sign)
    if len(a) == 1:
        return a[0, 0]
    return _sum_of_products(a[0], [(-1) ** k * _unrolled_det(np.delete(a[1:], k, axis=1)) for k in range(len(a))])


@rule(np.linalg.solve)
def solve(a: Any, b: Any) -> Any:
    a, b = _square(a), _array(b)
    if recorder_of(a) is None:
        return matmul(np.linalg.inv(a.astype(float, casting=_casting(a))), b)
    if not 1 <= b.ndim <= 2 or len(b) != len(a):
        raise ValueError(f"cannot solve with arrays of shapes {a.shape} and {b.shape}")
    n, right = len(a), b.reshape(len(b), -1)
    x = _unrolled_solve(a, right) if n <= MOST_UNROLLED_ROWS else _record("solve", (n, n, right.shape[1]), a, right)
    for value in x[:, :1].flat:
        hazardous(value)
    return traced(x.reshape(b.shape))


@rule(np.linalg.inv)
def inv(a: Any) -> Any:
    return solve(a, np.eye(len(a)))


@rule(np.linalg.det)
def det(a: Any) -> Any:
    a = _square(a)
    if recorder_of(a) is None:
        return np.linalg.det(a.astype(float))
    return _unrolled_det(a) if len(a) <= MOST_UNROLLED_ROWS else _record("det", (1, len(a), 1), a)[0, 0]


def lower_root(a: Any, least_pivot: float) -> Any:
    """The lower triangular L with L L' = a, from the lower triangle of a, which may be singular and may be traced.

    Where a pivot is not above that share of the diagonal, the column is zero.
    """
    a, n = _square(a), len(a)
    upper = np.where(np.tri(n, dtype=bool), a, a.T)
    if n <= MOST_UNROLLED_ROWS or recorder_of(a) is None:
        return upper_root(traced(upper), least_pivot).T
    root = _record("cholesky", (n, n, n), upper, np.array([least_pivot]))
    return traced(np.where(np.tri(n, dtype=bool), root.T, 0.0))


@rule(np.linalg.cholesky)
def cholesky(a: Any, *, upper: bool = False) -> Any:
    """Where NumPy raises, since the matrix is not positive definite, the diagonal has a NaN."""
    a = _square(a)
    if recorder_of(a) is None:
        root = np.linalg.cholesky((a.T if upper else a).astype(float))
    else:
        root = plain(lower_root(a.T if upper else a, 0.0)).copy()
        for k in range(len(a)):
            root[k, k] = hazardous(where(root[k, k] != 0, root[k, k], np.nan))
    return traced(root.T if upper else root)


def unrolled(trace: Trace) -> Trace:
    """The same function in scalar operations alone, for those who know no others."""
    if not any(operation in ON_MATRICES for operation, _, _ in trace.instructions):
        return trace
    (source, outputs), recorder = Graph.of(trace), Recorder()
    graph = recorder.graph
    graph.reserve(trace.constants)
    copies: list[Any] = []

    def factor(part: Factor, operands: tuple[int, ...]) -> np.ndarray:
        if part.start is not None:
            return trace.constants[part.start : part.start + part.size]
        is_zero = [source.instructions[operand] == ("literal", (), 0.0) for operand in operands]
        return np.where(is_zero, 0.0, np.asarray(tracers(recorder, [copies[operand] for operand in operands])))

    for operation, operands, detail in source.instructions:
        if operation in ON_MATRICES:
            results = _unrolled(operation, detail, *(factor(*given) for given in detail.split(operands)))
            copies.append([recorder.node(value) for value in plain(results).flat])
        elif operation == "entry":
            copies.append(copies[operands[0]][detail])
        else:
            copies.append(graph.add(operation, tuple([copies[operand] for operand in operands]), detail))
    return graph.trace([copies[output] for output in outputs], trace.n_inputs)


def _unrolled(operation: str, detail: Algebra, a: np.ndarray, b: np.ndarray) -> Any:
    rows, inner, columns = detail[:3]
    if operation == "sparse":
        row, left, right = detail.terms()
        return _unrolled_product(Entries(row, right, a[left], rows), b.reshape(-1, columns))
    if operation == "absolute":
        return abs(a)
    a = a.reshape(-1, inner)
    if operation == "product":
        return _unrolled_product(Entries.of(a), b.reshape(inner, columns))
    if operation == "solve":
        return _unrolled_solve(a, b.reshape(inner, columns))
    return _unrolled_det(a) if operation == "det" else upper_root(traced(a), b[0])
