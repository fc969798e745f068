"""A bounded least-squares problem that is solved again and again for new parameters, as in predictive control."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.qp.least_distance import NEGLIGIBLE, LeastDistance, QPSolver
from loopwright.solvers.qp.priorities import GIVE, give_way

TOLERANCE = 1e-10  # of a constraint, relative to its `size`


class Constraint(NamedTuple):
    """lower <= values <= upper, for one signal at several times. All three are rows that multiply (z, p).

    The bounds depend on p alone. A side without a bound has inf in the column of a parameter that is always 1.

    size: a typical distance to the bounds, which sets the tolerance.
    soft: the weight of each squared violation, or inf if there must be none.
    rank: for `relaxed`, the rank of all its rows or of each, as in `give_way`.
    steps: the step of the horizon that each row belongs to.
    """

    values: Floats
    lower: Floats
    upper: Floats
    size: float = 1.0
    soft: float = np.inf
    rank: Any = 0.0
    steps: Any = None


def bound_size(lower: float, upper: float, point: float) -> float:
    """The `size` for a signal with these bounds on its deviation from an operating point."""
    distances = [abs(bound) for bound in (lower, upper) if 1e-4 * abs(point) < abs(bound) < 1e12]
    return min(distances, default=1e-2 * abs(point) or 1.0)


class ParametricLeastSquares:
    """minimise |residuals (z, p)|^2 over z, subject to the constraints, and give outputs (z, p).

    A QR factorization, which does not square the condition number as a Hessian would, writes z as its
    unconstrained optimum plus R^-1 v. The cost is then the unconstrained one plus |v|^2. So one product with p
    gives the answer if no bound is in the way, and the bounds of a least-distance problem if one is.
    Variables that the cost leaves open stay at zero as far as the constraints allow.

    It is constant. What lasts from one solve to the next is kept in the object that `solver` returns.
    """

    def __init__(self, n_variables: int, residuals: Floats, constraints: Sequence[Constraint], outputs: Floats) -> None:
        from scipy.linalg import solve_triangular

        n = n_variables
        triangle = _triangle(residuals, n)
        values, lower, upper, slack = _stacked(constraints, n, outputs.shape[1])
        both = np.vstack([outputs, values])
        by_v = solve_triangular(triangle[:n, :n], both[:, :n].T, trans="T").T
        by_p = both[:, n:] - by_v @ triangle[:n, n:]
        # A soft row gets a variable of its own: its violation, times the root of its weight.
        soft = np.flatnonzero(slack)
        M = np.hstack([by_v[len(outputs) :], np.zeros((len(slack), len(soft)))])
        M[soft, n + np.arange(len(soft))] = slack[soft]
        norms = np.linalg.norm(M, axis=1)
        free = norms > 0  # the other rows are beyond the reach of z, as within a dead time
        self._unit = 1 / float(np.median(norms[free])) if free.any() else 1.0  # of v; DAQP expects rows near 1
        self._M = M[free] * self._unit
        self._ranks, self._fixed_ranks = (ranks_of(constraints)[rows] for rows in (free, ~free))
        self._correction = np.hstack([by_v[: len(outputs)], np.zeros((len(outputs), len(soft)))]) * self._unit

        above, below = upper - by_p[len(outputs) :], by_p[len(outputs) :] - lower
        parts = [by_p[: len(outputs)], triangle[n:, n:], above[free], below[free], above[~free], below[~free]]
        self._gain = np.asfortranarray(np.vstack(parts))
        ends = np.cumsum([0, *map(len, parts)]).tolist()
        self._outputs, self._residuals, self._above, self._below = map(slice, ends[:4], ends[1:5])
        self._margins = slice(ends[2], None) if len(slack) else None
        self._fixed = slice(ends[4], None) if not free.all() else None

    def solver(self, name: QPSolver) -> LeastDistance:
        return LeastDistance(self._M, name, TOLERANCE)

    def solve(self, p: Floats, solver: LeastDistance) -> tuple[str, Floats, float, bool]:
        """The status, the outputs, the cost, and whether the constraints mattered."""
        if not math.isfinite(p.dot(p)):
            return "invalid", p, math.inf, False
        stack = self._gain.dot(p)
        outputs, residuals = stack[self._outputs], stack[self._residuals]
        cost = residuals.dot(residuals)
        if self._margins is None or (margins := stack[self._margins])[margins.argmin()] >= 0:
            return "optimal", outputs, cost, False
        if self._fixed is not None and stack[self._fixed].min() < -100 * TOLERANCE:
            return "infeasible", outputs, cost, True
        status, v, _ = solver.solve(-stack[self._below], stack[self._above])
        return status, outputs + self._correction.dot(v), cost + self._unit**2 * v.dot(v), True

    def unconstrained(self, p: Floats) -> Floats:
        """The outputs for each column of p, whatever the constraints."""
        return self._gain[self._outputs] @ p

    def relaxed(self, p: Floats, name: QPSolver) -> tuple[Floats, float] | None:
        """The outputs and the cost when the constraints give way by rank; None if even that is not enough."""
        stack, n = self._gain.dot(p), self._M.shape[1]
        if (
            self._fixed is not None
            and (stack[self._fixed][np.tile(self._fixed_ranks, 2) == 0] < -100 * TOLERANCE).any()
        ):
            return None

        def solve(rank: float, lower: Floats, upper: Floats) -> tuple[str, Floats, Floats]:
            rows = self._ranks <= rank
            own = np.flatnonzero(self._ranks[rows] == rank)
            slack = np.zeros((rows.sum(), len(own)))
            slack[own, np.arange(len(own))] = (
                GIVE * np.median(np.linalg.norm(self._M[rows][own], axis=1)) if len(own) else 0
            )
            status, v, _ = LeastDistance(np.hstack([self._M[rows], slack]), name, TOLERANCE).solve(
                lower[rows], upper[rows]
            )
            return status, v[:n], self._M @ v[:n]

        bounds = -stack[self._below], stack[self._above]
        if self._ranks.any():
            v = give_way(self._ranks, *bounds, solve)
        else:
            status, answer, _ = solve(1.0, *bounds)
            v = answer if status == "optimal" else None
        if v is None:
            return None
        residuals = stack[self._residuals]
        return stack[self._outputs] + self._correction.dot(v), residuals.dot(residuals) + self._unit**2 * v.dot(v)


def ranks_of(constraints: Sequence[Constraint]) -> Floats:
    """That of each row. A soft one gives way as it is."""
    ranks = [np.zeros(len(c.values)) + c.rank * (c.soft == np.inf) for c in constraints]
    return np.concatenate([np.zeros(0), *ranks])


def _triangle(residuals: Floats, n: int) -> Floats:
    """The R of a QR factorization, after adding a faint cost on any variables that the residuals leave open."""
    from scipy.linalg import qr

    padded = np.vstack([residuals, np.zeros((max(n - len(residuals), 0), residuals.shape[1]))])
    triangle = np.asarray(np.linalg.qr(padded, mode="r"))
    sizes = np.linalg.norm(triangle[:n, :n], axis=0)
    sizes[sizes <= 1e-3 * NEGLIGIBLE * sizes.max()] = sizes.max() or 1.0
    if (abs(np.diag(triangle)[:n]) > NEGLIGIBLE * sizes).all():
        return triangle
    pivoted, order = qr(triangle[:n, :n] / sizes, mode="r", pivoting=True)
    undecided = order[abs(np.diag(pivoted)) <= NEGLIGIBLE]
    faint = 1e-6 * sizes[undecided, None] * np.eye(n, residuals.shape[1])[undecided]
    return np.asarray(np.linalg.qr(np.vstack([triangle, faint]), mode="r"))


def _stacked(constraints: Sequence[Constraint], n: int, width: int) -> tuple[Floats, Floats, Floats, Floats]:
    """All rows in units of their size: the values, the two bounds (by p alone), and the factor of their slack."""
    values, bounds, slack = [np.zeros((0, width))], [np.zeros((2, 0, width - n))], [np.zeros(0)]
    for constraint in constraints:
        rows = constraint.values / constraint.size
        reach = abs(rows[:, :n]).max(axis=1)
        rows[reach <= 1e-3 * NEGLIGIBLE * reach.max(), :n] = 0
        values.append(rows)
        sides = [np.broadcast_to(side, rows.shape)[:, n:] for side in (constraint.lower, constraint.upper)]
        bounds.append(np.array(sides) / constraint.size)
        slack.append(np.full(len(rows), constraint.soft**-0.5 / constraint.size))
    lower, upper = np.concatenate(bounds, axis=1)
    return np.vstack(values), lower, upper, np.concatenate(slack)
