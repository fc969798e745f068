"""A quadratic program as its solvers receive it, and what can be said of it without solving it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from loopwright.compiler.tracing.graph import Floats

ACCURACY = 1e-9  # of the optimality conditions, relative to the size of their terms

Mask = NDArray[np.bool_]
Matrix = Any  # a NumPy array or a SciPy csc_matrix, which is what PIQP takes
Solution = tuple[Floats, Floats]  # x, and the multipliers: those of the rows, then those of the bounds
Verdict = tuple[str, Solution | None]  # a status, and the solution if that is "optimal"


class Program(NamedTuple):
    """minimise x'Hx/2 + f'x subject to A x <= b, Aeq x = beq and lb <= x <= ub. H need not be symmetric."""

    H: Matrix
    f: Floats
    A: Matrix
    b: Floats
    Aeq: Matrix
    beq: Floats
    lb: Floats
    ub: Floats


def is_dense(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray)


def dense(matrix: Matrix) -> Floats:
    return matrix if is_dense(matrix) else matrix.toarray()


def entries(matrix: Matrix) -> Floats:
    return matrix if is_dense(matrix) else matrix.data


def evident_status(program: Program) -> str | None:
    """The status "invalid" or "infeasible", if one number or one pair of bounds shows it."""
    H, f, A, b, Aeq, beq, lb, ub = program
    if np.isnan(np.concatenate([b, beq, lb, ub])).any() or not all(
        np.isfinite(entries(M)).all() for M in (H, f, A, Aeq)
    ):
        return "invalid"
    if (lb > ub).any() or (np.concatenate([-b, abs(beq), lb, -ub]) == np.inf).any():
        return "infeasible"
    return None


def without_rounding(program: Program) -> Program | None:
    """The program with what looks like rounding error taken out of its bounds and right-hand sides, if there is any.

    The solvers forgive a violation that is small beside the terms of its row. That leaves bounds that cross, and
    sides such as 0.3 - 0.1 - 0.2, which were meant to be zero and are small only beside the other data.
    """
    H, f, _, b, _, beq, lb, ub = program
    given = np.concatenate([b, beq, lb, ub])
    sizes = abs(given)
    # Up to 1e-9, most of the sides set the scale, or else most of the unconstrained x. A larger number is more
    # likely meant, so it must be lost in the last digit of every side well above it.
    typical = np.fmax(_larger(sizes, sizes, 0.2), _larger(sizes, abs(f / H.diagonal()), 0.2))
    noise = (sizes <= np.minimum(1e-12 * typical, 1e-9)) | (sizes <= np.minimum(1e-15 * _larger(sizes, sizes, 0), 1e-3))
    sides = np.where(noise, 0.0, given)
    b, beq, lb, ub = np.split(sides, np.cumsum([len(b), len(beq), len(lb)]))
    crossed = (lb > ub) & np.isfinite(lb - ub) & (lb - ub <= 1e-12 * abs(ub))
    if not crossed.any() and (sides == given).all():
        return None
    return program._replace(b=b, beq=beq, lb=np.where(crossed, ub, lb), ub=ub)


def _larger(sizes: Floats, others: Floats, quantile: float) -> Floats:
    """For each size, that quantile of the others that are over 1,000 times as large; 0 if there are none."""
    others = np.sort(others[np.isfinite(others)])
    first = np.searchsorted(others, 1e3 * sizes, side="right")
    return np.append(others, 0.0)[first + (quantile * (len(others) - first)).astype(int)]
