"""A native loop that solves the equations of a QP whose active constraints are known.

LAPACK would share a matrix of this size among threads, and on a busy machine they wait for each other ten times as
long as the work takes.
"""

from __future__ import annotations

from typing import Any

from loopwright.compiler.kernels.loops import LANES, Matrices, Matrix, Vector, Words, aligned_zeros, load, store
from loopwright.solvers.nlp.kernel import loops, multiply

DEPENDENT = 1e-5  # the sine of the angle between a constraint and the span of those before it


def workspace(unknowns: int) -> Any:
    """The upper triangle and the right side, in strips of LANES columns; and two more strips."""
    return aligned_zeros(unknowns // LANES + 3, max(unknowns, LANES), LANES)


@loops.entry
def solve_equations(hessian: Matrix, free: Words, rows: Matrix, give: Vector, strips: Matrices, side: Vector) -> int:
    """Overwrites `side` with the solution of [[H, C'], [C, -diag(give)]] v = side, by LDL' without pivoting.

    H and C are the parts of `hessian` and `rows` that belong to the `free` variables. Gives 1 if H is not positive
    definite or the rows are dependent, and otherwise 0.
    """
    n, size = len(free), len(side)
    for i in range(n):
        for j in range(i, n):
            strips[j // LANES, i, j % LANES] = hessian[free[i], free[j]]
    for j in range(n, size):
        for i in range(n):
            strips[j // LANES, i, j % LANES] = rows[j - n, free[i]]
        strips[j // LANES, j, j % LANES] = -give[j - n]
    right = strips[size // LANES]
    for i in range(size):
        right[i, size % LANES] = side[i]

    for first in range(0, size, LANES):
        _eliminate(strips, first, min(LANES, size - first))
    for j in range(size):
        column, lane = strips[j // LANES], j % LANES
        length = give[j - n] if j >= n else 0.0  # the square of that of the row, in the metric of H
        for i in range(n if j >= n else 0):
            length += column[i, lane] ** 2 / _pivot(strips, i)
        if not (column[j, lane] > 0 if j < n else -column[j, lane] > DEPENDENT**2 * length):
            return 1

    for j in range(size):
        side[j] = right[j, size % LANES]
    for j in range(size - 1, -1, -1):
        column, value = strips[j // LANES], side[j] / _pivot(strips, j)
        side[j] = value
        for i in range(j):
            side[i] -= column[i, j % LANES] * value
    return 0


@loops.inner
def _eliminate(strips: Any, first: int, count: int) -> None:
    """Subtracts from `count` rows, from `first` on, the multiples of the rows above that clear their lower triangle."""
    own, factors, sums = strips[first // LANES], strips[len(strips) - 2], strips[len(strips) - 1]
    for i in range(first):
        store(factors, i, 0, (-1.0 / _pivot(strips, i)) * load(own, i, 0))
    for place in range(first // LANES, len(strips) - 2):
        strip = strips[place]
        multiply(factors[:first, :count].T, strip, sums)
        for j in range(count):
            row = load(strip, first + j, 0) + load(sums, j, 0)
            for i in range(j):
                row += (-own[first + i, j] / own[first + i, i]) * load(strip, first + i, 0)
            store(strip, first + j, 0, row)


@loops.inner
def _pivot(strips: Any, i: int) -> Any:
    return strips[i // LANES, i, i % LANES]
