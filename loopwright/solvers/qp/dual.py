"""The shortest v with lower <= M v <= upper, by a dual active-set method in the scheduler's subset of Python.

It is Goldfarb and Idnani's method for a Hessian that is the identity. v is always the shortest vector on the bounds of
the active rows. The most violated row joins them, and any row whose multiplier would change sign on the way leaves.
The active rows are kept as a QR factorization, which does not square their condition number. That does not depend on
the bounds, so each solve starts from where the last one ended.

No verdict rests on the factorization: an optimum is checked against M itself, and infeasibility needs a combination of
rows that no v can meet. What cannot be shown either way is UNSURE.
"""

from __future__ import annotations

import math

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.scheduler.native import Doubles, Longs, Struct, add_scaled, copy, native, shift, struct

OPTIMAL, INFEASIBLE, UNSURE = 0, 2, 3

SLIPPAGE = 100  # how many tolerances an answer may be off, since a solver only aims at one
ROUNDING = 1e-14  # of a sum, relative to its terms
DEPENDENT = 1e-13  # a row of which no more than this share is new is a combination of the active ones
# Lengths of v, in units of the distance to the furthest single bound. Rounding in M can decide those in between.
FURTHEST, UNREACHABLE = 1e8, 1e11


@struct
class ActiveSet(Struct):
    """One problem with n variables and m rows, and what lasts from one solve to the next."""

    n: int
    m: int
    stride: int  # one more than the number of rows that can be active
    n_active: int
    iterations: int  # of the last solve
    most_iterations: int
    tolerance: float  # the violation that counts as none, in the units of the rows
    columns: Doubles  # M, column after column
    norms: Doubles  # of the rows
    lower: Doubles
    upper: Doubles
    v: Doubles
    values: Doubles  # M v
    sides: Doubles  # for each row: 1 if it is active at its lower bound, -1 at its upper one, and else 0
    active: Longs  # the active rows, which the rest of these follow
    multipliers: Doubles  # v is the sum of the active rows times these
    shares: Doubles  # likewise for the part of a new row that the active ones span
    coordinates: Doubles  # of v in the basis
    basis: Doubles  # Q, a vector after the other
    triangle: Doubles  # R, column after column

    def set_up(self, columns: Floats, tolerance: float) -> None:
        """columns: the transpose of M. The bounds are still to be filled in, or pointed at."""
        (n, m), stride = columns.shape, min(columns.shape) + 1
        self.n, self.m, self.stride, self.tolerance = n, m, stride, tolerance
        self.most_iterations = 1000 + 10 * (n + m)
        self.point(columns=columns, norms=np.sqrt(np.einsum("ij,ij->j", columns, columns)))
        self.allocate(lower=m, upper=m, v=n, values=m, sides=m, multipliers=stride, shares=stride)
        self.allocate(coordinates=stride, basis=stride * n, triangle=stride * stride)
        self.allocate(np.int64, active=stride)


@native
def dot(a: Doubles, b: Doubles, n: int) -> float:
    """Four sums at a time keep the processor busy."""
    first = second = third = fourth = 0.0
    for quarter in range(n // 4):
        i = 4 * quarter
        first += a[i] * b[i]
        second += a[i + 1] * b[i + 1]
        third += a[i + 2] * b[i + 2]
        fourth += a[i + 3] * b[i + 3]
    for i in range(n - n % 4, n):
        first += a[i] * b[i]
    return (first + second) + (third + fourth)


@native
def multiply(columns: Doubles, factors: Doubles, target: Doubles, n_rows: int, n_columns: int) -> None:
    """target = matrix @ factors, for a matrix that is given column after column."""
    for i in range(n_rows):
        target[i] = 0.0
    for quarter in range(n_columns // 4):
        j = 4 * quarter
        a, b, c, d = factors[j], factors[j + 1], factors[j + 2], factors[j + 3]
        four = shift(columns, j * n_rows)
        for i in range(n_rows):
            target[i] += (a * four[i] + b * four[n_rows + i]) + (c * four[2 * n_rows + i] + d * four[3 * n_rows + i])
    for j in range(n_columns - n_columns % 4, n_columns):
        add_scaled(target, factors[j], shift(columns, j * n_rows), n_rows)


@native
def _divide(qp: ActiveSet, values: Doubles) -> None:
    """values = R^-1 values."""
    for j in range(qp.n_active - 1, -1, -1):
        column = shift(qp.triangle, j * qp.stride)
        values[j] /= column[j]
        add_scaled(values, -values[j], column, j)


@native
def _leave(qp: ActiveSet, place: int) -> None:
    """Takes out an active row. Each later column of R moves forward, and a rotation clears its last entry."""
    qp.sides[qp.active[place]] = 0.0
    qp.n_active -= 1
    for j in range(place, qp.n_active):
        qp.active[j], qp.multipliers[j] = qp.active[j + 1], qp.multipliers[j + 1]
        copy(shift(qp.triangle, (j + 1) * qp.stride), shift(qp.triangle, j * qp.stride), j + 2)
    for j in range(place, qp.n_active):
        a, b = qp.triangle[j * qp.stride + j], qp.triangle[j * qp.stride + j + 1]
        length = math.sqrt(a * a + b * b)
        cosine, sine = a / length, b / length
        for k in range(j, qp.n_active):
            pair = shift(qp.triangle, k * qp.stride + j)
            pair[0], pair[1] = cosine * pair[0] + sine * pair[1], cosine * pair[1] - sine * pair[0]
        one, other = shift(qp.basis, j * qp.n), shift(qp.basis, (j + 1) * qp.n)
        for i in range(qp.n):
            one[i], other[i] = cosine * one[i] + sine * other[i], cosine * other[i] - sine * one[i]


@native
def _rest_on_active_rows(qp: ActiveSet) -> int:
    """Finds the coordinates and the multipliers anew, so that no error builds up. Gives the place of the row whose
    multiplier has the wrong sign by most, or -1."""
    for j in range(qp.n_active):
        row, column = qp.active[j], shift(qp.triangle, j * qp.stride)
        bound = qp.lower[row] if qp.sides[row] > 0.0 else qp.upper[row]
        if not abs(bound) < math.inf:
            return j
        qp.coordinates[j] = (bound - dot(column, qp.coordinates, j)) / column[j]
    copy(qp.coordinates, qp.multipliers, qp.n_active)
    _divide(qp, qp.multipliers)
    worst, least = -1, 0.0
    for j in range(qp.n_active):
        row = qp.active[j]
        if qp.lower[row] == qp.upper[row] and qp.sides[row] * qp.multipliers[j] < 0.0:
            qp.sides[row] = -qp.sides[row]
        push = qp.sides[row] * qp.multipliers[j] * qp.norms[row]
        if push < least:
            worst, least = j, push
    return worst


@native
def _split(qp: ActiveSet, row: int) -> float:
    """Splits a row into `shares` of the active ones and a remainder, whose length it gives. The remainder and the
    row's coordinates are left in the next places of Q and R."""
    k = qp.n_active
    remainder, column = shift(qp.basis, k * qp.n), shift(qp.triangle, k * qp.stride)
    for i in range(qp.n):
        remainder[i] = qp.columns[i * qp.m + row]
    for j in range(k):
        column[j] = 0.0
    length = qp.norms[row]
    for _ in range(2):  # where much of it cancels, a second pass restores the right angles
        for j in range(k):
            along = dot(shift(qp.basis, j * qp.n), remainder, qp.n)
            column[j] += along
            add_scaled(remainder, -along, shift(qp.basis, j * qp.n), qp.n)
        length = math.sqrt(dot(remainder, remainder, qp.n))
        if length > 0.7 * qp.norms[row]:
            break
    copy(column, qp.shares, k)
    _divide(qp, qp.shares)
    return length


@native
def _join(qp: ActiveSet, row: int, side: float, violation: float, distance: float) -> int:
    """Makes a violated row active, unless the active ones stand in its way. distance: the length of v."""
    while True:
        length, k = _split(qp, row), qp.n_active
        terms, weights = qp.norms[row], 1.0
        for j in range(k):
            terms += abs(qp.shares[j]) * qp.norms[qp.active[j]]
            weights += abs(qp.shares[j])
        is_new = length > DEPENDENT * terms and k < qp.n
        # The row's multiplier grows by `step`: until the row is met, or until another multiplier has fallen to zero.
        step, leaving = violation / (length * length) if is_new else math.inf, -1
        for j in range(k):
            other = qp.active[j]
            rate = side * qp.sides[other] * qp.shares[j]
            if rate * qp.norms[other] > ROUNDING * terms and qp.lower[other] != qp.upper[other]:
                room = max(qp.sides[other] * qp.multipliers[j], 0.0) / rate
                if room < step:
                    step, leaving = room, j
        if leaving < 0:
            break
        add_scaled(qp.multipliers, -side * step, qp.shares, k)
        violation -= step * length * length if is_new else 0.0
        _leave(qp, leaving)
    if not is_new:
        return INFEASIBLE if violation > qp.tolerance * weights + DEPENDENT * terms * distance else UNSURE
    for i in range(qp.n):
        qp.basis[k * qp.n + i] /= length
    qp.triangle[k * qp.stride + k] = length
    qp.active[k], qp.sides[row], qp.n_active = row, side, k + 1
    return OPTIMAL


@native
def _is_certain(qp: ActiveSet, distance: float) -> bool:
    """Whether v meets the Karush-Kuhn-Tucker conditions. The signs of the multipliers are known to be right."""
    for row in range(qp.m):
        allowed = SLIPPAGE * qp.tolerance + min(ROUNDING * qp.norms[row] * distance, 1e5 * qp.tolerance)
        low = qp.upper[row] if qp.sides[row] < 0.0 else qp.lower[row]
        high = qp.lower[row] if qp.sides[row] > 0.0 else qp.upper[row]
        if not low - allowed <= qp.values[row] <= high + allowed:
            return False
    terms = 0.0
    for j in range(qp.n_active):
        terms += abs(qp.multipliers[j]) * qp.norms[qp.active[j]]
    for i in range(qp.n):
        rest = qp.v[i]
        for j in range(qp.n_active):
            rest -= qp.multipliers[j] * qp.columns[i * qp.m + qp.active[j]]
        if not abs(rest) <= DEPENDENT * terms:
            return False
    return True


@native
def _iterate(qp: ActiveSet, scale: float) -> int:
    """scale: the distance to the furthest single bound."""
    tolerance = qp.tolerance
    for _ in range(qp.most_iterations):
        qp.iterations += 1
        wrong = _rest_on_active_rows(qp)
        if wrong >= 0:
            _leave(qp, wrong)
            continue
        multiply(qp.basis, qp.coordinates, qp.v, qp.n, qp.n_active)
        distance = math.sqrt(dot(qp.v, qp.v, qp.n))
        if distance > UNREACHABLE * scale:  # no feasible v is shorter, unless it makes use of the tolerance
            weights = 0.0
            for j in range(qp.n_active):
                weights += abs(qp.multipliers[j])
            return INFEASIBLE if distance * distance > 2 * qp.tolerance * weights else UNSURE
        multiply(qp.columns, qp.v, qp.values, qp.m, qp.n)
        worst, violation, furthest = -1, 0.0, 0.1 * ROUNDING * distance
        for row in range(qp.m):
            miss = max(qp.lower[row] - qp.values[row], qp.values[row] - qp.upper[row])
            if miss > tolerance and miss > furthest * qp.norms[row] and qp.sides[row] == 0.0:
                worst, violation, furthest = row, miss, miss / qp.norms[row]
        if worst < 0:
            return OPTIMAL if distance <= FURTHEST * scale and _is_certain(qp, distance) else UNSURE
        status = _join(qp, worst, 1.0 if qp.values[worst] < qp.lower[worst] else -1.0, violation, distance)
        if status == UNSURE and violation < SLIPPAGE * qp.tolerance:  # the bounds conflict, but by next to nothing
            tolerance = 1.5 * violation
        elif status != OPTIMAL:
            return status
    return UNSURE


@native
def forget(qp: ActiveSet) -> None:
    """Has the next solve start afresh, as it must if M has changed."""
    for j in range(qp.n_active):
        qp.sides[qp.active[j]] = 0.0
    qp.n_active = 0


@native
def nearest(qp: ActiveSet) -> int:
    """Solves for the present bounds, and gives the status. The answer is in `v`."""
    scale, qp.iterations = 0.0, 0
    for row in range(qp.m):
        miss = max(qp.lower[row], -qp.upper[row])
        if qp.lower[row] - qp.upper[row] > 2 * qp.tolerance or (miss > qp.tolerance and qp.norms[row] == 0.0):
            return INFEASIBLE
        if miss > scale * qp.norms[row] and qp.norms[row] > 0.0:
            scale = miss / qp.norms[row]
    while True:
        was_warm = qp.n_active > 0
        status = _iterate(qp, scale)
        if status != UNSURE:
            return status
        forget(qp)
        if not was_warm:
            return UNSURE
