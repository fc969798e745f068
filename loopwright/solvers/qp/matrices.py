"""Operations on a matrix that is dense or sparse. SciPy's general ones cost more than a small sparse solve."""

from __future__ import annotations

import copy

import numpy as np
from scipy import sparse

from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.qp.program import Mask, Matrix, dense, entries, is_dense

DENSE_SHARE = 0.15  # of entries that are not zero, beyond which dense factorizations are the quicker
DENSE_ADVANTAGE = 8  # how many operations a dense factorization does in the time of one sparse operation


def stored_for_speed(H: Matrix, A: Matrix, Aeq: Matrix) -> tuple[Matrix, Matrix]:
    """The symmetric part of H, and A above Aeq. Both are dense or both sparse, whichever factorizes sooner."""
    n, m = H.shape[0], A.shape[0] + Aeq.shape[0]
    filled = sum(np.count_nonzero(entries(M) != 0) for M in (H, A, Aeq))
    if filled <= DENSE_SHARE * n * (n + m):
        S, C = _symmetric(_by_columns(H)), stack(_by_columns(A), _by_columns(Aeq))
        held = sum(M.size for M in (H, A, Aeq) if is_dense(M))
        if 2 * held < n * (n + m) or filled < 4 * (n + m) or DENSE_ADVANTAGE * _sparse_work(S, C) < n * n * (n / 3 + m):
            return S, C
    H = dense(H)
    return (H + H.T) / 2, np.vstack([dense(A), dense(Aeq)])


def _sparse_work(H: Matrix, C: Matrix) -> float:
    """An estimate of the operations in a sparse factorization: those of the narrowest band that is easily found."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    K = (sparse.bmat([[abs(H), abs(C.T)], [abs(C), None]]) + sparse.identity(sum(C.shape))).tocsr()
    place = np.argsort(reverse_cuthill_mckee(K, symmetric_mode=True))
    first = np.minimum.reduceat(place[K.indices], K.indptr[:-1])
    heights = np.cumsum(np.bincount(first, minlength=len(first)) - 1.0)
    return float(heights @ heights)


def _by_columns(matrix: Matrix) -> Matrix:
    if not is_dense(matrix):
        return matrix
    height, width = matrix.shape
    found = np.flatnonzero(matrix != 0)  # several times quicker than SciPy's conversion
    starts = np.searchsorted(found, width * np.arange(height + 1))
    return sparse.csr_matrix((matrix.flat[found], found % width, starts), shape=matrix.shape).tocsc()


def _symmetric(H: Matrix) -> Matrix:
    mirror = H.tocsr()
    if all(np.array_equal(getattr(H, name), getattr(mirror, name)) for name in ("indptr", "indices", "data")):
        return H
    return (H + H.T) / 2


def stack(top: Matrix, bottom: Matrix) -> Matrix:
    if not top.shape[0] or not bottom.shape[0]:
        return top if top.shape[0] else bottom
    return np.vstack([top, bottom]) if is_dense(top) else sparse.vstack([top, bottom], format="csc")


def identity(n: int, like: Matrix) -> Matrix:
    return np.eye(n) if is_dense(like) else sparse.csc_matrix((np.ones(n), np.arange(n), np.arange(n + 1)), (n, n))


def with_entries(matrix: Matrix, values: Floats) -> Matrix:
    """A matrix of the same pattern."""
    if is_dense(matrix):
        return values
    matrix = copy.copy(matrix)
    matrix.data = values
    return matrix


def absolute(matrix: Matrix) -> Matrix:
    return with_entries(matrix, abs(entries(matrix)))


def row_lengths(matrix: Matrix, units: Floats) -> Floats:
    """The Euclidean length of each row of matrix diag(units)."""
    return np.sqrt(with_entries(matrix, entries(matrix) ** 2) @ units**2)


def used_rows(matrix: Matrix) -> Mask:
    return matrix.any(axis=1) if is_dense(matrix) else np.bincount(matrix.indices, minlength=matrix.shape[0]) > 0


def times(left: Floats, matrix: Matrix, right: Floats) -> Matrix:
    """diag(left) matrix diag(right)."""
    if is_dense(matrix):
        return left[:, None] * matrix * right
    return with_entries(matrix, left.take(matrix.indices) * matrix.data * np.repeat(right, np.diff(matrix.indptr)))


def part(matrix: Matrix, rows: Mask, columns: Mask | None = None) -> Matrix:
    """The rows and columns that two masks choose."""
    columns = np.ones(matrix.shape[1], bool) if columns is None else columns
    if rows.all() and columns.all():
        return matrix
    if is_dense(matrix):
        return matrix[rows] if columns.all() else matrix[rows].compress(columns, axis=1)
    chosen = np.flatnonzero(rows.take(matrix.indices) & np.repeat(columns, np.diff(matrix.indptr)))
    starts = np.searchsorted(chosen, matrix.indptr[np.append(columns, True)]).astype(np.int32)
    indices = (np.cumsum(rows, dtype=np.int32) - 1).take(matrix.indices.take(chosen))
    return sparse.csc_matrix((matrix.data.take(chosen), indices, starts), (np.count_nonzero(rows), len(starts) - 1))
