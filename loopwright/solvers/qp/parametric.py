"""A bounded least-squares problem that is solved again and again for new parameters, as in predictive control."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.compiler.tracing.linking import Linker
from loopwright.solvers.qp.dual import INFEASIBLE, OPTIMAL, UNSURE
from loopwright.solvers.qp.least_distance import NEGLIGIBLE, LeastDistance, QPSolver
from loopwright.solvers.qp.priorities import GIVE
from loopwright.solvers.qp.repeated import Repeated

TOLERANCE = 1e-10  # of a constraint, relative to its `size`


class Constraint(NamedTuple):
    """lower <= values <= upper, for one signal at several times. All three are rows that multiply (z, p).

    The bounds depend on p alone. A side without a bound has inf in the column of a parameter that is always 1.

    size: a typical distance to the bounds, which sets the tolerance.
    soft: the weight of each squared violation, or inf if there must be none.
    rank: for when the bounds cannot all be met, the rank of all its rows or of each, as in `give_way`.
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

    It only holds matrices, which the native code in `repeated` uses like this:

    gain: times p, the outputs and the residuals without the bounds, then a lower and an upper bound for each row.
    rows: v is the shortest vector for which rows @ v is within those. Any further bounds are beyond the reach of z, as
        within a dead time, and must hold as they are.
    ranks: of all those bounds.
    correction: times v, the change of the outputs. The cost grows by |unit v|^2.
    imposed: times (w, p), the outputs and the residuals for the z that gives the rows of `inputs` the values w.
        Those must be lower triangular in z. Without `inputs` it takes p alone, and z is zero.
    """

    def __init__(
        self,
        n_variables: int,
        residuals: Floats,
        constraints: Sequence[Constraint],
        outputs: Floats,
        inputs: Floats | None = None,
    ) -> None:
        from scipy.linalg import solve_triangular

        n, self.n_outputs = n_variables, len(outputs)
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
        free = norms > 0
        self.unit = 1 / float(np.median(norms[free])) if free.any() else 1.0  # DAQP expects rows near 1
        self.rows = M[free] * self.unit
        self.correction = np.hstack([by_v[: len(outputs)], np.zeros((len(outputs), len(soft)))]) * self.unit
        if len(self.rows) < M.shape[1]:  # v is a combination of the rows, so it needs no more entries than they are
            basis, upright = np.linalg.qr(self.rows.T)
            self.rows, self.correction = upright.T, self.correction @ basis

        order = np.argsort(~free, kind="stable")
        sides = [(side - by_p[len(outputs) :])[order] for side in (lower, upper)]
        self.gain = np.vstack([by_p[: len(outputs)], triangle[n:, n:], *sides])
        self.ranks, self.n_residuals = ranks_of(constraints)[order], len(triangle) - n

        by_z, self.imposed = np.hsplit(np.vstack([outputs, triangle]), [n])
        if inputs is not None:
            with np.errstate(all="ignore"):  # an unstable plant may outgrow the arithmetic while its inputs are held
                by_w = solve_triangular(inputs[:, :n], by_z.T, trans="T", lower=True, check_finite=False).T
                self.imposed = np.nan_to_num(np.hstack([by_w, self.imposed - by_w @ inputs[:, n:]]))

    def unconstrained(self, p: Floats) -> Floats:
        """The outputs for each column of p, whatever the constraints."""
        return self.gain[: self.n_outputs] @ p

    def tables(self, relaxes: bool) -> dict[str, Any]:
        """What `set_up` needs: counts, and matrices column after column. relaxes: whether bounds may give way."""
        ranks, norms = self.ranks[: len(self.rows)], np.linalg.norm(self.rows, axis=1)
        levels, gives = np.unique(ranks[ranks > 0]), np.zeros(len(ranks))
        for level in levels:
            gives[ranks == level] = GIVE * np.median(norms[ranks == level])
        levels = levels if len(levels) else np.ones(1)  # the rows that are beyond reach can still be let go
        counts = {"n_outputs": self.n_outputs, "n_residuals": self.n_residuals, "n_bounds": len(self.ranks)}
        counts |= {
            "n_parameters": self.gain.shape[1],
            "n_imposed": len(self.imposed),
            "n_levels": len(levels) * relaxes,
        }
        matrices = {name: getattr(self, name).T for name in ("gain", "correction", "imposed", "rows")}
        return counts | matrices | {"ranks": self.ranks, "levels": levels, "gives": gives, "unit": self.unit}


def set_up(problem: Repeated, rows: Floats, name: QPSolver, linker: Linker) -> None:
    """Gives its working space and its solvers to a problem that has its `tables`. rows: the one that is no field.

    name: where it is "daqp", that only decides what the native method cannot.
    """
    qp, eased, first = problem.part("qp"), problem.part("eased"), problem.n_outputs + problem.n_residuals
    problem.allocate(stack=max(first + 2 * problem.n_bounds, problem.n_imposed))
    lower, upper = problem.arrays["stack"][first : first + 2 * problem.n_bounds].reshape(2, -1)
    qp.set_up(rows, TOLERANCE)
    qp.point(lower=lower, upper=upper)
    if problem.n_levels:
        slacks = max(np.count_nonzero(problem.arrays["ranks"][: qp.m] == level) for level in problem.arrays["levels"])
        eased.set_up(np.vstack([rows, np.zeros((slacks, qp.m))]), TOLERANCE)
    usual = functools.cache(lambda: LeastDistance(rows.T, name, TOLERANCE))

    def second_opinion() -> None:
        asked = eased if problem.is_easing else qp
        columns, lower, upper, v = (asked.arrays[part] for part in ("columns", "lower", "upper", "v"))
        solver = LeastDistance(columns[: asked.n].T, name, TOLERANCE) if problem.is_easing else usual()
        status, v[: asked.n], _ = solver.solve(lower[: asked.m], upper[: asked.m])
        problem.opinion = {"optimal": OPTIMAL, "infeasible": INFEASIBLE}.get(status, UNSURE)

    problem.has_own_solver = name == "daqp"
    problem.second_opinion.address, _ = linker.callback(None, second_opinion)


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
