"""LU factors: dense with partial pivoting, or sparse on a pattern that `sparsity` worked out beforehand."""

from __future__ import annotations

from loopwright.solvers.scheduler.native import Doubles, Longs, add_scaled, native, shift
from loopwright.solvers.scheduler.state import Linear

UNBLOCKED_UP_TO = 32  # rows. A larger matrix is passed over once for every four pivots, since it outgrows the cache


@native
def _factor_columns(a: Doubles, pivots: Longs, n: int, first: int, end: int) -> bool:
    """Eliminates in these columns. Those after them only get the exchanges of rows."""
    for k in range(first, end):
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
                for j in range(k + 1, end):
                    row[j] -= multiple * top[j]
    return True


@native
def _subtract_four(row: Doubles, multiples: Doubles, rows: Doubles, stride: int, width: int) -> None:
    m0, m1, m2, m3 = multiples[0], multiples[1], multiples[2], multiples[3]
    r1, r2, r3 = shift(rows, stride), shift(rows, 2 * stride), shift(rows, 3 * stride)
    if m0 != 0.0 or m1 != 0.0 or m2 != 0.0 or m3 != 0.0:
        for j in range(width):
            row[j] = row[j] - m0 * rows[j] - m1 * r1[j] - m2 * r2[j] - m3 * r3[j]


@native
def factor_dense(a: Doubles, pivots: Longs, n: int) -> bool:
    """In place, with the reciprocals of the pivots on the diagonal. False if the matrix is singular."""
    first = 0
    while n - first > UNBLOCKED_UP_TO:
        end = first + 4
        if not _factor_columns(a, pivots, n, first, end):
            return False
        for i in range(first + 1, end):
            for k in range(first, i):
                add_scaled(shift(a, i * n + end), -a[i * n + k], shift(a, k * n + end), n - end)
        for i in range(end, n):
            _subtract_four(shift(a, i * n + end), shift(a, i * n + first), shift(a, first * n + end), n, n - end)
        first = end
    return _factor_columns(a, pivots, n, first, n)


@native
def _less_products(total: float, a: Doubles, b: Doubles, count: int) -> float:
    """total - a @ b. A long sum is taken in four parts, so that no addition waits for the last."""
    done = count - count % 4 if count >= UNBLOCKED_UP_TO else 0
    if done:
        s0 = s1 = s2 = s3 = 0.0
        for k in range(done // 4):
            p, q = shift(a, 4 * k), shift(b, 4 * k)
            s0, s1, s2, s3 = s0 + p[0] * q[0], s1 + p[1] * q[1], s2 + p[2] * q[2], s3 + p[3] * q[3]
        total -= (s0 + s1) + (s2 + s3)
    for j in range(done, count):
        total -= a[j] * b[j]
    return total


@native
def solve_dense(a: Doubles, pivots: Longs, n: int, b: Doubles) -> None:
    for i in range(n):
        total = b[pivots[i]]
        b[pivots[i]] = b[i]
        b[i] = _less_products(total, shift(a, i * n), b, i)
    for i in range(n - 1, -1, -1):
        b[i] = _less_products(b[i], shift(a, i * n + i + 1), shift(b, i + 1), n - i - 1) * a[i * n + i]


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
