"""LU factors: dense with partial pivoting, or sparse on a pattern that `sparsity` worked out beforehand."""

from __future__ import annotations

from loopwright.solvers.scheduler.native import Doubles, Longs, native, shift
from loopwright.solvers.scheduler.state import Linear


@native
def factor_dense(a: Doubles, pivots: Longs, n: int) -> bool:
    """In place, with the reciprocals of the pivots on the diagonal. False if the matrix is singular."""
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(a[i * n + k]) > abs(a[best * n + k]):
                best = i
        pivots[k] = best
        top = shift(a, k * n)
        if best != k:
            for j in range(n):
                top[j], a[best * n + j] = a[best * n + j], top[j]
        if not abs(top[k]) > 0.0:
            return False
        top[k] = 1.0 / top[k]
        for i in range(k + 1, n):
            row = shift(a, i * n)
            multiple = row[k] = row[k] * top[k]
            if multiple != 0.0:
                for j in range(k + 1, n):
                    row[j] -= multiple * top[j]
    return True


@native
def solve_dense(a: Doubles, pivots: Longs, n: int, b: Doubles) -> None:
    for i in range(n):
        total = b[pivots[i]]
        b[pivots[i]] = b[i]
        for j in range(i):
            total -= a[i * n + j] * b[j]
        b[i] = total
    for i in range(n - 1, -1, -1):
        total = b[i]
        for j in range(i + 1, n):
            total -= a[i * n + j] * b[j]
        b[i] = total * a[i * n + i]


@native
def _factor_sparse(linear: Linear, n: int) -> bool:
    """Row by row, without pivoting. A poor pivot spoils the step, and a shorter one has a heavier diagonal."""
    a, starts, indices, diagonal, work = linear.factors, linear.starts, linear.indices, linear.diagonal, linear.work
    for i in range(n):
        for p in range(starts[i], starts[i + 1]):
            work[indices[p]] = a[p]
        for p in range(starts[i], diagonal[i]):
            k = indices[p]
            multiple = work[k] = work[k] * a[diagonal[k]]
            if multiple != 0.0:
                for q in range(diagonal[k] + 1, starts[k + 1]):
                    work[indices[q]] -= multiple * a[q]
        for p in range(starts[i], starts[i + 1]):
            a[p] = work[indices[p]]
        if not abs(a[diagonal[i]]) > 0.0:
            return False
        a[diagonal[i]] = 1.0 / a[diagonal[i]]
    return True


@native
def factor(linear: Linear, n: int, on_diagonal: float) -> bool:
    """Factors on_diagonal * I - J, with its rows weighted if pivots are to be chosen."""
    a = linear.factors
    for p in range(linear.size):
        a[p] = 0.0
    for p in range(linear.n_state_entries):
        a[linear.places[p]] = -linear.entries[p]
    for i in range(n):
        a[linear.diagonal[i]] += on_diagonal
    if linear.sparse:
        return _factor_sparse(linear, n)
    for i in range(n):
        for j in range(n):
            a[i * n + j] *= linear.weights[i]
    return factor_dense(a, linear.order, n)


@native
def solve(linear: Linear, n: int, b: Doubles) -> None:
    if not linear.sparse:
        for i in range(n):
            b[i] *= linear.weights[i]
        solve_dense(linear.factors, linear.order, n, b)
        return
    a, starts, indices, diagonal, work, order = (
        linear.factors,
        linear.starts,
        linear.indices,
        linear.diagonal,
        linear.work,
        linear.order,
    )
    for i in range(n):
        total = b[order[i]]
        for p in range(starts[i], diagonal[i]):
            total -= a[p] * work[indices[p]]
        work[i] = total
    for i in range(n - 1, -1, -1):
        total = work[i]
        for p in range(diagonal[i] + 1, starts[i + 1]):
            total -= a[p] * work[indices[p]]
        work[i] = b[order[i]] = total * a[diagonal[i]]
