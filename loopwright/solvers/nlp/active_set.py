"""Solving a strictly convex QP, quickly if it is nearly known which bounds hold it back.

From one SQP iteration or tick to the next that hardly changes, so a guess is corrected, all bounds at once, until
the conditions for the optimum hold: the primal-dual active set method. It can cycle, and it stops at dependent
constraints; a dual method that takes one bound at a time then solves the problem from the start.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.nlp import factoring
from loopwright.solvers.qp.least_distance import LeastDistance

GUESSES = 15
TOLERANCE = 1e-10  # the violation that counts as none


class QP(NamedTuple):
    """minimize x' hessian x / 2 + gradient' x, with lower <= (x, rows @ x) <= upper.

    give: for each of the rows, by how much it may miss its bound for each unit of its multiplier; 0 if it is hard.
    magnitude: the size of the entries of the Hessian and the gradient.
    """

    hessian: Floats
    gradient: Floats
    magnitude: float
    rows: Floats
    give: Floats
    lower: Floats
    upper: Floats


def solve(qp: QP, sides: Floats) -> tuple[Floats, Floats] | None:
    """The optimum and the multipliers of the bounds, positive at an upper one. None if the bounds cannot be met.

    sides: the guess. For each bounded value, 1 if it is at its upper bound, -1 at its lower, and otherwise 0.
    """
    tried: list[Floats] = []
    while len(tried) < GUESSES:
        tried.append(sides)
        if (answer := _on_sides(qp, sides)) is None:
            break
        x, multipliers = answer
        misses = _misses(qp, x)
        is_wrong = np.where(sides, (sides * multipliers < 0) & (qp.lower < qp.upper), misses != 0)
        if not is_wrong.any():
            return answer
        sides = np.where(is_wrong, np.where(sides, 0.0, misses), sides)
    return _from_the_start(qp, np.any([sides, *tried], axis=0))


def is_positive_definite(hessian: Floats) -> bool:
    n = len(hessian)
    no_rows = np.zeros((0, n)), np.zeros(0)
    return not factoring.solve_equations(hessian, np.arange(n), *no_rows, factoring.workspace(n), np.zeros(n))


def _misses(qp: QP, x: Floats) -> Floats:
    """1 for each value above its bounds, and -1 for each below."""
    values = np.concatenate([x, qp.rows @ x]) if len(qp.rows) else x
    return np.where(values <= qp.upper + TOLERANCE, -1.0 * (values < qp.lower - TOLERANCE), 1.0)


def _on_sides(qp: QP, sides: Any) -> tuple[Floats, Floats] | None:
    """The optimum with those bounds as equations, and no others. None if they are dependent."""
    n, multipliers = len(qp.gradient), np.zeros(len(sides))
    targets = np.where(sides > 0, qp.upper, qp.lower)
    x, free, active = np.where(sides[:n], targets[:n], 0.0), (sides[:n] == 0).nonzero()[0], sides[n:].nonzero()[0]
    rows, give, targets = qp.rows[active], qp.give[active], targets[n + active]
    unknowns = np.concatenate([-(qp.gradient + qp.hessian @ x)[free], targets - rows @ x])
    if factoring.solve_equations(qp.hessian, free, rows, give, factoring.workspace(len(unknowns)), unknowns):
        return None
    x[free], prices = unknowns[: len(free)], unknowns[len(free) :]
    if len(active) and not abs(rows @ x - give * prices - targets).max() <= TOLERANCE:
        return None
    multipliers[:n] = np.where(sides[:n], -(qp.gradient + qp.hessian @ x + prices @ rows), 0.0)
    multipliers[n + active] = prices
    return x, multipliers


def _from_the_start(qp: QP, suspects: Any) -> tuple[Floats, Floats] | None:
    """A soft bound costs the dual method a variable, so it is left out unless it is suspected or proves missed."""
    n = len(qp.gradient)
    kept = suspects | np.concatenate([np.ones(n, bool), qp.give == 0])
    while True:
        part = qp._replace(rows=qp.rows[kept[n:]], give=qp.give[kept[n:]], lower=qp.lower[kept], upper=qp.upper[kept])
        if (answer := _by_least_distance(part)) is None:
            return None
        x, multipliers = answer[0], np.zeros(len(kept))
        multipliers[kept] = answer[1]
        if not (missed := ~kept & (_misses(qp, x) != 0)).any():
            return x, multipliers
        kept |= missed


def _by_least_distance(qp: QP) -> tuple[Floats, Floats] | None:
    """With x = free + whiten @ v the cost is |v|² / 2, and each soft bound adds an entry to v."""
    n, soft = len(qp.gradient), np.flatnonzero(qp.give)
    whiten = lapack.dtrtri(lapack.dpotrf(qp.hessian / qp.magnitude)[0])[0]
    free = -whiten @ (qp.gradient @ whiten) / qp.magnitude
    reached, matrix = np.concatenate([free, qp.rows @ free]), np.zeros((len(qp.lower), n + len(soft)))
    matrix[:n, :n], matrix[n:, :n] = whiten, qp.rows @ whiten
    matrix[n + soft, n + np.arange(len(soft))] = np.sqrt(qp.magnitude * qp.give[soft])
    status, v, multipliers = LeastDistance(matrix, tolerance=TOLERANCE).solve(qp.lower - reached, qp.upper - reached)
    return (free + whiten @ v[:n], qp.magnitude * multipliers) if status == "optimal" else None
