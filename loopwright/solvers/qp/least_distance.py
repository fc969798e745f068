"""The shortest vector within a polyhedron. Every strictly convex QP takes this form after a change of variables."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.qp.dual import SLIPPAGE

QPSolver = Literal["daqp", "quadprog"]
# The status, the vector v, and for each row a multiplier: v + M' multipliers = 0.
Answer = tuple[str, Floats, Floats]

NEGLIGIBLE = 1e-12  # a row, or a singular value, this much smaller than its peers is rounding error


class LeastDistance:
    """minimise |v| subject to lower <= M v <= upper, for bounds that change from one solve to the next.

    It keeps DAQP's factorization and active set, so one object serves one thread. Every answer is checked
    against the bounds. When the solver gives none, or a wrong one, a slower and sturdier method decides.

    tolerance: the violation that counts as none, in the units of the rows.
    """

    def __init__(self, M: Floats, solver: QPSolver = "daqp", tolerance: float = 1e-10) -> None:
        self.M, self.solver, self.tolerance = np.ascontiguousarray(M), solver, tolerance
        self._daqp: Any = None

    def solve(self, lower: Floats, upper: Floats) -> Answer:
        """The status is "optimal", "infeasible" or "failed"."""
        if self.M.size and self.solver == "daqp":
            v, multipliers = self._by_daqp(lower, upper)
            if v is not None and self._within(v, lower, upper):
                return "optimal", v, multipliers
            self._daqp = None  # what a failure leaves behind must not reach the next solve
        return self._carefully(lower, upper)

    def _within(self, v: Floats, lower: Floats, upper: Floats, rounding: float = 0.0) -> bool:
        rows = self.M.dot(v)
        margins = np.minimum(upper - rows, rows - lower)
        worst = margins[margins.argmin()]  # quicker than min, and it also finds a NaN
        return bool(worst >= -SLIPPAGE * self.tolerance - rounding)

    def _by_daqp(self, lower: Floats, upper: Floats) -> tuple[Any, Any]:
        if self._daqp is None:
            import daqp

            self._daqp = daqp.Model()
            limit = 1000 + 10 * sum(self.M.shape)
            self._daqp.settings = {"primal_tol": self.tolerance, "iter_limit": limit, "eq_reduction": -1}
            size = self.M.shape[1]
            flag = self._daqp.setup(np.eye(size), np.zeros(size), self.M, upper, lower)[0]
        else:
            flag = self._daqp.update(None, None, None, upper, lower)
        if flag < 0:
            return None, None
        v, _, flag, details = self._daqp.solve()
        return (v, details["lam"]) if flag == 1 else (None, None)

    def _carefully(self, lower: Floats, upper: Floats) -> Answer:
        v, multipliers = np.zeros(self.M.shape[1]), np.zeros(len(self.M))
        if not len(self.M) or max(lower.max(), -upper.min()) <= self.tolerance:
            return "optimal", v, multipliers
        norms = np.linalg.norm(self.M, axis=1)
        if ((lower - upper > 2 * self.tolerance) | (norms == 0) & (np.maximum(lower, -upper) > self.tolerance)).any():
            return "infeasible", v, multipliers

        # As G v >= h, with rows of length one, and with 1 as the largest violation at v = 0.
        below, above = (np.flatnonzero(np.isfinite(bound) & (norms > 0)) for bound in (lower, upper))
        rows, signs = np.concatenate([below, above]), np.repeat([1.0, -1.0], [len(below), len(above)])
        factors = signs / norms[rows]
        h = np.concatenate([lower[below], upper[above]]) * factors
        scale = h.max()
        G, h, give = self.M[rows] * factors[:, None], h / scale, self.tolerance / norms[rows] / scale
        status, weights = _by_nonnegative_least_squares(G, h - give / 2)
        if status == "optimal" and self.solver == "quadprog":
            status, weights = _by_quadprog(G, h - give / 2, float(np.linalg.norm(G.T @ weights)))
        if status != "optimal":
            return status, v, multipliers
        np.add.at(multipliers, rows, -scale * weights * factors)
        active = weights > 0
        for target in (h, h - give / 2):  # the exact bounds if they can be met, and else the widened ones
            v = scale * np.linalg.lstsq(G[active], target[active], rcond=NEGLIGIBLE)[0]
            rounding = 1e-14 * norms.max() * np.linalg.norm(v)
            if self._within(v, lower, upper, min(rounding, 1e5 * self.tolerance)):
                return "optimal", v, multipliers
        return "failed", v, multipliers


def _by_nonnegative_least_squares(G: Floats, h: Floats) -> tuple[str, Floats]:
    """The multipliers of G v >= h, by Lawson and Hanson's method, which does not square the condition number."""
    from scipy.optimize import nnls

    lengths = np.hypot(1, h)
    matrix, last = np.vstack([G.T, h]) / lengths, np.append(np.zeros(G.shape[1]), 1.0)
    try:
        weights = nnls(matrix, last, maxiter=100 + 10 * len(h))[0]
    except RuntimeError:
        return "failed", h
    # This is 1 / sqrt(1 + |v|^2). At zero, the weights combine the rows into 0 >= 1.
    residual = np.linalg.norm(matrix @ weights - last)
    if residual <= 1e-10 + 1e-14 * weights.sum():
        return "infeasible", h
    return "optimal", weights / lengths / residual**2


def _by_quadprog(G: Floats, h: Floats, distance: float) -> tuple[str, Floats]:
    """The same for a feasible problem whose solution lies at about `distance`.

    quadprog has no iteration limit, and swaps two rows for ever if rounding makes each seem violated while the
    other is active. Its iterates stay within `distance`, so moving every row by its own amount, well above
    the rounding error there, leaves it no such ties.
    """
    import quadprog

    shifts = 1e-12 * (1 + distance) * np.random.default_rng(0).uniform(1, 2, len(h))
    try:
        return "optimal", quadprog.solve_qp(np.eye(G.shape[1]), np.zeros(G.shape[1]), G.T.copy(), h - shifts)[4]
    except ValueError:
        return "failed", h
